"""The whole demo with each of many seeds: its mean lifts, and how often the interval at full rollout holds the truth.

python -m benchmarks.demo [SEEDS]
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.planted import covers
from spillover_assets.api.demo import run_demo
from spillover_assets.cli.demo import USERS
from spillover_assets.warehouse.engine import silent


def lifts(seed: int) -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as folder:
        metrics = run_demo(Path(folder), USERS, seed, silent)["metrics"]
    for row in metrics:
        launch, truth = row["launch"], row["true_relative_effect"]
        yield {
            "metric": row["metric"],
            "by_user": row["user_relative_effect"],
            "by_cluster": row["cluster_relative_effect"],
            "full_rollout": launch["relative_effect"],
            "truth": truth,
            "covers": covers(launch["relative_ci_low"], truth, launch["relative_ci_high"]),
        }


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    table = pd.DataFrame(row for seed in seeds for row in lifts(seed))
    print(table.groupby("metric", sort=False).mean().round(3).to_string())
    print(f"All intervals: {table['covers'].mean():.0%} hold the truth")
