"""Whether fewer users were seen in one arm than in the other, as when some users' events are lost."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from spillover_assets.inference.estimate import ROUNDING, Floats

# Keeps a user who is sure to be seen from weighing more than 11 times as much as one who is sure not to be.
WEIGHT_FLOOR = 0.1


class Gap(NamedTuple):
    difference: float | None = None
    """The treated arm's users seen less control's, as a share of the higher of the two."""
    p_value: float | None = None
    """One-sided, in the direction of `difference`."""


def gap_in_users_seen(
    users: Floats, seen: Floats, cohorts: NDArray[np.intp], groups: NDArray[np.intp], treated: NDArray[np.bool_]
) -> Gap:
    """Compares the arms' users seen with what their cohorts predict. Each array has a row per cohort and group.

    A cohort is users with a like history, and its share seen is taken over both arms. A group is whole randomised
    units of one arm. Groups and cohorts are numbered from 0 without gaps. A loss of events shows best among users who
    are otherwise sure to be seen, so they weigh most.
    """
    chance = (np.bincount(cohorts, seen) / np.bincount(cohorts, users))[cohorts]
    weights = 1 / (1 - chance + WEIGHT_FLOOR)
    observed, expected = np.bincount(groups, weights * seen), np.bincount(groups, weights * chance * users)
    is_treated = np.bincount(groups, treated) > 0
    arms = np.column_stack([~is_treated, is_treated]) * (expected > 0)[:, None].astype(float)
    if (counts := arms.sum(axis=0)).min() < 2:
        return Gap()
    totals = expected @ arms
    levels = observed @ arms / totals
    effect = float(levels[1] - levels[0])
    squares = (observed - expected * (arms @ levels)) ** 2 / np.maximum(1 - expected * (arms @ (1 / totals)), 0.01)
    if squares.sum() <= (ROUNDING * observed.sum()) ** 2:
        # If the arms differ, only one of all the ways to deal the groups into arms parts them so cleanly.
        p_value = 1 / math.comb(int(counts.sum()), int(counts[1])) if abs(effect) > ROUNDING else 0.5
    else:
        # A small arm in which nobody is missing has no variance of its own, so the pooled one is a floor.
        variance = max(squares @ arms @ totals**-2, squares.sum() / totals.prod())
        # Satterthwaite's, with each arm's effective number of groups. An arm that is mostly one group has next to none.
        effective = totals**2 / (expected**2 @ arms)
        freedom = (1 / totals).sum() ** 2 / (totals**-2 / np.maximum(effective - 1, 0.1)).sum()
        p_value = float(stdtr(freedom, -abs(effect) / math.sqrt(variance)))
    return Gap(effect / float(levels.max()), p_value)
