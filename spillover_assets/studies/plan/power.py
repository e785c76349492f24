"""The smallest effect that a design can detect, from each unit's sums in a rehearsal."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, stdtrit

from spillover_assets.inference.estimate import ROUNDING, Floats, linearise
from spillover_assets.inference.lazy_statsmodels import statsmodels
from spillover_assets.inference.methods import Sums, method_named
from spillover_assets.inference.planting import Numerators

_LARGEST_CRITICAL_VALUE = 1000


@dataclass(frozen=True)
class Noise:
    """A metric's mean, and the variance of its relative error in an arm that had all the traffic."""

    level: float
    variance: float
    adjusted_variance: float
    sources: float = math.inf
    """The effective number of units that the adjusted variance comes from. The fewer, the less it can be relied on."""
    bounded: Numerators | None = field(default=None, compare=False)
    """Users' outcomes, if the metric is capped or is a rate, and so may not show the whole of a lift."""


def measure_noise(units: Sums, method: str, bounded: Numerators | None = None) -> Noise | None:
    """Measures a metric's variance with and without `method`. Returns None if it is zero, undefined or constant."""
    total, size = float(units.numerator.sum()), float(units.denominator.sum())
    if size == 0 or abs(total) <= ROUNDING * np.abs(units.numerator).sum():
        return None
    errors = linearise(units.numerator, units.denominator) / total
    if not errors.any():
        return None
    variance, squares = float(errors @ errors), _unexplained(errors, method_named(method).covariates(units))
    adjusted = float(squares.sum())
    sources = 1 / float(np.square(squares / adjusted).sum()) if adjusted else math.inf
    return Noise(total / size, variance, min(variance, adjusted), sources, bounded)


def _unexplained(errors: Floats, covariates: Floats | None) -> Floats:
    """Each unit's squared residual after regression on the covariates, divided by 1 − its leverage (HC2)."""
    if covariates is None or not covariates.any():
        return errors**2
    columns = covariates.reshape(len(errors), -1)
    lengths = np.linalg.norm(columns, axis=0)
    basis, strengths, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = basis[:, strengths > 1e-9]
    residuals = errors - basis @ (basis.T @ errors)
    return residuals**2 / np.maximum(1 - (basis**2).sum(axis=1), 0.01)


def noisier(latest: Noise | None, earlier: Noise | None) -> Noise | None:
    """Takes the larger variances of two periods. Underestimating them costs more power than overestimating gains."""
    if latest is None or earlier is None:
        return latest
    worse = max(latest, earlier, key=lambda noise: noise.adjusted_variance)
    return replace(worse, level=latest.level, bounded=latest.bounded, variance=max(latest.variance, earlier.variance))


def extend(shorter: Noise | None, shorter_days: int, longer: Noise, longer_days: int, days: int) -> Noise:
    """The variances after more `days` than were rehearsed: a lasting part, plus one that falls as 1 / days.

    They never fall faster than independent days would make them. Without `shorter`, they do not fall at all.
    """
    if shorter is None:
        return longer

    def later(early: float, late: float) -> float:
        passing = (early - late) / (longer_days / shorter_days - 1)
        return late - min(max(passing, 0), late) * (1 - longer_days / days)

    variance = later(shorter.variance, longer.variance)
    adjusted = later(shorter.adjusted_variance, longer.adjusted_variance)
    return replace(longer, variance=variance, adjusted_variance=min(variance, adjusted))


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

    return brentq(surplus, 0, 4 * (critical + 1), xtol=1e-9)


def detectable_lift(
    variance: float, shares: tuple[float, float], freedom: float, alpha: float, power: float, explained: float = 0.0
) -> float | None:
    """The relative effect that a two-sided t-test finds with this power. None if no effect is large enough.

    `shares` are control's and treatment's. A lift of L also makes the treated arm's error 1 + L times as large, and
    gives the arms different slopes, so that one common slope leaves a part of the variance that was `explained`.
    """
    if freedom < 1:
        return None
    needed = standard_errors_needed(freedom, alpha, power)
    reach = needed * needed
    control, treatment = (reach * variance / share for share in shares)
    # Solves L² = control + treatment (1 + L)² + reach × explained × L² / traffic.
    square = 1 - treatment - reach * explained / sum(shares)
    if not square > 0:
        return None
    return (treatment + math.sqrt(treatment**2 + square * (control + treatment))) / square
