"""The outcome against exposure, in groups of users that only chance sets apart."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import Predictor
from spillover_assets.inference.rollout.result import Point

GROUPS = 4
FEWEST_USERS = 10
_MANY_TIES = 8


class Groups:
    """Each arm's users who have ties, in quarters by the share of those ties that was treated.

    Grouping by the contact that they then received would not be fair, since active users receive more.
    """

    def __init__(self, exposure: Exposure) -> None:
        draw, total = exposure.draw, exposure.reach.total
        self._exposure, group = exposure, np.full(len(total), 2 * GROUPS)
        for treated in False, True:
            rows = np.flatnonzero(draw.compared & (draw.treated == treated) & (total > 0))
            if len(rows):
                share = np.round(exposure.foreseen[rows] / total[rows], 9)
                cuts = np.quantile(share, np.arange(1, GROUPS) / GROUPS)
                # Ties at a cut go outward, so that users whose ties are all on one side make a group.
                group[rows] = treated * GROUPS + np.searchsorted(cuts, share, "right" if treated else "left")
        self._kind = 2 * np.minimum(np.diff(exposure.reach.across.indptr), _MANY_TIES) + (exposure.reach.inside > 0)
        self._cell, cells = pd.factorize(draw.unit.astype(np.int64) * (2 * GROUPS + 1) + group)
        self._group_of_cell = cells % (2 * GROUPS + 1)

    def points(
        self, user: Predictor, effects: Floats, residuals: Floats, baseline: float, alpha: float
    ) -> tuple[Point, ...]:
        """Each member's outcome is what it would have been with nobody treated, plus `effects`, plus `residuals`.

        Users with few ties are both quiet and in the outer groups. So a point is scaled to a user of the average
        level, and residuals are centred among users with the same number of ties.
        """
        weight, exposure = user.counted * user.level / user.variance, self._exposure
        size = weight * user.level
        usual = np.bincount(self._kind, weight * residuals) / np.maximum(np.bincount(self._kind, weight), 1e-300)
        added = weight * (effects + residuals - usual[self._kind])
        by_member = user.counted, size, size * exposure.reached, size * exposure.share, added
        cells = [np.bincount(self._cell, each) for each in by_member]
        users, sizes, reached, shares, sums = (np.bincount(self._group_of_cell, each, 2 * GROUPS) for each in cells)
        means = sums / np.where(sizes > 0, sizes, 1)
        errors = cells[-1] - means[self._group_of_cell] * cells[1]
        margins = ndtri(1 - alpha / 2) * np.sqrt(np.bincount(self._group_of_cell, errors**2, 2 * GROUPS))
        shown = np.flatnonzero((users >= FEWEST_USERS) & (reached > 0))
        rows = shown[shown < 2 * GROUPS].tolist()
        levels, margins = (baseline + means).tolist(), (margins / np.where(sizes > 0, sizes, 1)).tolist()
        return tuple(
            Point(
                treated=row >= GROUPS,
                exposure=float(shares[row] / reached[row]),
                outcome=levels[row],
                ci_low=levels[row] - margins[row],
                ci_high=levels[row] + margins[row],
                users=int(users[row]),
            )
            for row in rows
        )
