"""What the estimate of the effect at full rollout is made from.

The members of the experiment are numbered from 0. Anyone else who has a tie gets a higher number, and is untreated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats

Integers = NDArray[np.integer]

# How often a tie's weight falls by a factor of e over the whole span of the ties.
DECAYS = (0, 4, 16)
_NEWEST = 1000
MANY_MEMBERS = 200_000


@dataclass(frozen=True)
class Members:
    """The users who are in an arm, of either design."""

    unit: Integers
    """What was randomised, numbered from 0: a cluster, or in a design by user the user."""
    arm: Integers
    """0 is control."""
    stratum: Integers
    """Units of one stratum had the same chance of each arm, such as those of one design and one step of a ramp."""
    entry: Integers
    """The days from the experiment's start until the user was in it."""


@dataclass(frozen=True)
class Ties:
    """Contact before the experiment, with a row for each ordered pair of different users."""

    source: Integers
    target: Integers
    weights: Floats
    """A column for each measure of a tie, such as the sums of `recency` over its events."""


@dataclass(frozen=True)
class Contacts:
    """Each member's contact with other users, from the member's entry on."""

    received: NDArray[Any]
    """A column for each arm of the sender. Column 0 also has senders who were not in the experiment at the time."""
    sent: NDArray[Any]


def precision_for(members: int) -> type[np.floating]:
    """Returns the type that each member's figures are held in: single precision if there are many."""
    return np.float32 if members > MANY_MEMBERS else np.float64


def recency(age: Floats, span: float) -> Floats:
    """Returns the weights of events of these ages in a history of length `span`, in a column for each of `DECAYS`.

    The weights are whole numbers, so that their sum does not depend on the order of the events.
    """
    return np.round(_NEWEST * np.exp(-np.outer(age / span, DECAYS)))
