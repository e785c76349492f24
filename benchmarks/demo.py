"""The demo over many seeds: how far its readouts and its effect at full rollout are from the truth.

    python -m benchmarks.demo [--draws 100] [--first 0] [--out demo_draws.jsonl]

A seed draws the users, their clusters, their arms and their acts. Each draw is appended to the file as it ends, and a
seed that is there already is not drawn again. So a stopped run can go on, two with different `--first` can share a
file, and `--draws 0` only prints. Delete the file when the code has changed.
"""

import argparse
import json
import tempfile
from datetime import date
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks.planted import covers
from spillover_assets.api.demo import play_experiment
from spillover_assets.cli.demo import USERS
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.loop.run import begin
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.pipeline.scope import Partition
from spillover_assets.pipeline.work import Order
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.studies.demo.project import END, EXPERIMENT, LAUNCH, start_demo
from spillover_assets.warehouse.connection import open_warehouse

ESTIMATES = {"user": "By user", "cluster": "By cluster", "launch": "Full rollout"}


def make(project: ProjectFile, partition: Partition, through: date) -> None:
    """Makes one partition, after running the stages that it needs, without Dagster."""
    needed = {partition.stage}
    for stage in reversed(STAGES):
        if stage.name in needed:
            needed.update(item.stage.name for item in stage.inputs)
    with begin(project, Order(through, tuple(needed - {partition.stage}))) as loop:
        loop.run()
    with open_warehouse(project) as engine:
        freshness = Freshness(engine, project, STAGES)
        materialise(freshness, freshness.stages[partition.stage], [partition])


def draw(seed: int) -> list[dict]:
    """Returns each metric's three lifts, with the truth and whether each interval holds it."""
    with tempfile.TemporaryDirectory() as folder:
        demo, project = start_demo(Path(folder), USERS, seed), load_project(Path(folder))
        unsegmented = project.experiments[EXPERIMENT].model_copy(update={"segments": None})  # which is quicker
        project = project.model_copy(update={"experiments": {EXPERIMENT: unsegmented}})
        make(project, Partition("assignments", EXPERIMENT), LAUNCH - DAY)
        truths = demo.truth(play_experiment(demo, project))
        make(project, Partition("full_rollout", EXPERIMENT, END), END)
        with open_warehouse(project) as engine:
            facts = Facts(Freshness(engine, project, STAGES), EXPERIMENT, END)
            found = {(each.key[0], each.row["design"]): each.row for each in facts.all_results}
            found |= {(metric, "launch"): each.row for (metric, _), each in facts.launches.items()}
            [design] = engine.read(
                "SELECT exposure_contrast FROM containment WHERE design = 'cluster' AND arm = 'treatment' "
                "ORDER BY day DESC LIMIT 1"
            )
            design["cap"] = facts.assignment.cap
    rows = []
    for metric, estimate in product(truths, ESTIMATES):
        row = found[metric, estimate]
        truth, (low, high) = truths[metric].relative_effect, (row[f"relative_ci_{end}"] for end in ("low", "high"))
        figures = {"lift": row["relative_effect"], "covers": None if low is None else covers(low, truth, high)}
        rows.append({"seed": seed, "metric": metric, "estimate": estimate, "truth": truth, **figures, **design})
    return rows


def read(path: Path) -> list[dict]:
    return [row for line in path.read_text().splitlines() for row in json.loads(line)] if path.exists() else []


def print_tables(rows: pd.DataFrame) -> None:
    """Prints the README's table, and then that of the evidence. Errors are in percentage points of lift."""
    readouts = rows[rows["estimate"] == "cluster"].set_index(["seed", "metric"])["lift"].rename("readout")
    rows = rows.join(readouts, on=["seed", "metric"])
    # Where the effect at full rollout is withheld, a reader has the readout.
    rows = rows.assign(bias=100 * (rows["lift"].fillna(rows["readout"]) - rows["truth"]))
    means = rows.assign(square=rows["bias"] ** 2).groupby(["metric", "estimate"]).mean()
    errors, biases, covered = (means[column].astype(float).unstack() for column in ("square", "bias", "covers"))
    errors, truths = errors**0.5, rows.groupby("metric", sort=False)["truth"].mean()
    print(f"{'':37}Error of the lift, in percentage points")
    print(f"{'Metric':22}{'True lift':9}", *(f"{name:>15}" for name in ESTIMATES.values()), sep="")
    for metric, truth in truths.items():
        print(f"{metric:22}{truth:+9.1%}", *(f"{errors.loc[metric, each]:15.1f}" for each in ESTIMATES), sep="")
    print(f"\n| Metric | True lift | {' | '.join(ESTIMATES.values())} |\n{'|---' * 5}|")
    for metric, truth in truths.items():
        cells = ((table.loc[metric, each] for table in (errors, biases, covered)) for each in ESTIMATES)
        print(f"| `{metric}` | {truth:+.1%} |", *("{:.1f}, {:+.1f}, {:.0%} |".format(*cell) for cell in cells))
    launches, designs = rows[rows["estimate"] == "launch"], rows.drop_duplicates("seed")
    contrast, short = designs["exposure_contrast"], 1 + biases["launch"] / 100 / truths
    print(
        f"\n{len(designs)} draws. κ is {contrast.min():.2f} to {contrast.max():.2f}, with a mean of "
        f"{contrast.mean():.2f}, under caps of {designs['cap'].min()} to {designs['cap'].max()}.\n"
        f"Full rollout is closer than the readout by cluster for {(errors['launch'] < errors['cluster']).sum()} of "
        f"{len(truths)} metrics, and its mean is {short.min():.2f} to {short.max():.2f} of the truth.\n"
        f"It is given {launches['lift'].notna().mean():.0%} of the time, and {launches['covers'].mean():.0%} of its "
        "intervals hold the truth."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--out", type=Path, default=Path("demo_draws.jsonl"))
    asked = parser.parse_args()
    for seed in range(asked.first, asked.first + asked.draws):
        if all(row["seed"] != seed for row in read(asked.out)):
            line = json.dumps(draw(seed))
            with asked.out.open("a") as file:
                file.write(line + "\n")
    print_tables(pd.DataFrame(read(asked.out)))
