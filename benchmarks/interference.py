"""Error rates of the interference test and the full-rollout interval, over repeated synthetic experiments.

python -m benchmarks.interference
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from spillover_assets.assignment.assign import assign
from spillover_assets.assignment.layout import lay_out
from spillover_assets.inference.estimate import Estimate, compare, linearise
from spillover_assets.inference.interference import Interference, compare_designs
from spillover_assets.studies.demo.history import SHARE, TrueEffect, make_history, outcomes, true_effects
from spillover_assets.studies.demo.society import make_society

BUCKETS = 30
TREATED = np.arange(2 * BUCKETS) >= BUCKETS
ARMS, USER_ARMS = {"control": 0.3, "treatment": 0.3}, {"control": 0.2, "treatment": 0.2}


@dataclass(frozen=True)
class Trial:
    metric: str
    truth: TrueEffect
    cluster: Estimate
    user: Estimate
    together: Interference


def trials(users: int, societies: int, assignments: int, *, spreads: bool, days: int = 14) -> Iterator[Trial]:
    """CUPED estimates of each demo metric. The clusters are the society's own communities."""
    for seed in range(societies):
        random = np.random.default_rng(seed)
        society = make_society(users, random)
        history = make_history(society, 2 * days, days, random, spreads=spreads)
        before = outcomes(history, users, 0, days - 1)
        history = history.where(history.day >= days)
        truth = true_effects(history, users, days, 2 * days - 1)
        ids = [pa.array(values).cast(pa.string()) for values in (np.arange(users), society.community)]
        for draw in range(assignments):
            placed = assign(lay_out(f"trial/{seed}/{draw}/", [ARMS], BUCKETS, [USER_ARMS]), *ids).to_pandas()
            effects, contrasts = _effects(placed, history, before, days)
            for metric, true in truth.items():
                both = effects["cluster", metric], effects["user", metric]
                yield Trial(metric, true, *both, compare_designs(*both, *contrasts))


def _effects(placed, history, before, days):
    treated = (placed["arm"] == "treatment").to_numpy()
    users, seen = len(placed), history.under(treated)
    after = outcomes(seen, users, days, 2 * days - 1)
    shares = seen.where(seen.behavior == SHARE)
    reached_and_sent = [np.bincount(shares.source, weight, users) for weight in (treated[shares.target], None)]
    effects, contrasts = {}, []
    for design in "cluster", "user":
        members = (placed["design"] == design).to_numpy()
        cell = (placed["bucket"][members].to_numpy() + BUCKETS * treated[members]).astype(int)

        def sums(columns, members=members, cell=cell):
            return [np.bincount(cell, column[members], 2 * BUCKETS) for column in columns]

        contrasts.append(compare(*sums(reached_and_sent), TREATED).effect)
        for metric in after:
            effects[design, metric] = compare(*sums(after[metric]), TREATED, linearise(*sums(before[metric])))
    return effects, contrasts


def error_rates(experiments: Iterator[Trial]) -> pd.DataFrame:
    """Per metric: the mean of each estimate, how often the interval covers the truth and how often the test rejects."""
    rows = []
    for trial in experiments:
        full, truth = trial.together, trial.truth
        rows.append(
            {
                "metric": trial.metric,
                "by_user": trial.user.effect,
                "by_cluster": trial.cluster.effect,
                "full_rollout": full.full_rollout_effect,
                "truth": truth.effect,
                "covered": full.full_rollout_ci_low <= truth.effect <= full.full_rollout_ci_high,
                "lift_covered": (
                    full.full_rollout_relative_ci_low <= truth.relative_effect <= full.full_rollout_relative_ci_high
                ),
                "designs_differ": full.p_value < 0.05,
            }
        )
    return pd.DataFrame(rows).groupby("metric", sort=False).mean()


if __name__ == "__main__":
    for title, spreads in ("With spillover", True), ("Without spillover", False):
        print(f"{title}: 10 societies of 20,000 users, 50 assignments each")
        print(error_rates(trials(20_000, 10, 50, spreads=spreads)).round(3).to_string(), end="\n\n")
