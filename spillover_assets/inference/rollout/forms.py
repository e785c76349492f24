"""The forms that an effect may take. A regression scales each to add 1 to the mean outcome at full rollout."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import Traits
from spillover_assets.inference.rollout.sums import Reals


@dataclass(frozen=True)
class Form:
    """A member's spillover is their `sensitivity` times a `dose` of the events received from treated users."""

    wording: str
    """It completes "Spillover ..."."""
    sensitivity: Callable[[Traits], Reals | float]
    dose: Callable[[Reals, Reals], Reals]
    """Takes those events, and their share of all that the member received."""


_ROOM, _LEVEL = attrgetter("room"), attrgetter("level")
FORMS = (
    Form("grows with each event received from a treated user", _ROOM, lambda events, _: events),
    Form("is a lift that grows with the treated share of a user's contact", _LEVEL, lambda _, share: share),
    Form("is an amount that grows with the treated share of a user's contact", lambda _: 1.0, lambda _, share: share),
    Form("comes mostly from the first treated contacts", _LEVEL, lambda _, share: np.sqrt(share)),
    Form("needs most of a user's contacts to be treated", _LEVEL, lambda _, share: share**2),
    Form("is complete with one treated contact", _LEVEL, lambda _, share: np.sign(share)),
)
PRIOR = np.array([0.55, 0.15, 0.05, 0.17, 0.06, 0.02])
PRIOR_IF_YES_OR_NO = np.array([0.15, 0.3, 0.25, 0.18, 0.1, 0.02])
# The direct effect is the same for every user, or in proportion to the user's level or to their ties.
DIRECT_PRIOR = np.array([0.35, 0.6, 0.05])


def write_causes(exposure: Exposure, user: Traits, part: slice, rows: Reals) -> list[float]:
    """Writes what some members have had, in a row for each form of the direct effect and then of spillover.

    Returns what each row's sum would be at full rollout.
    """
    direct = user.counted, user.level * user.counted, exposure.reach.total[part] * user.counted
    treated = exposure.draw.treated[part].astype(rows.dtype)
    for row, sensitivity in zip(rows, direct, strict=False):
        np.multiply(sensitivity, treated, out=row)
    at_launch = [float(sensitivity @ user.counted) for sensitivity in direct]
    for row, form in zip(rows[len(direct) :], FORMS, strict=True):
        sensitivity = form.sensitivity(user) * user.counted
        np.multiply(sensitivity, form.dose(exposure.received[part], exposure.share[part]), out=row)
        at_launch.append(float(sensitivity @ form.dose(exposure.at_launch[part], exposure.reached[part])))
    return at_launch
