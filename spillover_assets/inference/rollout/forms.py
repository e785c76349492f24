"""The forms that an effect may take. Each is scaled to add 1 to the mean outcome at full rollout."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import Predictor


@dataclass(frozen=True)
class Form:
    wording: str
    """It completes "Spillover ..."."""
    effect: Callable[[Floats, Floats, Predictor], Floats]
    """Each member's spillover, from the contact that they received from treated users and its share of all."""


FORMS = (
    Form("grows with each event received from a treated user", lambda events, _, user: user.room * events),
    Form("is a lift that grows with the treated share of a user's contact", lambda _, share, user: user.level * share),
    Form("is an amount that grows with the treated share of a user's contact", lambda _, share, user: share),
    Form("comes mostly from the first treated contacts", lambda _, share, user: user.level * np.sqrt(share)),
    Form("needs most of a user's contacts to be treated", lambda _, share, user: user.level * share**2),
)
PRIOR = np.array([0.55, 0.15, 0.05, 0.18, 0.07])
PRIOR_IF_YES_OR_NO = np.array([0.15, 0.3, 0.25, 0.2, 0.1])
# The direct effect is the same for every user, or in proportion to the user's level or to their ties.
DIRECT_PRIOR = np.array([0.35, 0.6, 0.05])


def causes(exposure: Exposure, user: Predictor) -> Floats:
    """A row for each form of the direct effect and then of spillover, with its value for each member."""
    direct = [(exposure.draw.treated * each, each) for each in (user.counted, user.level, exposure.reach.total)]
    observed, launched = (exposure.received, exposure.share), (exposure.at_launch, exposure.reached)
    spillover = [(form.effect(*observed, user), form.effect(*launched, user)) for form in FORMS]
    shares = user.counted / user.counted.sum()
    return np.array([now / (shares @ at_launch or 1) for now, at_launch in direct + spillover])
