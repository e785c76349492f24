"""Coverage of planted effects.

python -m benchmarks.inference_coverage [RUNS]
"""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.inference_trials import population, trials
from spillover_assets.cli.output import print_table
from spillover_assets.inference.methods import METHODS

LIFT = 0.1
DESIGNS = {
    "equal arms, 20 buckets": (False, (0.5, 0.5), 20),
    "heavy-tailed sizes, 10 buckets": (True, (0.5, 0.5), 10),
    "80/20, 10 buckets": (False, (0.8, 0.2), 10),
    "80/20, heavy-tailed sizes, 10 buckets": (True, (0.8, 0.2), 10),
    "90/10, heavy-tailed sizes, 50 buckets": (True, (0.9, 0.1), 50),
}


def coverage(runs):
    for name, (heavy_tailed, shares, buckets) in DESIGNS.items():
        for metric in ("count", "penetration"):
            people = population(500, heavy_tailed)
            results = trials(people, shares, buckets, runs, LIFT, penetration=metric == "penetration")
            yield [name, metric, *(f"{each.coverage:.1%} / {each.relative_coverage:.1%}" for each in results.values())]


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    with threadpool_limits(1):
        print_table(
            ["design", "metric", *METHODS], coverage(runs), f"Coverage of a {LIFT:.0%} lift: absolute / relative"
        )
