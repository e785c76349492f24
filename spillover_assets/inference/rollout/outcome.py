"""What was known before the start of each member's outcome: its level, and how noisy it is."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats

# As shares of the average member's. They keep users who seemed dormant from counting without limit.
LEAST_LEVEL, LEAST_VARIANCE = 0.1, 0.05
USERS_PER_FEATURE = 10
SAMPLE = 20_000


class Predictor:
    """A weighted least-squares fit of the outcome on what was known before the start.

    `known` has a row for each predictor, in blocks, the most useful first. `size` is what an effect is likely to be in
    proportion to: the outcome itself, or a ratio's denominator.
    """

    def __init__(
        self, known: Sequence[Floats], outcome: Floats, size: Floats, counted: NDArray[np.bool_], yes_or_no: bool
    ) -> None:
        rows = np.flatnonzero(counted)
        self.counted: Floats = counted.astype(float)
        self.users, self.yes_or_no = len(rows), yes_or_no
        sample, mean = rows[:: -(-len(rows) // SAMPLE)], float(size @ self.counted) / len(rows)
        few = np.vstack([block[:, sample] for block in known])
        few[max(1, len(rows) // USERS_PER_FEATURE) :] = 0
        targets, variance = np.array([size[sample], outcome[sample]]), np.ones(len(sample))
        for _ in range(2):
            slopes = (targets / variance) @ few.T @ inverse((few / variance) @ few.T)
            variance = _relative_level(slopes[0] @ few, mean, yes_or_no) + LEAST_VARIANCE
        by_block = np.split(slopes, np.cumsum([len(block) for block in known])[:-1], axis=1)
        expected = reduce(np.add, map(np.matmul, by_block, known))
        level = _relative_level(expected[0], mean, yes_or_no)
        self.variance: Floats = level + LEAST_VARIANCE
        self.level: Floats = (level + LEAST_LEVEL) / (level @ self.counted / len(rows) + LEAST_LEVEL)
        """How large an effect to expect, as a multiple of the average member's."""
        self.room: Floats | float = 1 - np.clip(expected[0], 0, 1) if yes_or_no else 1.0
        """How much one more event can add. A member who would say yes anyway has no room."""
        # Among few users the predictors could explain part of the effect by chance, so all are fitted along with it.
        whole = len(sample) == len(rows)
        self._known = np.vstack(known)[few.any(axis=1)] if whole else np.vstack([self.counted, expected])
        self._weighted = self._known * (self.counted / self.variance)
        self._inverse = inverse(self._weighted @ self._known.T)
        self.widening = float(np.sqrt(len(rows) / max(len(rows) - len(self._known) - 2, 1)))
        """The factor by which the fit makes residuals too small."""

    def residuals(self, values: Floats) -> Floats:
        """What is left of the values after their own fit."""
        return np.asarray(values - (self._inverse @ (self._weighted @ values)) @ self._known)

    def products(self, instruments: Floats, causes: Floats, outcome: Floats) -> Floats:
        """The sum over members of each instrument times the residuals of each cause, and then of the outcome."""
        direct, known = ([rows @ causes.T, rows @ outcome[:, None]] for rows in (instruments, self._weighted))
        return np.asarray(np.hstack(direct) - instruments @ self._known.T @ self._inverse @ np.hstack(known))


def predictors(covariates: Floats, degrees: Sequence[Floats], time: Floats) -> list[Floats]:
    """Gaps in a covariate are filled with its mean, and get an indicator. In a ramp, each also counts times `time`."""
    blocks = [np.ones((1, len(time))), covariates.T]
    if (gaps := np.isnan(covariates.T)).any():
        means = np.nansum(covariates, axis=0) / np.maximum((~gaps).sum(axis=1), 1)
        blocks[1:] = np.where(gaps, means[:, None], covariates.T), gaps[gaps.any(axis=1)].astype(float)
    blocks += degrees
    return [*blocks, *(block * time for block in blocks)] if ((time > 0) & (time < 1)).any() else blocks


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
