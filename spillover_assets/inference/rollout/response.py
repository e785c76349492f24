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
        self._cell, cells = pd.factorize(draw.unit.astype(np.int64) * (2 * GROUPS + 1) + group)
        self._group_of_cell = cells % (2 * GROUPS + 1)

    def points(self, user: Predictor, added: Floats, baseline: float, alpha: float) -> tuple[Point, ...]:
        """`added` is each member's outcome less what it would have been with nobody treated, noise included.

        A point is scaled to a user of the average level, since users with few ties are both quiet and at the extremes.
        """
        weight, exposure = user.counted * user.level / user.variance, self._exposure
        size = weight * user.level
        by_member = user.counted, size, size * exposure.reached, size * exposure.share, weight * added
        cells = [np.bincount(self._cell, each) for each in by_member]
        users, sizes, reached, shares, sums = (np.bincount(self._group_of_cell, each, 2 * GROUPS) for each in cells)
        means = sums / np.where(sizes > 0, sizes, 1)
        errors = cells[-1] - means[self._group_of_cell] * cells[1]
        margins = ndtri(1 - alpha / 2) * np.sqrt(np.bincount(self._group_of_cell, errors**2, 2 * GROUPS))
        return tuple(
            Point(
                group >= GROUPS,
                float(shares[group] / reached[group]),
                *(float(baseline + means[group] + side * margins[group] / sizes[group]) for side in (0, -1, 1)),
                int(users[group]),
            )
            for group in range(2 * GROUPS)
            if users[group] >= FEWEST_USERS and reached[group] > 0
        )
