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
    """Takes those events, and their share of all that the member received. None are a dose of 0."""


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


def _direct(exposure: Exposure, user: Traits, part: slice) -> tuple[Reals | float, ...]:
    return 1.0, user.level, exposure.reach.total[part]


def causes_now(exposure: Exposure, user: Traits, part: slice) -> Reals:
    """What some members have had, in a row for each form of the direct effect and then of spillover."""
    treated, rows = user.counted * exposure.draw.treated[part], len(DIRECT_PRIOR)
    events, share = user.counted * exposure.received[part], user.counted * exposure.share[part]
    causes = np.empty((rows + len(FORMS), len(treated)), treated.dtype)
    for row, sensitivity in zip(causes[:rows], _direct(exposure, user, part), strict=True):
        np.multiply(sensitivity, treated, out=row)
    for row, form in zip(causes[rows:], FORMS, strict=True):
        np.multiply(form.sensitivity(user), form.dose(events, share), out=row)
    return causes


def causes_at_launch(exposure: Exposure, user: Traits, part: slice) -> list[float]:
    """What the sum of each of those rows would be at full rollout."""
    launched = exposure.at_launch[part], exposure.reached[part]
    rows = *_direct(exposure, user, part), *(form.sensitivity(user) * form.dose(*launched) for form in FORMS)
    return [float(user.counted @ row if np.ndim(row) else user.counted.sum() * row) for row in rows]
