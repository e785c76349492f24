"""The forms that an effect may take. A regression scales each to add 1 to the mean outcome at full rollout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spillover_assets.helpers.compiled import inlined, kernel
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.outcome import Traits
from spillover_assets.inference.rollout.sums import Reals

# Each completes "Spillover ...". `_causes` has their formulas, in this order.
FORMS = (
    "grows with each event received from a treated user",
    "is a lift that grows with the treated share of a user's contact",
    "is an amount that grows with the treated share of a user's contact",
    "comes mostly from the first treated contacts",
    "is complete with one treated contact",
)
PRIOR = np.array([0.57, 0.19, 0.05, 0.17, 0.02])
PRIOR_IF_YES_OR_NO = np.array([0.15, 0.38, 0.27, 0.18, 0.02])
# The direct effect is the same for every user, or in proportion to the user's level or to their ties.
DIRECT_PRIOR = np.array([0.35, 0.6, 0.05])


class Doses(NamedTuple):
    """What some members have had of an arm, or would have at full rollout."""

    treated: Reals
    ties: Reals
    events: Reals
    """Those received from treated users."""
    share: Reals
    """Their share of all that the member received."""


@inlined
def _causes(doses: Doses, user: Traits, member: int) -> Sequence[float]:
    """Returns one member's regressors: one for each form of the direct effect, then one for each of `FORMS`."""
    counted, level = np.float64(user.counted[member]), user.level[member]
    treated, share = counted * doses.treated[member], counted * doses.share[member]
    return (
        treated,
        treated * level,
        treated * doses.ties[member],
        counted * user.room[member] * doses.events[member],
        level * share,
        share,
        level * np.sqrt(share),
        np.float64(level * (share > 0)),
    )


@kernel
def write_causes(doses: Doses, user: Traits, rows: Reals) -> None:
    """Writes the members' regressors into `rows`, which has a row for each form."""
    for member in range(rows.shape[1]):
        causes = _causes(doses, user, member)
        for form in range(len(causes)):
            rows[form, member] = causes[form]


@kernel
def write_effects(doses: Doses, user: Traits, slopes: Floats, effects: Reals) -> None:
    """Writes each member's sum of the causes times their slopes."""
    for member in range(len(effects)):
        causes, effect = _causes(doses, user, member), 0.0
        for form in range(len(causes)):
            effect += slopes[form] * causes[form]
        effects[member] = effect
