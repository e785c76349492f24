"""The outcome against exposure, in groups of users that only chance sets apart."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spillover_assets.inference.rollout.ends import BothEnds
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.inputs import MANY_MEMBERS
from spillover_assets.inference.rollout.regression import Regression
from spillover_assets.inference.rollout.result import Point
from spillover_assets.inference.rollout.sums import add_by, blocks, sums_by

GROUPS = 4
FEWEST_USERS = 10
_MANY_TIES = 8
_CELLS = 2 * GROUPS + 1
"""A unit's members are in one of either arm's groups, or in none."""


class Groups:
    """Each arm's users who have ties, in quarters by the share of those ties that was treated.

    Grouping by the contact that they then received would not be fair, since active users receive more.
    """

    def __init__(self, exposure: Exposure) -> None:
        draw, total = exposure.draw, exposure.reach.total
        self._exposure, tied = exposure, draw.compared & (total > 0)
        share, group = exposure.foreseen / np.where(tied, total, 1), np.zeros(len(total), np.int8)
        step, rounding = -(-len(total) // MANY_MEMBERS), 1e-5 if total.dtype == np.float32 else 1e-9
        for treated in False, True:
            chosen = tied & (draw.treated == treated)
            if len(sample := share.compress(chosen)[::step]):
                # Ties at a cut go outward, so that users whose ties are all on one side make a group.
                for cut in np.quantile(sample, np.arange(1, GROUPS) / GROUPS).tolist():
                    group += chosen & (share > (cut - rounding if treated else cut + rounding))
        group += (tied & draw.treated) * np.int8(GROUPS) + ~tied * np.int8(2 * GROUPS)
        self._kind = 2 * np.minimum(exposure.neighbours, _MANY_TIES).astype(np.int32) + (exposure.reach.inside > 0)
        cell, cells = draw.unit * np.int64(_CELLS) + group, np.arange(min(draw.units * _CELLS, len(group)))
        if len(cells) == len(group):
            cell, cells = pd.factorize(cell)
        self._cell, self._group_of_cell = cell.astype(np.int32), cells % _CELLS

    def points(self, model: Regression | BothEnds, baseline: float, alpha: float) -> tuple[Point, ...]:
        """Returns each group's mean outcome and its interval, for the plot of outcome against exposure.

        A member's outcome is taken to be the `baseline`, plus their effect and their residual. Users with few ties
        are both quiet and in the outer groups. So a point is scaled to a user of the average level, and residuals
        are centred among users with the same number of ties.
        """
        exposure, parts = self._exposure, list(blocks(len(self._cell)))
        by_kind, by_cell = np.zeros((2 * _MANY_TIES + 2, 2)), np.zeros((len(self._group_of_cell), 5))
        unexplained = [model.unexplained(part) for part in parts]
        for part, left in zip(parts, unexplained, strict=True):
            traits = model.user.traits(part)
            weight = traits.counted * traits.level / traits.variance
            add_by(by_kind, self._kind[part], np.array([weight * (left - model.effects(part)), weight]))
        usual = (by_kind[:, 0] / np.maximum(by_kind[:, 1], 1e-300)).astype(unexplained[0].dtype)
        for part, left in zip(parts, unexplained, strict=True):
            traits = model.user.traits(part)
            weight = traits.counted * traits.level / traits.variance
            size, added = weight * traits.level, weight * (left - usual.take(self._kind[part]))
            by_member = traits.counted, size, size * exposure.reached[part], size * exposure.share[part], added
            add_by(by_cell, self._cell[part], np.array(by_member))
        cells = by_cell.T
        users, sizes, reached, shares, sums = sums_by(self._group_of_cell, _CELLS, cells)
        means = sums / np.where(sizes > 0, sizes, 1)
        errors = cells[-1] - means[self._group_of_cell] * cells[1]
        margins = ndtri(1 - alpha / 2) * np.sqrt(np.bincount(self._group_of_cell, errors**2, _CELLS))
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
