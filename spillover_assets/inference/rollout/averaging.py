"""Fits every form of spillover to the same few moments, and averages the fits by how well each agrees with them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.forms import DIRECT_PRIOR
from spillover_assets.inference.rollout.outcome import inverse

DIRECT = len(DIRECT_PRIOR)
# No form is exactly right: each is taken to be off by this share of the variance between the forms.
INEXACT = 0.1
# Two moments that are nearly the same would otherwise be played off against each other.
SHRINKAGE = 0.1


@dataclass(frozen=True)
class Moments:
    """Sums over members of each instrument times the outcome, and times each form of the effect."""

    outcome: Floats
    causes: Floats
    estimating: int
    """How many of the first moments estimate the effect. The rest only tell the forms apart."""


@dataclass(frozen=True)
class Belief:
    """A normal prior on the spillover. The default is flat."""

    mean: float = 0.0
    precision: float = 0.0


@dataclass(frozen=True)
class Mixture:
    """Several fits of the direct effect and the spillover, each with the covariance of the two."""

    parts: Floats
    covariances: Floats
    chances: Floats
    """How likely each fit is. The interval is that of this mixture."""
    weights: Floats
    """What each counts for in the estimate."""

    @property
    def estimate(self) -> Floats:
        """The direct effect and the spillover."""
        return self.weights @ self.parts

    def times(self, factor: float) -> "Mixture":
        return Mixture(self.parts * factor, self.covariances * factor**2, self.chances, self.weights)

    def scatter_by(self, chances: Floats) -> Floats:
        """Returns the covariance of the truth about the estimate, from noise and from not knowing the right fit."""
        gaps = self.parts - self.estimate
        return np.asarray(np.einsum("k,kij->ij", chances, self.covariances + gaps[:, :, None] * gaps[:, None, :]))

    def chance_below(self, effect: float, freedom: float) -> float:
        totals, errors = self.parts.sum(axis=1), np.sqrt(self.covariances.sum(axis=(1, 2)))
        return float(self.chances @ stdtr(freedom, (effect - totals) / errors))

    def quantile(self, chance: float, freedom: float) -> float:
        middle, scale = self.estimate.sum(), np.sqrt(self.scatter_by(self.chances).sum())
        steps = brentq(lambda steps: self.chance_below(middle + steps * scale, freedom) - chance, -1e6, 1e6, xtol=1e-9)
        return float(middle + scale * steps)


@dataclass(frozen=True)
class Average(Mixture):
    """The fits of the forms of spillover."""

    gains: Floats
    """How each form's parts depend on the moments."""

    @property
    def slopes(self) -> Floats:
        """The estimate as a coefficient for each row of `causes`."""
        return np.concatenate([DIRECT_PRIOR * self.estimate[0], self.weights * self.parts[:, 1]])


def average(moments: Moments, noise: Floats, prior: Floats, sizes: Floats, belief: Belief) -> Average:
    """The generalised method of moments for each form, with `noise` as the moments' covariance.

    Departures from a form count as further noise, in proportion to `sizes`: the direct effect and the spillover. So a
    small effect is measured by the most precise moments, and a large one by those that need the fewest assumptions.
    """
    direct, spillover = moments.causes[:, :DIRECT], moments.causes[:, DIRECT:]
    doubt = sizes[0] ** 2 * _scatter(direct, DIRECT_PRIOR) + INEXACT * sizes[1] ** 2 * _scatter(spillover, prior)
    covariance = noise + SHRINKAGE * np.diag(noise.diagonal()) + doubt
    designs = np.stack(np.broadcast_arrays(direct @ DIRECT_PRIOR, spillover.T), axis=1)
    first = slice(moments.estimating)
    misfit = _fit(designs, moments.outcome, covariance, belief)[-1]
    parts, covariances, gains, _ = _fit(designs[:, :, first], moments.outcome[first], covariance[first, first], belief)
    chances = prior * np.exp((misfit.min() - misfit) / 2)
    weights = chances / covariances.sum(axis=(1, 2))  # among forms that fit alike, those that extrapolate least
    return Average(parts, covariances, chances / chances.sum(), weights / weights.sum(), gains)


def _fit(designs: Floats, outcome: Floats, covariance: Floats, belief: Belief) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns each form's two effects, their covariance, how they depend on the moments, and Hansen's J."""
    precision = inverse(covariance)
    information = designs @ precision @ designs.transpose(0, 2, 1)
    information[:, 1, 1] += belief.precision + 1e-9 * information[:, 0, 0]
    covariances = np.asarray(np.linalg.inv(information), float)
    gains = covariances @ designs @ precision
    parts = gains @ outcome + covariances[:, :, 1] * belief.precision * belief.mean
    gaps = outcome - np.einsum("kp,kpm->km", parts, designs)
    return parts, covariances, gains, np.einsum("ki,ij,kj->k", gaps, precision, gaps)


def _scatter(columns: Floats, chances: Floats) -> Floats:
    gaps = columns - (columns @ chances)[:, None]
    return np.asarray((gaps * chances) @ gaps.T)
