"""The smallest effect that a design can detect, from each unit's sums in a rehearsal."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from spillover_assets.inference.estimate import ROUNDING, Floats, linearise
from spillover_assets.inference.methods import Sums, method_named


@dataclass(frozen=True)
class Noise:
    """A metric's level, and its squared relative error in an arm that had all traffic and drew units independently."""

    level: float
    variance: float
    adjusted_variance: float
    sources: float = math.inf
    """The effective number of units that the adjusted variance comes from. The fewer, the less it can be relied on."""


def measure_noise(units: Sums, method: str) -> Noise | None:
    """Unadjusted, and adjusted as `method` would. None for a metric that is zero, undefined or the same everywhere."""
    total, size = float(units.numerator.sum()), float(units.denominator.sum())
    if size == 0 or abs(total) <= ROUNDING * np.abs(units.numerator).sum():
        return None
    errors = linearise(units.numerator, units.denominator) / total
    if not errors.any():
        return None
    variance, squares = float(errors @ errors), _unexplained(errors, method_named(method).covariates(units))
    adjusted = float(squares.sum())
    sources = 1 / float(np.square(squares / adjusted).sum()) if adjusted else math.inf
    return Noise(total / size, variance, min(variance, adjusted), sources)


def _unexplained(errors: Floats, covariates: Floats | None) -> Floats:
    """Each unit's squared residual, restored for what its own leverage took away."""
    if covariates is None or not covariates.any():
        return errors**2
    columns = covariates.reshape(len(errors), -1)
    lengths = np.linalg.norm(columns, axis=0)
    basis, strengths, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = basis[:, strengths > 1e-9]
    residuals = errors - basis @ (basis.T @ errors)
    return residuals**2 / np.maximum(1 - (basis**2).sum(axis=1), 0.01)


def noisier(latest: Noise | None, earlier: Noise | None) -> Noise | None:
    """The larger variances of two periods. One alone promises too much, since power falls faster than it rises."""
    if latest is None or earlier is None:
        return latest
    worse = max(latest, earlier, key=lambda noise: noise.adjusted_variance)
    return replace(worse, level=latest.level, variance=max(latest.variance, earlier.variance))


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
    """Welch and Satterthwaite's, where uneven units leave fewer effective buckets than there are buckets."""
    effective = [1 / (1 / buckets + (1 - 1 / buckets) / (effective_units * share)) for share in shares]
    if min(effective) < 2:
        return 0.0
    parts = [1 / share for share in shares]
    return sum(parts) ** 2 / sum(part**2 / (count - 1) for part, count in zip(parts, effective, strict=True))


def detectable_lift(
    variance: float, shares: tuple[float, float], freedom: float, alpha: float, power: float, explained: float = 0.0
) -> float | None:
    """The relative effect that a two-sided t-test finds with this power. None if no effect is large enough.

    `shares` are control's and treatment's. A lift of L also makes the treated arm's error 1 + L times as large, and
    gives the arms different slopes, so that one common slope leaves a part of the variance that was `explained`.
    """
    if freedom < 1:
        return None
    reach = float(stdtrit(freedom, 1 - alpha / 2) + stdtrit(freedom, power)) ** 2
    control, treatment = (reach * variance / share for share in shares)
    # Solves L² = control + treatment (1 + L)² + reach × explained × L² / traffic.
    square = 1 - treatment - reach * explained / sum(shares)
    if square <= 0:
        return None
    return (treatment + math.sqrt(treatment**2 + square * (control + treatment))) / square
