"""What was known before the start of each member's outcome: its level, and how noisy it is."""

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats

# As shares of the average member's. They keep users who seemed dormant from counting without limit.
LEAST_LEVEL, LEAST_VARIANCE = 0.1, 0.05
USERS_PER_FEATURE = 10
_SAMPLE = 20_000


def features(covariates: Floats, degrees: Floats, time: Floats) -> Floats:
    """A row for each predictor, the most useful first. Gaps are filled with the mean, and get an indicator."""
    gaps = np.isnan(covariates.T)
    filled = np.where(gaps, 0, covariates.T)
    filled += gaps * (filled.sum(axis=1) / np.maximum((~gaps).sum(axis=1), 1))[:, None]
    rows = np.vstack([np.ones(len(time)), filled, gaps[gaps.any(axis=1)], degrees])
    return np.vstack([rows, rows * time]) if ((time > 0) & (time < 1)).any() else rows


class Predictor:
    """A weighted least-squares fit on what was known before the start.

    `size` is what an effect is likely to be in proportion to: the outcome itself, or a ratio's denominator.
    """

    def __init__(self, known: Floats, size: Floats, counted: NDArray[np.bool_], yes_or_no: bool) -> None:
        self.counted, self.yes_or_no = counted, yes_or_no
        rows = np.flatnonzero(counted)
        self._known = known = known[: max(1, len(rows) // USERS_PER_FEATURE)]
        sample = rows[:: -(-len(rows) // _SAMPLE)]
        few, mean, variance = known[:, sample], size[rows].mean(), np.ones(len(sample))
        for _ in range(2):
            slopes = inverse((few / variance) @ few.T) @ (few @ (size[sample] / variance))
            variance = _relative_level(slopes @ few, mean, yes_or_no) + LEAST_VARIANCE
        expected = slopes @ known
        level = _relative_level(expected, mean, yes_or_no)
        self.variance: Floats = level + LEAST_VARIANCE
        self.level: Floats = (level + LEAST_LEVEL) / (level[rows].mean() + LEAST_LEVEL)
        """How large an effect to expect, as a multiple of the average member's."""
        self.room: Floats | float = 1 - np.clip(expected, 0, 1) if yes_or_no else 1.0
        """How much one more event can add. A member who would say yes anyway has no room."""
        self._weighted = known * (counted / self.variance)
        self._inverse = inverse(self._weighted @ known.T)
        self.widening = float(np.sqrt(len(rows) / max(len(rows) - len(known) - 2, 1)))
        """The factor by which the fit makes residuals too small."""

    def residuals(self, values: Floats) -> Floats:
        """What is left of the values after their own fit."""
        return np.asarray(values - (self._inverse @ (self._weighted @ values)) @ self._known)

    def products(self, instruments: Floats, causes: Floats, outcome: Floats) -> Floats:
        """The sum over members of each instrument times the residuals of each cause, and then of the outcome."""
        left = instruments - (instruments @ self._known.T @ self._inverse) @ self._weighted
        return np.column_stack([left @ causes.T, left @ outcome])


def _relative_level(expected: Floats, mean: float, yes_or_no: bool) -> Floats:
    if yes_or_no:
        chance = np.clip(expected, 0.02, 0.98)
        return np.asarray(chance * (1 - chance) / max(mean * (1 - mean), 0.02))
    return np.maximum(expected, 0) / mean


def inverse(products: Floats) -> Floats:
    """The pseudo-inverse, which ignores a predictor that repeats others, whatever their units."""
    scales = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    both = np.outer(scales, scales)
    return np.asarray(np.linalg.pinv(products / both, 1e-9, hermitian=True) / both)
