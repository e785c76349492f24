"""What the estimate of the effect at full rollout is made from.

The members of the experiment are numbered from 0. Anyone else who has a tie gets a higher number, and is untreated.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats

Integers = NDArray[np.integer]

# How often a tie's weight falls by a factor of e over the whole span of the ties.
DECAYS = (0, 4, 16)
_NEWEST = 1000
MANY_MEMBERS = 200_000
ENDS = ("source", "target")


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

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty((0, 1)))


class Flows(NamedTuple):
    """Some events of the experiment's days. An end is -1 if that user was not in an arm at the time."""

    source: Integers
    target: Integers
    amount: NDArray[Any]


@dataclass(frozen=True)
class Contacts:
    """Each member's contact with other users, from the member's entry on."""

    received: NDArray[Any]
    """A column for each arm of the sender. Column 0 also has senders who were not in the experiment at the time."""
    sent: NDArray[Any]

    @classmethod
    def none(cls, people: int, arms: int, kind: type[np.number]) -> Self:
        """Returns no contact yet. The last row takes that of users who are not in an arm."""
        return cls(np.zeros((people + 1, arms), kind), np.zeros(people + 1, kind))

    def add(self, flows: Flows, arm: Integers) -> None:
        """Adds some events. `arm` is each person's, followed by a 0 for those in none."""
        cells = flows.target * np.int64(self.received.shape[1]) + arm.take(flows.source)
        amount = flows.amount.astype(self.sent.dtype, copy=False)
        np.add.at(self.received.reshape(-1), cells, amount)
        np.add.at(self.sent, flows.source, amount)

    def of_first(self, members: int) -> Self:
        return replace(self, received=self.received[:members], sent=self.sent[:members])


@dataclass(frozen=True)
class Events:
    """The events that a metric adds up, for each person in an arm: the members, and then any newcomers."""

    unit: Integers
    """Each person's unit, followed by one for the users who are in no arm."""
    arm: Integers
    """Each person's arm, followed by a 0."""
    by_end: tuple[csr_array, ...]
    """What each person sent, and what they received, with a column for the unit at the other end."""

    @classmethod
    def none(cls, unit: Integers, arm: Integers) -> Self:
        units = int(unit.max()) + 1
        empty = csr_array((len(unit), units + 1))
        return cls(np.append(unit, units).astype(np.int32), np.append(arm, 0), (empty, empty))

    def plus(self, batches: Iterable[Flows]) -> Self:
        if not (batches := list(batches)):
            return self
        source, target, amount = (np.concatenate(each) for each in zip(*batches, strict=True))
        by_end = []
        for so_far, own, other in zip(self.by_end, (source, target), (target, source), strict=True):
            is_in = own >= 0
            cells = own[is_in], self.unit.take(other[is_in])
            by_end.append(so_far + csr_array((amount[is_in], cells), so_far.shape, float))
        return replace(self, by_end=tuple(by_end))

    def among(self, is_kept: NDArray[np.bool_]) -> Self:
        """Returns the events of some of the people. The others must have had none."""
        if is_kept.all():
            return self
        kept, by_end = np.append(is_kept, True), tuple(matrix[is_kept] for matrix in self.by_end)
        return replace(self, unit=self.unit[kept], arm=self.arm[kept], by_end=by_end)

    @cached_property
    def totals(self) -> Floats:
        """What each person sent, above what they received."""
        return np.array([matrix @ np.ones(matrix.shape[1]) for matrix in self.by_end])

    @cached_property
    def inside(self) -> Floats:
        """The part of `totals` that is with users of the person's own unit."""
        return np.array([matrix[np.arange(matrix.shape[0]), self.unit[:-1]] for matrix in self.by_end])

    def with_others(self, end: int, weights: NDArray[Any]) -> Floats:
        """Returns each person's events with users of other units, weighted by those users. `weights` is as `arm`."""
        by_unit = np.zeros(self.by_end[end].shape[1])
        by_unit[self.unit] = weights
        return np.asarray(self.by_end[end] @ by_unit - self.inside[end] * weights[:-1])


def precision_for(members: int) -> type[np.floating]:
    """Returns the type that each member's figures are held in: single precision if there are many."""
    return np.float32 if members > MANY_MEMBERS else np.float64


def recency(age: Floats, span: float) -> Floats:
    """Returns the weights of events of these ages in a history of length `span`, in a column for each of `DECAYS`.

    The weights are whole numbers, so that their sum does not depend on the order of the events.
    """
    return np.round(_NEWEST * np.exp(-np.outer(age / span, DECAYS)))
