"""Compares `max_cluster_size: auto` with fixed caps, by the error of the effect at full rollout planted in real logs.

    SPILLOVER_DATASETS=... python -m benchmarks.auto_design [--log Travian] [--start 2009-12-17] [--draws 200]

The pipeline makes every design from the days before the start, with `strength: forecast`. A fixed cap has no `balance`.
"""

import argparse
from datetime import date

import numpy as np
import pandas as pd

from benchmarks.planted import AUTOMATIC, LOGS, USUAL_FORMS, Case, Log, mean_error, pipeline_clusters, read_log, score
from spillover_assets.inference.design.search import LEAST_CLUSTERS

CAPS = ("0.5%", "1%", "2%", "3%", "5%")


def measure(log: Log, cap: str, share: float, draws: int) -> dict:
    clusters = np.arange(log.users)
    if cap != "by user":
        settings = AUTOMATIC | {"clustering": {"max_cluster_size": cap}}
        clusters = pipeline_clusters(log, settings, {"control": share, "treatment": share})
    sizes, table = np.bincount(clusters), score(log, clusters, Case((share, share), forms=USUAL_FORMS), draws)
    return {
        "cap": cap,
        "largest": sizes.max(),
        "clusters_an_arm": share * sizes.sum() ** 2 / np.square(sizes).sum(),
        "given": table["given"].mean(),
        "error": mean_error(table),
        "readout_error": table["readout_error"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--log", choices=LOGS, action="append", help="by default, all but Higgs")
    parser.add_argument("--start", type=date.fromisoformat, help="by default, the log's usual one")
    parser.add_argument("--cap", action="append", help=f"by default, {' '.join(CAPS).replace('%', '%%')}")
    parser.add_argument("--share", type=float, default=0.5, help="of traffic in each of the two arms")
    parser.add_argument("--draws", type=int, default=200)
    asked = parser.parse_args()
    for name in asked.log or [each for each in LOGS if each != "Higgs"]:
        log, caps = read_log(name, asked.start), ("auto", "by user", *(asked.cap or CAPS))
        found = pd.DataFrame([measure(log, cap, asked.share, asked.draws) for cap in caps]).set_index("cap")
        print(f"{name} from {log.start}, {log.users:,} users", found.round(3), sep="\n")
        fixed = found.drop("auto")
        enough = fixed[(fixed["clusters_an_arm"] >= LEAST_CLUSTERS) | (fixed.index == "by user")]
        for label, errors in ("any fixed cap", fixed["error"]), (f"{LEAST_CLUSTERS} clusters an arm", enough["error"]):
            print(
                f"auto / best with {label} ({errors.idxmin()}): {found['error']['auto'] / errors.min():.2f}", flush=True
            )
