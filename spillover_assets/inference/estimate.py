"""One arm against control: the difference of two ratios, with the delta method and Welch's t.

Every method ends here. They differ only in the covariate that they hand over.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtr, stdtrit

from spillover_assets.inference.freedom import allow_for_skew, welch
from spillover_assets.inference.rare_events import allow_for_few_events

Floats = NDArray[np.float64]

OK = "ok"
NOT_YET = "not_yet"
TOO_FEW_BUCKETS = "too_few_buckets"
ZERO_DENOMINATOR = "zero_denominator"
NO_VARIANCE = "no_variance"
NOT_FINITE = "not_finite"
BLOCKED = "blocked"

FEW_BUCKETS = 10
# Differences smaller than this share of the values are what floating-point sums leave behind.
ROUNDING = 1e-11

_LEAST_LEFT = 1e-3
"""Where only one bucket has the covariate, the others say nothing of θ, and its leverage is 1."""
_FEW_EVENTS = "Events are too few in one arm to show its variance, so the interval borrows from the other arm."


@dataclass(frozen=True)
class Estimate:
    """The figures of a readout. Unless `status` is "ok" they are None, and `note` says why in words."""

    status: str = OK
    note: str | None = None
    effect: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    degrees_of_freedom: float | None = None
    relative_effect: float | None = None
    relative_ci_low: float | None = None
    relative_ci_high: float | None = None
    variance_reduction: float | None = None
    control_mean: float | None = None
    treatment_mean: float | None = None
    fit: "Fit | None" = field(default=None, repr=False, compare=False)
    """What the figures were made from. An estimate without figures has none, nor has one read from a table."""

    @property
    def errors(self) -> Floats:
        """Each bucket's contribution to the effect's error, in the order given. Two days' give their correlation."""
        assert self.fit is not None
        return self.fit.effect_errors

    def at_level(self, alpha: float) -> "Estimate":
        """The same estimate with intervals at another level. They exclude zero exactly when `p_value` is below it."""
        assert self.fit is not None and self.variance_reduction is not None
        return _figures(self.fit, self.fit.variance / (1 - self.variance_reduction), alpha)

    def columns(self) -> dict[str, str | float | None]:
        """The status, the note and the figures, by the names of their columns."""
        return {name: getattr(self, name) for name in COLUMNS}

    def noting(self, note: str | None) -> "Estimate":
        """The same figures with one more sentence in the note."""
        return replace(self, note=f"{self.note} {note}" if self.note else note) if note else self


COLUMNS = tuple(each.name for each in fields(Estimate) if each.name != "fit")
FIGURES = tuple(name for name in COLUMNS if name not in ("status", "note"))


def linearise(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Each bucket's excess over what its denominator predicts: the delta method's pseudo-outcome, up to scale.

    Give it the buckets of both arms together, and split the result. A numerator may have several columns.
    """
    totals, sizes = np.asarray(numerator, dtype=float), np.asarray(denominator, dtype=float)
    if sizes.ndim < totals.ndim:
        sizes = sizes[:, None]
    size = sizes.sum(axis=0)
    excess = totals - sizes * (totals.sum(axis=0) / np.where(size == 0, np.inf, size))
    return excess * (np.abs(excess).sum(axis=0) > ROUNDING * np.abs(totals).sum(axis=0))


def compare(
    numerator: Floats,
    denominator: Floats,
    treated: NDArray[np.bool_],
    covariate: Floats | None = None,
    alpha: float = 0.05,
) -> Estimate:
    """The effect of the `treated` buckets against the rest, adjusted for one or more columns of `covariate`."""
    return compare_each(numerator, denominator, treated, [covariate], alpha)[0]


def compare_each(
    numerator: Floats,
    denominator: Floats,
    treated: NDArray[np.bool_],
    covariates: Sequence[Floats | None],
    alpha: float = 0.05,
    model: "Model | None" = None,
) -> list[Estimate]:
    """Runs `compare` with each covariate in turn, sharing the unadjusted fit. `model` replaces `fit_levels`."""
    model = model or fit_levels
    if (refusal := _refusal(numerator, denominator, treated)) is not None:
        return [refusal] * len(covariates)
    arms = np.column_stack([~treated, treated]).astype(float)
    raw = model(numerator, denominator, arms, np.empty((len(numerator), 0)))
    if raw is None:
        control, treatment = map(float, numerator @ arms / (denominator @ arms))
        reason = "Every bucket of an arm has the same value, so there is no variance to test against."
        return [Estimate(NO_VARIANCE, reason, control_mean=control, treatment_mean=treatment)] * len(covariates)
    warning = None
    if (fewest := int(((denominator != 0) @ arms).min())) < FEW_BUCKETS:
        warning = f"An arm has only {fewest} buckets: the interval relies on their being near normal."
    results = []
    for covariate in covariates:
        fit, note = (raw, None) if covariate is None else _adjusted(model, raw, numerator, denominator, arms, covariate)
        result = _figures(fit, raw.variance, alpha)
        results.append(result.noting(note).noting(warning).noting(_FEW_EVENTS if fit.few_events else None))
    return results


def _refusal(numerator: Floats, denominator: Floats, treated: NDArray[np.bool_]) -> Estimate | None:
    if not np.abs(np.concatenate([numerator, denominator])).max(initial=0) < 1e70:
        return Estimate(NOT_FINITE, "A bucket's sum is too large or not a number.")
    for name, members in (("control", ~treated), ("the treated arm", treated)):
        sizes = denominator[members]
        if len(sizes) >= 2 and abs(sizes.sum()) <= ROUNDING * np.abs(sizes).sum():
            return Estimate(ZERO_DENOMINATOR, f"The metric's denominator is zero in {name}.")
        if np.count_nonzero(sizes) < 2:
            return Estimate(TOO_FEW_BUCKETS, f"Fewer than two buckets have data in {name}.")
    return None


@dataclass(frozen=True)
class Fit:
    """Both arms' means, and each bucket's contribution to the error of the effect and of control's mean."""

    levels: Floats
    effect_errors: Floats
    control_errors: Floats
    degrees_of_freedom: float
    few_events: bool = False

    @property
    def variance(self) -> float:
        return float(self.effect_errors @ self.effect_errors)


Model = Callable[[Floats, Floats, Floats, Floats], Fit | None]
"""Fits the numerator, given the denominator, an indicator column for each arm and the linearised covariates."""


def _adjusted(
    model: Model, raw: Fit, numerator: Floats, denominator: Floats, arms: Floats, covariate: Floats
) -> tuple[Fit, str | None]:
    columns = covariate.reshape(len(numerator), -1)
    if np.count_nonzero(denominator) - 2 - columns.shape[1] < 2:
        return raw, "Too few buckets to adjust, so this is the unadjusted estimate."
    fit = model(numerator, denominator, arms, linearise(columns, denominator)) if np.isfinite(columns).all() else None
    if fit is None or fit.variance <= ROUNDING * raw.variance:
        return raw, "The covariate leaves no variance or is not a number, so this is the unadjusted estimate."
    if np.array_equal(fit.effect_errors, raw.effect_errors):
        return raw, "The covariate is constant, so this is the unadjusted estimate."
    return fit, None


def fit_levels(
    numerator: Floats, denominator: Floats, arms: Floats, covariates: Floats, leave_out: bool = False
) -> Fit | None:
    """Solves numerator = level of the arm × denominator + θ × covariates + residual. None if no residual is left.

    Each level is the arm's exact ratio less θ times its chance excess in the covariates. θ is fitted within arms, so
    a real effect does not move it. Everything is linear in the numerators, which gives exact leverages.

    With `leave_out`, each bucket is adjusted by the θ that the others give. Otherwise a very active bucket pulls θ to
    itself, and takes the effect on it out along with its noise (Wu and Gagnon-Bartsch, 2018).
    """
    totals = denominator @ arms
    scale = arms @ (1 / totals)
    shares = arms * (denominator * scale)[:, None]
    outcome, columns = numerator * scale, covariates * scale[:, None]
    excess = arms.T @ columns
    basis, to_basis = orthonormal(columns - shares @ excess, np.abs(columns).sum(axis=0))
    slope_weights = basis - arms @ (shares.T @ basis)
    level_weights = arms - slope_weights @ (excess @ to_basis).T
    # The fitted values are left @ right.T @ outcome.
    left, right = np.hstack([shares, basis]), np.hstack([arms, slope_weights])
    residuals = outcome - left @ (right.T @ outcome)
    if np.abs(residuals).sum() <= ROUNDING * np.abs(outcome).sum():
        return None
    spread, levels = np.abs(denominator * scale * scale), outcome @ level_weights
    if leave_out:
        pull = (columns @ to_basis * slope_weights).sum(axis=1)
        absorbed = residuals * pull / np.maximum(1 - (left * right).sum(axis=1), _LEAST_LEFT)
        levels, residuals = levels + absorbed @ arms, residuals + absorbed
        left, right, level_weights = shares, arms, arms
    residuals = residuals * np.sqrt(_unevenness(shares, arms) / _kept_variance(left, right, spread))
    if (raised := allow_for_few_events(residuals / scale, numerator, denominator, arms)) is not None:
        residuals = raised * scale
    effect_weights = level_weights[:, 1] - level_weights[:, 0]
    effect_errors = effect_weights * residuals
    # Both levels stand at the covariates' pooled mean, whose own error cancels in the effect but not in a level.
    pooled_errors = covariates @ (to_basis @ (slope_weights.T @ outcome)) / np.abs(totals).sum()
    freedom = welch(effect_errors**2, effect_weights**2 * spread, (basis**2).sum(axis=1), arms)
    freedom = allow_for_skew(freedom, residuals / scale, arms, np.abs(totals))
    control_errors = level_weights[:, 0] * residuals + pooled_errors
    return Fit(levels, effect_errors, control_errors, freedom, raised is not None)


def orthonormal(columns: Floats, magnitudes: Floats) -> tuple[Floats, Floats]:
    """A basis of the columns that drops constant and repeated ones, and the matrix that takes the columns to it."""
    if not columns.shape[1]:
        return columns, np.empty((0, 0))
    magnitudes = np.where(magnitudes == 0, 1, magnitudes)
    basis, lengths, rotation = np.linalg.svd(columns / magnitudes, full_matrices=False)
    kept = lengths > 1e-9
    return basis[:, kept], rotation[kept].T / lengths[kept] / magnitudes[:, None]


def _kept_variance(left: Floats, right: Floats, spread: Floats) -> Floats:
    """The share of each bucket's variance that stays in its residual: (n − 1) / n for equal, unadjusted buckets."""
    leverage = (left * right).sum(axis=1)
    fitted = ((left @ (right.T @ (right * spread[:, None]))) * left).sum(axis=1)
    return np.clip(1 - 2 * leverage + fitted / np.where(spread == 0, np.inf, spread), 0.01, 1)


def _unevenness(shares: Floats, arms: Floats) -> Floats:
    """The jackknife's further weight on buckets that are larger than their arm's mean. It is 1 for equal buckets.

    A large bucket holds large clusters, whose variance grows faster than their size.
    """
    buckets = arms @ np.count_nonzero(shares, axis=0)
    return (1 - 1 / buckets) / np.maximum(1 - shares.sum(axis=1), 0.01)


def _figures(fit: Fit, raw_variance: float, alpha: float) -> Estimate:
    control, treatment = map(float, fit.levels)
    effect, std_error = treatment - control, math.sqrt(fit.variance)
    critical = float(stdtrit(fit.degrees_of_freedom, 1 - alpha / 2))
    relative = low = high = note = None
    if abs(control) <= ROUNDING * std_error:
        note = "Control's mean is zero, so there is no relative effect."
    else:
        relative = effect / abs(control)
        if (bounds := _fieller(fit, effect, control, critical)) is None:
            note = "Control's mean cannot be told from zero, so the relative effect has no bounds."
        else:
            low, high = bounds
    return Estimate(
        note=note,
        effect=effect,
        std_error=std_error,
        ci_low=effect - critical * std_error,
        ci_high=effect + critical * std_error,
        p_value=float(2 * stdtr(fit.degrees_of_freedom, -abs(effect) / std_error)),
        degrees_of_freedom=fit.degrees_of_freedom,
        relative_effect=relative,
        relative_ci_low=low,
        relative_ci_high=high,
        variance_reduction=1 - fit.variance / raw_variance,
        control_mean=control,
        treatment_mean=treatment,
        fit=fit,
    )


def _fieller(fit: Fit, effect: float, control: float, critical: float) -> tuple[float, float] | None:
    """Fieller's interval: every lift ρ for which the t-test does not reject effect − ρ·|control| = 0."""
    effect_errors, control_errors = fit.effect_errors * critical / abs(control), fit.control_errors * critical / control
    lift = effect / abs(control)
    square = 1 - float(control_errors @ control_errors)
    if square <= 0:
        return None
    middle = lift - float(effect_errors @ control_errors)
    reach = math.sqrt(max(middle**2 - square * (lift**2 - float(effect_errors @ effect_errors)), 0))
    return (middle - reach) / square, (middle + reach) / square
