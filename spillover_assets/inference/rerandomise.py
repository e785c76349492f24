"""Re-randomises real clusters many times, to measure how each method performs when the true effect is known."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.cohorts import EVERYONE, Buckets, Totals
from spillover_assets.inference.estimate import OK, Estimate, Floats
from spillover_assets.inference.lazy_statsmodels import statsmodels
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.inference.newcomer_rows import Newcomers
from spillover_assets.inference.planting import Trial, Truth

HASHED_GROUPS = 4096
"""The number of random groups that the members' units are put in, where they are too many to deal one by one."""


@dataclass(frozen=True)
class Performance:
    """How a method did over the draws in which it gave figures. With no planted effect, a rejection is a false one."""

    method: str
    runs: int
    rejection_rate: float | None = None
    rejection_rate_low: float | None = None
    rejection_rate_high: float | None = None
    coverage: float | None = None
    relative_coverage: float | None = None
    bias: float | None = None
    variance: float | None = None
    mean_std_error: float | None = None
    degrees_of_freedom: float | None = None
    planted_relative_effect: float | None = None
    """On the metric as it is read out, so less than the lift if a cap takes a part of it."""
    recovered: float | None = None
    """The share of the planted effect by which planting it moves the estimate, on average."""
    recovered_std_error: float | None = None


def deal(units: int, shares: tuple[float, float], buckets: int, runs: int, seed: int = 0) -> Iterator[NDArray[np.intp]]:
    """Yields each unit's bucket for each draw. Units are drawn independently, as the assignment's hash draws them.

    Control has the first `buckets` numbers and treatment the next. Traffic outside the experiment gets one more.
    """
    generator = np.random.default_rng(seed)
    for _ in range(runs):
        arm = np.searchsorted(np.cumsum(shares), generator.random(units), side="right")
        yield np.minimum(arm * buckets + generator.integers(buckets, size=units), 2 * buckets)


def into_buckets(clusters: Sums, drawn: NDArray[np.intp], buckets: int) -> tuple[Sums, NDArray[np.bool_]]:
    """The sums of one draw's buckets, and which of them are treated."""
    numbers = np.arange(2 * buckets)
    return clusters.grouped(drawn, 2 * buckets + 1).take(numbers), numbers >= buckets


def _of_two_arms(
    everyone: Buckets, shares: tuple[float, float], hashed_groups: NDArray[np.intp] | None = None
) -> Buckets:
    """Takes the two arms from sums that have a row for each number that `deal` gives.

    If the members' units were dealt in hashed groups, `hashed_groups` are those groups' numbers. A bucket that drew one
    group more than its due has drawn many units more, as chance would not, so it gives back an average group's sums.
    """
    buckets = len(everyone.planned) // 2
    due, rows = np.append(np.repeat(shares, buckets) / buckets, 1 - sum(shares)), np.arange(2 * buckets)
    parts = [everyone.members, everyone.brought]
    if hashed_groups is not None:
        short = due * len(hashed_groups) - np.bincount(hashed_groups, minlength=len(due))
        parts = [sums.plus_shares(short / HASHED_GROUPS) for sums in parts]
    members, brought, apart = (sums.take(rows) for sums in (*parts, everyone.apart))
    repeated, added = (Totals(*np.multiply(each, sum(shares))) for each in (everyone.overlap, everyone.interplay))
    return Buckets(
        rows >= buckets, due[rows] / sum(shares), members, brought, apart, repeated, everyone.is_ratio, added
    )


def rerandomise(
    clusters: Trial | Sums,
    shares: tuple[float, float] = (0.5, 0.5),
    buckets: int = 50,
    runs: int = 1000,
    *,
    methods: Iterable[str] = METHODS,
    lift: float = 0.0,
    constant: bool = False,
    alpha: float = 0.05,
    trees: bool = False,
    seed: int = 0,
    newcomers: Newcomers | None = None,
    hashed: bool = False,
) -> dict[str, Performance]:
    """Each method's performance on the same draws. `shares` are control's and treatment's, of all of `clusters`.

    Each draw of a `Trial` plants the effect in its users, caps them and fits the user model anew. Plain `Sums` keep
    their covariates. A draw with an effect is also read out without it, and the difference is what it recovered.
    With `newcomers` the figures are of everyone. `hashed` says that `clusters` are some of `HASHED_GROUPS`.
    """
    trial = Trial.of_sums(clusters) if isinstance(clusters, Sums) else clusters
    methods, units, planting = list(methods), len(trial.totals.users), (lift, constant, seed)
    lifted = newcomers.lifted(trial.numerators, *planting) if newcomers else [trial.numerators.lifted(*planting)]

    def read(drawn: NDArray[np.intp], planted: bool) -> tuple[dict[str, Estimate], float, float]:
        arms = drawn // buckets
        sums, truth, cap = trial.observe(arms, lifted[0] if planted else None)
        if not newcomers:
            return read_out(*into_buckets(sums, drawn, buckets), methods, alpha, trees=trees), *truth.effects()
        values, theirs = newcomers.observe(arms, lifted[1] if planted else None, cap)
        pairs = newcomers.links.interplay_in(arms > 0, 1 - shares[0])
        everyone = newcomers.beside(sums.grouped(drawn[:units], 2 * buckets + 1), drawn, values, pairs)
        pair = _of_two_arms(everyone, shares, drawn[:units] if hashed else None)
        found = {method: pair.estimate(EVERYONE, method, alpha, trees)[0] for method in methods}
        return found, *Truth(*np.add(truth, theirs)).effects()

    draws = partial(deal, newcomers.links.count if newcomers else units, shares, buckets, runs, seed)
    estimates, *truths = zip(*(read(drawn, planted=True) for drawn in draws()), strict=True)
    effects, relative_effects = np.array(truths)
    nulls = [read(drawn, planted=False)[0] for drawn in draws()] if effects.any() else []
    results = {}
    for method in methods:
        planted = [each[method] for each in estimates]
        results[method] = summarise(method, planted, effects, relative_effects, alpha)
        if nulls:
            recovered, error = _recovery(planted, [each[method] for each in nulls], effects)
            results[method] = replace(
                results[method],
                planted_relative_effect=float(relative_effects.mean()),
                recovered=recovered,
                recovered_std_error=error,
            )
    return results


def _recovery(planted: list[Estimate], nulls: list[Estimate], effects: Floats) -> tuple[float | None, float | None]:
    """The recovered share and its standard error. Pairing the draws cancels the noise that they have in common."""
    with_effect, without = (np.array([each.effect for each in draws], dtype=float) for draws in (planted, nulls))
    moved = with_effect - without
    usable = ~np.isnan(moved)
    if usable.sum() < 2 or not (truth := effects[usable].mean()):
        return None, None
    missed = (moved - effects)[usable] / truth
    return float(1 + missed.mean()), float(missed.std(ddof=1) / np.sqrt(len(missed)))


def summarise(
    method: str,
    estimates: Sequence[Estimate],
    effect: float | Floats,
    relative_effect: float | Floats,
    alpha: float = 0.05,
) -> Performance:
    """Compares the estimates with the true effect, or each with its own. The rate's interval is Clopper-Pearson's."""
    usable = [estimate for estimate in estimates if estimate.status == OK]
    if (runs := len(usable)) < 2:
        return Performance(method, runs)

    gave_figures = np.array([estimate.status == OK for estimate in estimates])
    effects, relative_effects = (
        np.broadcast_to(each, len(estimates))[gave_figures] for each in (effect, relative_effect)
    )

    def column(name: str) -> Floats:
        return np.array([getattr(estimate, name) for estimate in usable], dtype=float)

    def covers(prefix: str, truth: Floats) -> float:
        # An interval with no bounds holds every value, and a comparison with its NaN is false.
        return 1 - float(((column(f"{prefix}ci_low") > truth) | (column(f"{prefix}ci_high") < truth)).mean())

    rejected = int((column("p_value") < alpha).sum())
    low, high = statsmodels("stats.proportion").proportion_confint(rejected, runs, method="beta")
    return Performance(
        method,
        runs,
        rejection_rate=rejected / runs,
        rejection_rate_low=float(low),
        rejection_rate_high=float(high),
        coverage=covers("", effects),
        relative_coverage=covers("relative_", relative_effects),
        bias=float((column("effect") - effects).mean()),
        variance=float(column("effect").var(ddof=1)),
        mean_std_error=float(column("std_error").mean()),
        degrees_of_freedom=float(np.median(column("degrees_of_freedom"))),
    )
