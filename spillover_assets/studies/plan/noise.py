"""A metric's variance in a rehearsal, and what past periods say of its variance in the coming one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.estimate import ROUNDING, Floats, linearise
from spillover_assets.inference.methods import Sums, method_named
from spillover_assets.inference.newcomer_rows import Newcomers
from spillover_assets.inference.planting import Numerators
from spillover_assets.inference.rerandomise import HASHED_GROUPS

NOISY_PERIODS = 0.05
"""The share of periods that may be noisier than `noisy_period`."""
PRIOR_FREEDOM = 2
"""The spread that the units' tail implies counts as this many differences between periods."""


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
    raw_sources: float = math.inf
    """The same as `sources`, for the variance before any adjustment."""
    yeses: float | None = None
    """The users with a yes, if the metric is the share of users who have one."""
    newcomers: tuple[float, float | None] = (0.0, 0.0)
    """The newcomers' share of the users, and of the metric's total."""
    apart: float = 0.0
    """The share of the adjusted variance that comes from units without members."""

    @property
    def explained(self) -> float:
        return self.variance - self.adjusted_variance


def measure_noise(units: Sums, method: str, bounded: Numerators | None = None) -> Noise | None:
    """Measures a metric's variance with and without `method`. Returns None if it is zero, undefined or constant."""
    total, size = float(units.numerator.sum()), float(units.denominator.sum())
    if size == 0 or abs(total) <= ROUNDING * np.abs(units.numerator).sum():
        return None
    excess, is_mean = linearise(units.numerator, units.denominator), np.array_equal(units.denominator, units.users)
    return _noise(excess / total, method_named(method).covariates(units), total, size, bounded, is_mean)


def everyones_noise(
    members: Sums, newcomers: Newcomers, method: str, bounded: Numerators | None, hashed: bool = False
) -> Noise | None:
    """Does the same for members and newcomers together. `hashed` says that the members' rows are `HASHED_GROUPS`.

    A unit's error is its excess over what its members' share of the traffic predicts. A unit without members has no
    such share, so its whole total is error: how many of them an arm draws is chance too.
    """
    units, with_members = newcomers.by_unit(members), slice(len(members.users))
    (numerator, denominator, _), whole = units.terms(EVERYONE), units.totals(EVERYONE)
    size = whole.denominator if units.is_ratio else whole.users
    if size == 0 or abs(whole.numerator) <= ROUNDING * np.abs(numerator).sum():
        return None
    errors = numerator / whole.numerator - denominator / size
    errors[with_members] -= hashed * errors[with_members].sum() / HASHED_GROUPS
    errors *= np.abs(errors).sum() > ROUNDING
    covariates, bounded = method_named(method).covariates(units.members), newcomers.distribution(bounded)
    noise = _noise(errors, covariates, whole.numerator, size, bounded, not units.is_ratio, units.has_newcomers)
    apart = float(np.square(errors[with_members.stop :]).sum())
    return noise and replace(
        noise, newcomers=newcomers.shares(members), apart=min(apart / (noise.adjusted_variance or np.inf), 1)
    )


def _noise(
    errors: Floats,
    covariates: Floats | None,
    total: float,
    size: float,
    bounded: Numerators | None,
    is_mean: bool,
    leave_out: bool = False,
) -> Noise | None:
    """Returns the noise of a metric from each unit's part in its relative error."""
    if not errors.any():
        return None
    variance, squares = float(errors @ errors), _unexplained(errors, covariates, leave_out)
    is_rate = bounded is not None and bounded.yes_or_no and is_mean and total < size
    return Noise(
        total / size,
        variance,
        min(variance, float(squares.sum())),
        _sources(squares),
        bounded,
        _sources(errors**2),
        total if is_rate else None,
    )


def _sources(squares: Floats) -> float:
    return 1 / float(np.square(squares / squares.sum()).sum()) if squares.any() else math.inf


def _unexplained(errors: Floats, covariates: Floats | None, leave_out: bool) -> Floats:
    """Each unit's squared residual after regression on the covariates, divided by 1 − its leverage (HC2).

    With `leave_out`, it is the residual from the other units' slope, as in everyone's readout (HC3).
    """
    if covariates is None or not covariates.any():
        return errors**2
    columns = covariates.reshape(len(errors), -1)
    lengths = np.linalg.norm(columns, axis=0)
    basis, strengths, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = basis[:, strengths > 1e-9]
    residuals = errors - basis @ (basis.T @ errors)
    return residuals**2 / np.maximum(1 - (basis**2).sum(axis=1), 0.01) ** (1 + leave_out)


def extend(shorter: Noise | None, shorter_days: int, longer: Noise, longer_days: int, days: int) -> Noise:
    """Extrapolates the variances to more `days` than were rehearsed, as a lasting part plus one that falls as 1 / days.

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


def usual_period(periods: Sequence[Noise]) -> Noise:
    """Returns the latest period, which is the first, with the mean variances of all the periods."""
    variance, adjusted = np.mean([(period.variance, period.adjusted_variance) for period in periods], axis=0)
    return replace(periods[0], variance=float(variance), adjusted_variance=float(adjusted))


def noisy_period(periods: Sequence[Noise]) -> Noise:
    """Returns a period as noisy as the worst one in twenty. No covariate predicts what it adds to the usual variance.

    The unexplained variance is taken to be log-normal from period to period. A short history seldom holds the other
    risk of a skewed total: that one of the few units which dominate it stops following its past. That unit's share of
    the explained variance then returns. A rate is spared this, since no user can count more than once.
    """
    usual = usual_period(periods)
    swing = math.exp(ndtri(1 - NOISY_PERIODS) * _log_spread(periods)) - 1
    surprise = float(np.mean([period.explained / period.raw_sources for period in periods]))
    added = usual.adjusted_variance * swing + (0 if usual.yeses else surprise)
    return replace(usual, variance=usual.variance + added, adjusted_variance=usual.adjusted_variance + added)


def _log_spread(periods: Sequence[Noise]) -> float:
    """The standard error with which these periods predict the logarithm of another's adjusted variance.

    A sum of squares from n effective units has a relative variance of about 1 / n. The periods' spread updates that.
    """
    logs = np.log([max(period.adjusted_variance, ROUNDING * period.variance) for period in periods])
    prior, count = np.mean([1 / period.sources for period in periods]), len(periods)
    variance = (PRIOR_FREEDOM * prior + count * logs.var()) / (PRIOR_FREEDOM + count - 1)
    return math.sqrt(variance * (1 + 1 / count))
