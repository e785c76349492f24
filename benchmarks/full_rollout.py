"""The error and coverage of the effect at full rollout, against a truth planted in real logs and in the demo's product.

SPILLOVER_DATASETS=DIR python -m benchmarks.full_rollout [logs] [cases] [chains] [--draws 200]
"""

import argparse
from collections.abc import Iterator

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import chains
from benchmarks.planted import LOGS, USUAL_FORMS, Case, pipeline_clusters, read_log, score

CASES = {
    "30% of traffic": Case(arms=(0.15, 0.15)),
    "a ramp from 30%": Case(early=0.3),
    "three arms": Case(arms=(1 / 3, 1 / 3, 1 / 3)),
    "yes or no": Case(outcome="yes or no", size=5),
    "a ratio": Case(outcome="ratio"),
    "negative spillover": Case(direct=0.7, spillover=-0.7),
    "five times the contact": Case(sending=5),
    "five times the effect": Case(size=50),
    "other forms": Case(forms=("threshold", "any friend", "none")),
}


def _summary(table: pd.DataFrame) -> dict[str, float]:
    spilling, none = table.drop("none"), table.loc["none"]
    return {
        **spilling[["given", "readout_error", "error", "bias", "half_width", "finds_spillover"]].mean(),
        "covers": spilling["covers"].mean(),
        "worst": spilling["covers"].min(),
        "lift_covers": spilling["lift_covers"].mean(),
        "none_covers": none["covers"],
        "none_finds": none["finds_spillover"],
    }


def planted(names: list[str], cases: dict[str, Case], draws: int) -> Iterator[dict]:
    for name in names:
        log, designs = read_log(name), {}
        for title, case in cases.items():
            if case.arms not in designs:
                designs[case.arms] = pipeline_clusters(
                    log, arms=dict(zip(("control", "a", "b"), case.arms, strict=False))
                )
            for design, clusters in ("auto", designs[case.arms]), ("by user", None):
                table = score(log, clusters, case, draws if log.users < 100_000 else max(draws // 10, 1))
                yield {"log": name, "case": title, "design": design} | _summary(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["logs", "cases", "chains"])
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    threadpool_limits(1)
    tables = {"logs": (list(LOGS), {", ".join(USUAL_FORMS): Case()}), "cases": (list(LOGS)[:2], CASES)}
    for part in filter(tables.__contains__, arguments.parts):
        print(pd.DataFrame(planted(*tables[part], arguments.draws)).round(3).to_string(index=False), flush=True)
    if "chains" in arguments.parts:
        for by_cluster, spreads in (1, True), (0.7, True), (0, True), (1, False), (0, False):
            print(f"{by_cluster:.0%} by cluster,", "with spillover" if spreads else "with none")
            table = chains.score(20_000, 10, max(arguments.draws // 20, 1), by_cluster=by_cluster, spreads=spreads)
            print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
