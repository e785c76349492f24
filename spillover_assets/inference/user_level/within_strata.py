"""The estimate of a trial that was randomised within strata or matched pairs.

For a mean, it is the regression of users' outcomes on the arm and an intercept for each stratum, with the CR2 standard
error and Bell and McCaffrey's degrees of freedom, as in estimatr's `lm_robust`. No matrix has a column per stratum.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import ROUNDING, Estimate, Fit, Floats, compare_each, orthonormal
from spillover_assets.inference.freedom import allow_for_skew
from spillover_assets.inference.methods import METHODS, Sums, add_up
from spillover_assets.inference.rare_events import allow_for_few_events

TOO_FEW_STRATA = "too_few_strata"


def read_out_within_strata(
    buckets: Sums,
    treated: NDArray[np.bool_],
    strata: NDArray[np.intp],
    clusters: NDArray[np.intp],
    methods: Iterable[str],
    alpha: float,
) -> dict[str, Estimate]:
    """Compares one arm with control by each method. Each bucket lies in one of `strata`, and holds `clusters`.

    Buckets weigh inversely to their arm's share of their stratum's clusters, so that a stratum counts by its size
    whatever its rate of treatment. A stratum with data in only one arm says nothing, and is left out.
    """
    sides = np.column_stack([~treated, treated])
    sizes = add_up(sides * np.abs(buckets.denominator)[:, None], strata, strata.max() + 1)
    if not (kept := np.count_nonzero(sizes, axis=1)[strata] == 2).any():
        return dict.fromkeys(methods, Estimate(TOO_FEW_STRATA, "No stratum has data in both arms."))
    left_out = None
    if not kept.all():
        left_out = f"{buckets.users[~kept].sum():,.0f} users are left out, since their strata have only one arm."
    buckets, treated, strata = buckets.take(kept), treated[kept], np.unique(strata[kept], return_inverse=True)[1]
    drawn = add_up(sides[kept] * clusters[kept, None].astype(float), strata, strata.max() + 1)
    weights = drawn.sum(axis=1)[strata] / drawn[strata, treated.astype(int)]
    adjustments = {
        name: METHODS[name].adjustment(buckets, treated, False) if buckets.history is not None else (None, None)
        for name in methods
    }
    covariates, notes = zip(*adjustments.values(), strict=True)
    model = partial(_fit, _Strata(strata, weights, buckets.denominator), buckets.users)
    results = compare_each(buckets.numerator, buckets.denominator, treated, covariates, alpha, model=model)
    return {
        name: (result if result.effect is None else result.noting(note)).noting(left_out)
        for name, result, note in zip(adjustments, results, notes, strict=True)
    }


@dataclass(frozen=True)
class _Strata:
    """The fit of one ratio to each stratum. It leaves M y, where M = I − denominator × shares' within a stratum."""

    numbers: NDArray[np.intp]
    weights: Floats
    denominator: Floats

    def total(self, values: Floats) -> Floats:
        """The sum over each bucket's stratum."""
        return add_up(values, self.numbers, self.numbers.max() + 1)[self.numbers]

    @property
    def shares(self) -> Floats:
        totals = self.total(self.weights * self.denominator)
        return self.weights / np.where(totals == 0, np.inf, totals)

    def residuals(self, columns: Floats) -> Floats:
        """M × columns."""
        return columns - self.denominator[:, None] * self.total(self.shares[:, None] * columns)

    def contrasts(self, columns: Floats) -> Floats:
        """M' × columns: weights on the buckets that no stratum's level moves."""
        return columns - self.shares[:, None] * self.total(self.denominator[:, None] * columns)


def _fit(
    strata: _Strata, users: Floats, numerator: Floats, denominator: Floats, arms: Floats, covariates: Floats
) -> Fit | None:
    """Solves numerator = (stratum's level + effect × treated) × denominator + θ × covariates + residual."""
    exposed = arms[:, 1:] * denominator[:, None]
    arm, arm_weights = strata.residuals(exposed), strata.contrasts(arms[:, 1:] * strata.weights[:, None])
    varying = strata.residuals(covariates)
    varying -= arm @ (arm_weights.T @ varying) / (arm_weights.T @ arm)
    columns = covariates @ orthonormal(varying, np.abs(covariates).sum(axis=0))[1]
    regressors = np.hstack([arm, strata.residuals(columns)])
    if np.count_nonzero(denominator) - (strata.numbers.max() + 1) - regressors.shape[1] < 1 + bool(columns.size):
        return None
    instruments = np.hstack([arm_weights, strata.contrasts(regressors[:, 1:] * (strata.weights / users)[:, None])])
    slope_weights = instruments @ np.linalg.pinv(regressors.T @ instruments, rcond=1e-15)
    slopes = numerator @ slope_weights
    residuals = strata.residuals(numerator[:, None])[:, 0] - regressors @ slopes
    if np.abs(residuals).sum() <= ROUNDING * np.abs(numerator).sum():
        return None
    effect_weights = slope_weights[:, 0]
    kept_variance, freedom = _bell_mccaffrey(strata, regressors, slope_weights)
    residuals = residuals / np.sqrt(kept_variance)
    if (raised := allow_for_few_events(residuals, numerator, denominator, arms)) is not None:
        residuals = raised
    freedom = allow_for_skew(freedom, residuals, arms, np.abs(denominator) @ arms)
    # Both levels are those of all the strata together, as if nobody or everybody had been treated.
    control_weights = (strata.weights - effect_weights * (strata.weights @ exposed)) / (strata.weights @ denominator)
    control = numerator @ control_weights
    control_errors = control_weights * residuals + regressors[:, 1:] @ slopes[1:] / denominator.sum()
    levels = np.array([control, control + slopes[0]])
    return Fit(levels, effect_weights * residuals, control_errors, freedom, raised is not None)


def _bell_mccaffrey(strata: _Strata, regressors: Floats, slope_weights: Floats) -> tuple[Floats, float]:
    """The share of each bucket's variance that stays in its residual, and the effect's degrees of freedom.

    Both take a bucket's variance to follow its denominator, as Ω. The residuals' covariance is then P = D + V C V',
    where D = M Ω M' = Ω + d t' + t d' within a stratum, and V C V' is what the slopes take. The estimated variance has
    tr(G P)² / tr(G P G P) degrees of freedom, where G holds the weights of the squared residuals in it.
    """
    d, spread = strata.denominator, np.abs(strata.denominator)
    t = strata.total(spread * strata.shares**2) * d / 2 - spread * strata.shares
    weighted, identity = slope_weights * spread[:, None], np.eye(regressors.shape[1])
    v = np.hstack([regressors, strata.residuals(weighted)])
    c = np.block([[slope_weights.T @ weighted, -identity], [-identity, 0 * identity]])
    diagonal = spread + 2 * d * t + ((v @ c) * v).sum(axis=1)
    kept = np.where(spread == 0, 1, np.maximum(diagonal / np.where(spread == 0, 1, spread), 1e-6))
    g = slope_weights[:, 0] ** 2 / kept
    within = (g * spread) @ (g * (spread + 4 * d * t))
    within += 2 * (g * d * d) @ strata.total(g * t * t) + 2 * (g * d * t) @ strata.total(g * d * t)
    moved, slopes = strata.contrasts(g[:, None] * v), c @ (v.T @ (g[:, None] * v))
    squares = within + 2 * np.trace(c @ (moved.T @ (moved * spread[:, None]))) + np.trace(slopes @ slopes)
    return kept, max(float((g @ diagonal) ** 2 / squares), 1.0)
