"""Sums the ties from before the experiment into what the estimate needs to know of each member."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from spillover_assets.helpers.compiled import mapped
from spillover_assets.helpers.sorting import grouped
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import Integers, Members, Ties, precision_for
from spillover_assets.inference.rollout.sums import Reals, add_by, blocks, combined, sums_by

# A pair with ten times the earlier contact has about six times the later contact.
PERSISTENCE = 0.8
_CAPPED_AT = 0.99


class Directed(NamedTuple):
    """Some ties, taken in one direction."""

    receiver: Integers
    sender: Integers
    strengths: Reals
    """A row for each measure."""


@dataclass(frozen=True)
class Reach:
    """The contact that each member is expected to receive, as a multiple of the average member's."""

    total: Reals
    inside: Reals
    """The part that comes from the member's own cluster."""
    mix: Floats
    """What each channel counts for in it."""


@dataclass(frozen=True)
class Network:
    """The members' earlier ties.

    A tie has several *measures*, such as its recent and its older events. Each measure counts once in each direction,
    since people write back, and each of those is a *channel*. A tie's *strength* is its measure ** `PERSISTENCE`.
    """

    total: Reals
    """For each channel and member, the strength of all their ties."""
    inside: Reals
    """For each channel and member, the strength of their ties inside their own cluster."""
    features: Reals
    """Predictors of an outcome. Each measure has three rows: what a member sent, received, and the root of sent."""
    received: Reals
    """The first measure of what each received, without the cap that the features have."""
    activity: Reals
    """How much each member sent, as a multiple of the average."""
    neighbours: Integers
    """How many members of other clusters each has a tie with, in either direction."""
    given: Directed
    """The ties from a treatment arm to any member, with their first measure as it was given."""
    forward: Directed
    """The ties between members of different clusters, in the order of their receivers."""
    backward: Directed

    @classmethod
    def of(cls, members: Members, ties: Ties) -> Self:
        users, measures = len(members.arm), ties.weights.shape[1]
        sorter = _Sorter(members, ties)
        total, inside = np.empty((2, 2 * measures, users), sorter.real)
        features = np.empty((3 * measures, users), sorter.real)
        sent, received, roots = np.split(features, 3)
        rows = zip((received, sent), np.split(total, 2), np.split(inside, 2), strict=True)
        forward, backward = mapped(lambda each: sorter.one_way(*each), enumerate(rows), len(ties.source))
        means, uncapped = sent.mean(axis=1, dtype=float), received[0].copy()
        activity = combined(1 / measures / np.where(means > 0, means, 1), sent)
        mapped(_cap, [*sent, *received], users)
        np.sqrt(sent, out=roots)
        neighbours = np.diff((_pattern(forward, users) + _pattern(backward, users)).indptr).astype(np.int32)
        return cls(
            total, inside, features, uncapped, activity, neighbours, sorter.as_given(members.arm), forward, backward
        )

    def arrays(self) -> dict[str, Reals]:
        found: dict[str, Reals] = {}
        for name in (field.name for field in fields(self)):
            parts = value._asdict() if isinstance(value := getattr(self, name), Directed) else {"": value}
            found |= {f"{name} {part}".strip(): array for part, array in parts.items()}
        return found

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Rebuilds a network from what `arrays` returned."""

        def value(name: str) -> Any:
            return (
                arrays[name] if name in arrays else Directed(*(arrays[f"{name} {each}"] for each in Directed._fields))
            )

        return cls(*(value(field.name) for field in fields(cls)))

    @property
    def channels(self) -> int:
        return len(self.total)

    @property
    def across(self) -> tuple[Directed, Directed]:
        return self.forward, self.backward

    @cached_property
    def _means(self) -> Floats:
        return np.asarray(self.total.mean(axis=1, dtype=float))

    def received_from(self, values: Reals) -> Reals:
        """Returns, for each member, the sum over their treated senders of `values` times the tie's first measure."""
        (target, source, weights), real = self.given, self.total.dtype
        return sums_by(target, len(values), values.astype(real), weights[0], source).astype(real)

    def across_by_channel(self, values: Reals) -> Reals:
        """Returns, by channel and member, the sum of `values` times strength over their ties in other clusters."""
        sums = np.empty_like(self.total)
        for rows, (receiver, sender, strengths) in zip(np.split(sums, 2), self.across, strict=True):
            rows[:] = sums_by(receiver, len(values), strengths, values.take(sender))
        return sums

    def scales(self) -> Floats:
        """Returns each channel's mean strength per member, or 1 for a channel with no tie."""
        return np.where(self._means > 0, self._means, 1.0)

    def reach(self, mix: Floats) -> Reach:
        """Returns the contact that each member can expect, if the channels are weighted by `mix`."""
        mix = mix / (mix @ self._means or 1)
        return Reach(combined(mix, self.total), combined(mix, self.inside), mix)


class _Sorter:
    """Sorts the ties into those inside and across clusters, a block at a time since they may fill the memory."""

    def __init__(self, members: Members, ties: Ties) -> None:
        self._users, self._ties, self.real = len(members.arm), ties, precision_for(len(members.arm))
        self._ends = [
            (np.minimum(end, self._users) if end.max(initial=0) > self._users else end).astype(np.int32, copy=False)
            for end in (ties.target, ties.source)
        ]
        self._largest = np.array([[column.max(initial=0) or 1] for column in ties.weights.T])
        self._parts = list(blocks(len(ties.source) or 1))
        self._inside, self._crosses = np.empty((2, len(ties.source)), bool)
        unit = np.append(members.unit, -1).astype(np.int32)

        def classify(part: slice) -> Reals:
            one, other = (unit.take(end[part]) for end in self._ends)
            between = np.minimum(one, other) >= 0
            self._inside[part], self._crosses[part] = between & (one == other), between & (one != other)
            return (self._weights(part).compress(self._crosses[part], axis=1) ** PERSISTENCE).T

        self._crossing = np.ascontiguousarray(np.concatenate(mapped(classify, self._parts, len(ties.source))))

    def _weights(self, part: slice) -> Reals:
        return np.asarray(self._ties.weights.T[:, part] / self._largest, self.real, order="C")

    def as_given(self, arm: Integers) -> Directed:
        target, source = self._ends
        chosen = np.append(arm > 0, False).take(source) & (target < self._users)
        weights = (self._ties.weights[:, 0][chosen] / self._largest[0]).astype(self.real, copy=False)
        return Directed(target[chosen], source[chosen], weights[None])

    def one_way(self, direction: int, into: tuple[Reals, Reals, Reals]) -> Directed:
        """Writes each member's sums of weight, of strength and of strength inside. Returns the ties that cross."""
        receiver, sender = self._ends[direction], self._ends[1 - direction]
        sums = np.zeros((self._users + 1, 3 * len(self._largest)), self.real)
        for part in self._parts:
            strengths = (weights := self._weights(part)) ** PERSISTENCE
            add_by(sums, receiver[part], np.vstack([weights, strengths, strengths * self._inside[part]]))
        for part in blocks(self._users):
            for rows, found in zip(into, np.split(sums[:-1][part].T, 3), strict=True):
                rows[:, part] = found
        del sums
        receiver, sender = receiver[self._crosses], sender[self._crosses]
        order, _ = grouped(receiver, self._users)
        strengths = np.empty((len(self._largest), len(order)), self.real)
        for part in blocks(len(order)):
            strengths[:, part] = self._crossing.take(order[part], axis=0).T
        return Directed(receiver.take(order), sender.take(order), strengths)


def _pattern(ties: Directed, users: int) -> csr_array:
    bounds = np.r_[0, np.bincount(ties.receiver, minlength=users).cumsum()]
    return csr_array((np.ones(len(ties.sender), bool), ties.sender, bounds.astype(np.int32)), (users, users))


def _cap(degrees: Reals) -> None:
    if (cap := np.quantile(degrees, _CAPPED_AT)) > 0:
        np.minimum(degrees, cap, out=degrees)
