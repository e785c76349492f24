"""The smallest effect that a design can detect, given a metric's noise in past periods."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, stdtrit

from spillover_assets.inference.lazy_statsmodels import statsmodels
from spillover_assets.studies.plan.noise import Noise, noisy_period, usual_period

_LARGEST_CRITICAL_VALUE = 1000
MOST_MISSES = 1.5
"""A noisy period may miss the detectable lift this many times as often as was asked: 30% of the time for 20%."""


def power_when_noisy(power: float) -> float:
    return 1 - MOST_MISSES * (1 - power)


def dependable_lift(
    periods: Sequence[Noise], adjusted: bool, shares: tuple[float, float], freedom: float, alpha: float, power: float
) -> float | None:
    """The lift that is detected with this power in a usual period, and with `power_when_noisy` in a noisy one.

    The second decides only where the variance is uncertain, so a steady metric pays no margin.
    """
    usual = detectable_lift(usual_period(periods), adjusted, shares, freedom, alpha, power)
    noisy = detectable_lift(noisy_period(periods), adjusted, shares, freedom, alpha, power_when_noisy(power))
    return None if usual is None or noisy is None else max(usual, noisy)


def degrees_of_freedom(effective_units: float, shares: tuple[float, float], buckets: int) -> float:
    """Welch–Satterthwaite degrees of freedom, counting fewer effective buckets when units are few or uneven."""
    effective = [1 / (1 / buckets + (1 - 1 / buckets) / (effective_units * share)) for share in shares]
    if min(effective) < 2:
        return 0.0
    parts = [1 / share for share in shares]
    return sum(parts) ** 2 / sum(part**2 / (count - 1) for part, count in zip(parts, effective, strict=True))


@lru_cache(maxsize=4096)
def standard_errors_needed(freedom: float, alpha: float, power: float) -> float:
    """The effect, in standard errors, that a two-sided t-test finds with this power and with the right sign."""
    critical = abs(float(stdtrit(freedom, alpha / 2)))
    if critical > _LARGEST_CRITICAL_VALUE:
        # The noncentral t fails to converge out here, where only the error of the estimated variance still matters.
        return critical * math.sqrt(chdtri(freedom, 1 - power) / freedom)

    def surplus(effect: float) -> float:
        found = statsmodels("stats.power").ttest_power(effect, 1, alpha / 2, freedom, alternative="larger")
        return float(np.nan_to_num(found, nan=1)) - power  # SciPy gives NaN for some powers that round to 1

    return brentq(surplus, 0, 4 * (critical + 1), xtol=1e-9) if power > alpha / 2 else 0.0


def _variance(noise: Noise, adjusted: bool, freedom: float) -> float:
    """Fitting the covariate's slope uses up one degree of freedom, and its error adds to the variance."""
    return noise.adjusted_variance * (1 + 1 / max(freedom - 2, 1)) if adjusted else noise.variance


def standard_error(periods: Sequence[Noise], adjusted: bool, shares: tuple[float, float], freedom: float) -> float:
    """The standard error of the relative effect in a usual period, if there is no effect."""
    return math.sqrt(_variance(usual_period(periods), adjusted, freedom) * sum(1 / share for share in shares))


def detectable_lift(
    noise: Noise, adjusted: bool, shares: tuple[float, float], freedom: float, alpha: float, power: float
) -> float | None:
    """The relative effect that a two-sided t-test finds with this power. None if no effect is large enough.

    `shares` are control's and treatment's. A lift of L makes the treated arm's error 1 + gL times as large, and gives
    the arms different slopes, so that one common slope leaves a part of the variance that was explained. A total is
    multiplied, so g = 1. A rate of p rises as users turn from no to yes at random. That evens the units out, so
    g = −p / (1 − p), but adds a binomial variance that no covariate predicts. A unit without members is not evened
    out, since its error is its whole total.
    """
    variance, explained = _variance(noise, adjusted, freedom), noise.explained * adjusted
    freedom -= adjusted
    if freedom < 1:
        return None
    if not (reach := standard_errors_needed(freedom, alpha, power) ** 2):
        return 0.0
    control, treatment = (reach * variance / share for share in shares)
    growth, turning = 1.0, 0.0
    if noise.yeses:
        growth, turning = -(1 - noise.apart) * noise.level / (1 - noise.level), reach / noise.yeses / shares[1]
    # Solves L² = control + treatment (1 + gL)² + turning × L (1 + gL) + reach × explained × (gL)² / traffic.
    square = 1 - growth**2 * (treatment + reach * explained / sum(shares)) - growth * turning
    half_linear, constant = growth * treatment + turning / 2, control + treatment
    discriminant = half_linear**2 + square * constant
    if discriminant < 0 or not (divisor := math.sqrt(discriminant) - half_linear) > 0:
        return None
    return constant / divisor
