"""The forms that an effect may take. Each is scaled to add 1 to the mean outcome at full rollout."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import Predictor


@dataclass(frozen=True)
class Form:
    """A member's spillover is their `sensitivity` times a `dose` of the events received from treated users."""

    wording: str
    """It completes "Spillover ..."."""
    sensitivity: Callable[[Predictor], Floats | float]
    dose: Callable[[Floats, Floats], Floats]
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


class Doses:
    """What the members have had under each form, and what they would have at full rollout."""

    def __init__(self, exposure: Exposure) -> None:
        treated, everyone = exposure.draw.treated.astype(float), np.ones(len(exposure.share))
        observed, launched = (exposure.received, exposure.share), (exposure.at_launch, exposure.reached)
        self._ties = exposure.reach.total
        self._doses = [(treated, everyone)] * len(DIRECT_PRIOR)
        self._doses += [(form.dose(*observed), form.dose(*launched)) for form in FORMS]

    def causes(self, user: Predictor) -> Floats:
        """A row for each form of the direct effect and then of spillover, with its value for each member."""
        sensitivities = 1.0, user.level, self._ties, *(form.sensitivity(user) for form in FORMS)
        rows = np.empty((len(self._doses), len(user.level)))
        for row, sensitivity, (now, at_launch) in zip(rows, sensitivities, self._doses, strict=True):
            np.multiply(sensitivity, user.counted, out=row)
            row *= user.users / (row @ at_launch or 1)
            row *= now
        return rows
