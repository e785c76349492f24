"""Synthetic experiments with a known effect, which the inference benchmarks and tests share."""

from dataclasses import dataclass

import numpy as np

from spillover_assets.inference.adjustment import Adjustment, Cells
from spillover_assets.inference.looks import Looks
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.inference.rerandomise import deal, into_buckets, summarise
from spillover_assets.inference.user_model import FOLDS


@dataclass(frozen=True)
class Population:
    """A row per user. `daily` has a column for each day of the experiment."""

    clusters: np.ndarray
    before: np.ndarray
    recent: np.ndarray
    daily: np.ndarray


def population(clusters=300, heavy_tailed=False, days=14, seed=0):
    """Log-normal activity that clusters share and that drifts. Heavy-tailed sizes are Pareto, up to 2% of users."""
    rng = np.random.default_rng(seed)
    sizes = np.full(clusters, 10)
    if heavy_tailed:
        sizes = np.minimum(np.ceil(3 * rng.pareto(1.1, clusters)), clusters // 5).astype(int)
    labels = np.repeat(np.arange(clusters), sizes)
    rate = np.exp(rng.normal(-2.5, 1, len(labels)) + rng.normal(0, 0.5, clusters)[labels])
    drift = rng.lognormal(0, 0.4, len(labels)) * rng.lognormal(0, 0.15, clusters)[labels]
    recent = rng.poisson(4 * rate * drift)
    daily = rng.poisson(rate * drift, (days, len(labels))).T
    return Population(labels, rng.poisson(10 * rate) + recent, recent, daily)


def trials(people, shares=(0.5, 0.5), buckets=20, runs=1000, lift=0.0, penetration=False, trees=False):
    """Each method's performance. The user model learns afresh from each draw's outcomes."""
    measure = (lambda counts: 1.0 * (counts > 0)) if penetration else (lambda counts: 1.0 * counts)
    outcome, ones, count = measure(people.daily.sum(axis=1)), np.ones(len(people.clusters)), people.clusters.max() + 1
    shapes = [people.recent, np.log1p(people.before), np.log1p(people.recent), people.before > 1]
    features = np.column_stack([measure(people.before), ones, *shapes, ones, ones])
    cells = Cells(features, ones, people.clusters % FOLDS, np.zeros(len(ones), dtype=int))
    adjustment = Adjustment(cells, people.clusters, [2, 3], unbounded=not penetration)
    estimates = {method: [] for method in METHODS}
    for drawn in deal(count, shares, buckets, runs):
        bucket = drawn[people.clusters]
        observed = outcome * (1 + lift * (bucket >= buckets))
        users = Sums(observed, ones, ones).adjusted_by(
            adjustment.covariates(cells, observed, ones, bucket // buckets), np.arange(len(ones))
        )
        sums, treated = into_buckets(users, bucket, buckets)
        for method, estimate in read_out(sums, treated, trees=trees).items():
            estimates[method].append(estimate)
    return {method: summarise(method, estimates[method], lift * outcome.mean(), lift) for method in METHODS}


def ever_significant(people, method="dim", shares=(0.5, 0.5), buckets=20, runs=1000):
    """The share of A/A tests that reject on any day: by the fixed test, and by the always-valid one."""
    ones, count = np.ones(len(people.clusters)), people.clusters.max() + 1
    days = [
        Sums(total * 1.0, ones, ones, people.before * 1.0, ones).grouped(people.clusters, count)
        for total in people.daily.cumsum(axis=1).T
    ]
    alarms = []
    for drawn in deal(count, shares, buckets, runs):
        looks, p_values = Looks(), []
        for day, sums in enumerate(days, start=1):
            bucketed, treated = into_buckets(sums, drawn, buckets)
            fixed = read_out(bucketed, treated, [method])[method]
            daily = looks.add(day, np.flatnonzero(bucketed.users), fixed, 0.05)
            p_values.append([fixed.p_value, daily["always_valid_p_value"]])
        alarms.append(np.min(p_values, axis=0))
    return tuple((np.array(alarms) < 0.05).mean(axis=0))
