"""What was known before the start of each member's outcome: its level, and how noisy it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.sums import Reals, add_product, blocks, dot, narrowed

# As shares of the average member's. They keep users who seemed dormant from counting without limit.
LEAST_LEVEL, LEAST_VARIANCE = 0.1, 0.05
USERS_PER_FEATURE = 10
SAMPLE = 20_000
_NEGLIGIBLE = 1e-9


class Traits(NamedTuple):
    """What the predictors say of some members. `counted` is 1 or 0, and `variance` is relative to the average."""

    counted: Reals
    variance: Reals
    level: Reals
    """How large an effect to expect, as a multiple of the average member's."""
    room: Reals
    """How much one more event can add. A member who would say yes anyway has no room."""


class Predictor:
    """A weighted least-squares fit of the outcome, or of a row for each of several, on what was known before the start.

    `known` has a row for each predictor, in blocks, the most useful first. `size` is what an effect is likely to be in
    proportion to: the outcome itself, or a ratio's denominator.
    """

    def __init__(
        self, known: Sequence[Reals], outcome: Reals, size: Reals, counted: NDArray[np.bool_], yes_or_no: bool
    ) -> None:
        self.users, self.yes_or_no = int(np.count_nonzero(counted)), yes_or_no
        step, real = -(-self.users // SAMPLE), known[-1].dtype
        sample = np.arange(0, self.users, step) if counted.all() else np.flatnonzero(counted)[::step]
        counts, mean = counted.astype(real), float(size.sum(dtype=float)) / self.users
        few = np.vstack([block[:, sample] for block in known], dtype=float)
        few[max(1, self.users // USERS_PER_FEATURE) :] = 0
        targets, variance = np.vstack([size[sample], outcome[..., sample]], dtype=float), np.ones(len(sample))
        for _ in range(2):
            slopes = (targets / variance) @ few.T @ inverse((few / variance) @ few.T)
            variance = _relative_level(slopes[0] @ few, mean, yes_or_no) + LEAST_VARIANCE
        # Among few users the predictors could explain part of the effect by chance, so all are fitted along with it.
        whole = len(sample) == self.users
        basis = np.eye(len(few))[few.any(axis=1)] if whole else _basis(np.vstack([np.eye(len(few))[0], slopes]), few)
        unit = 1 if yes_or_no else mean
        mixes = np.split(np.vstack([slopes[0] / unit, basis]), np.cumsum([len(block) for block in known])[:-1], axis=1)
        rows, level = np.zeros((1 + len(basis), len(counted)), real), np.empty(len(counted), real)
        for part in blocks(len(counted)):
            for mix, block in zip(mixes, known, strict=True):
                add_product(rows, mix, block, part)
            level[part] = _relative_level(rows[0, part], mean / unit, yes_or_no)
        room = np.subtract(1, rows[0].clip(0, 1, out=rows[0]), out=rows[0]) if yes_or_no else counts
        self.known: Reals = rows[1:]
        """The predictors that are fitted along with the effect."""
        mean_level = float(dot(level, counts)) / self.users + LEAST_LEVEL
        variances = level + LEAST_VARIANCE
        level += LEAST_LEVEL  # in place, since the estimates take the most memory of a run
        level /= mean_level
        self._traits = Traits(counts, variances, level, room)
        self.widening = float(np.sqrt(self.users / max(self.users - (len(basis) if whole else 3) - 2, 1)))
        """The factor by which the fit makes residuals too small."""

    def traits(self, part: slice) -> Traits:
        return Traits(*(each[part] for each in self._traits))


def _basis(mixes: Floats, sample: Floats) -> Floats:
    """Returns mixes of the predictors that span the same space, and are orthonormal in the sample to round well."""
    values = mixes @ sample
    scales = np.sqrt(np.mean(values**2, axis=1, keepdims=True))
    scales[scales == 0] = 1
    sizes, directions = np.linalg.eigh((values / scales) @ (values / scales).T / sample.shape[1])
    kept = sizes > _NEGLIGIBLE * sizes.max()
    return np.asarray((directions[:, kept] / np.sqrt(sizes[kept])).T @ (mixes / scales))


def predictors(covariates: Floats, degrees: Sequence[Reals], draw: Draw) -> list[Reals]:
    """Returns the predictors in blocks of rows: a constant, each covariate, and then the `degrees`.

    A covariate's gaps are filled with its mean, and get an indicator. In a ramp, each predictor comes a second time,
    multiplied by the member's share of the experiment's days.
    """
    rows = covariates.T
    if (gaps := np.isnan(rows)).any():
        means = np.nansum(rows, axis=1) / np.maximum((~gaps).sum(axis=1), 1)
        rows = np.vstack([np.where(gaps, means[:, None], rows), gaps[gaps.any(axis=1)]])
    found = [np.ones_like(draw.time)[None], *(narrowed(row)[None] for row in np.ascontiguousarray(rows)), *degrees]
    return [*found, *(block * draw.time for block in found)] if draw.is_ramped else found


def _relative_level(expected: Reals, mean: float, yes_or_no: bool) -> Reals:
    if yes_or_no:
        chance = np.clip(expected, 0.02, 0.98)
        return np.asarray(chance * (1 - chance) / max(mean * (1 - mean), 0.02))
    return np.maximum(expected, 0) / mean


def inverse(products: Floats) -> Floats:
    """Returns the pseudo-inverse, which ignores a predictor that repeats others, whatever their units."""
    scales = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    both = np.outer(scales, scales)
    return np.asarray(np.linalg.pinv(products / both, _NEGLIGIBLE, hermitian=True) / both)
