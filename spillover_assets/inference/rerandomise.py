"""Re-randomises real clusters many times, to measure how each method performs when the true effect is known."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import OK, Estimate, Floats
from spillover_assets.inference.lazy_statsmodels import statsmodels
from spillover_assets.inference.methods import METHODS, Sums, read_out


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


def plant(sums: Sums, treated: NDArray[np.bool_], lift: float) -> Sums:
    """Multiplies every treated outcome by 1 + `lift`."""
    return replace(sums, numerator=sums.numerator * (1 + lift * treated))


def rerandomise(
    clusters: Sums,
    shares: tuple[float, float] = (0.5, 0.5),
    buckets: int = 50,
    runs: int = 1000,
    *,
    methods: Iterable[str] = METHODS,
    lift: float = 0.0,
    alpha: float = 0.05,
    trees: bool = False,
    seed: int = 0,
) -> dict[str, Performance]:
    """Each method's performance on the same draws. `shares` are control's and treatment's, of all of `clusters`."""
    estimates: dict[str, list[Estimate]] = {method: [] for method in methods}
    for drawn in deal(len(clusters.users), shares, buckets, runs, seed):
        sums, treated = into_buckets(clusters, drawn, buckets)
        sums = plant(sums, treated, lift)
        for method, estimate in read_out(sums, treated, estimates, alpha, trees=trees).items():
            estimates[method].append(estimate)
    level = float(clusters.numerator.sum() / (clusters.denominator.sum() or np.inf))
    truth = lift * level, lift * float(np.sign(level))
    return {method: summarise(method, estimates[method], *truth, alpha) for method in estimates}


def summarise(
    method: str, estimates: Sequence[Estimate], effect: float, relative_effect: float, alpha: float = 0.05
) -> Performance:
    """Compares the estimates with the true effect. The rejection rate has a 95% Clopper-Pearson interval."""
    usable = [estimate for estimate in estimates if estimate.status == OK]
    if (runs := len(usable)) < 2:
        return Performance(method, runs)

    def column(name: str) -> Floats:
        return np.array([getattr(estimate, name) for estimate in usable], dtype=float)

    def covers(prefix: str, truth: float) -> float:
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
        coverage=covers("", effect),
        relative_coverage=covers("relative_", relative_effect),
        bias=float(column("effect").mean() - effect),
        variance=float(column("effect").var(ddof=1)),
        mean_std_error=float(column("std_error").mean()),
        degrees_of_freedom=float(np.median(column("degrees_of_freedom"))),
    )
