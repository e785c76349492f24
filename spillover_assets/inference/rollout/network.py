"""Earlier ties as sparse matrices, and what they say of each member."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import Integers, Members, Ties

# A pair with ten times the earlier contact has about six times the later contact.
PERSISTENCE = 0.8
_CAPPED_AT = 0.99


@dataclass(frozen=True)
class Reach:
    """The contact that each member is expected to receive, as a multiple of the average member's."""

    total: Floats
    inside: Floats
    """The part that comes from the member's own cluster."""
    across: csr_array
    """The part that comes from each member of another cluster, with a row for each receiver."""


class Network:
    """Each measure of a tie counts once in each direction, since people write back. Those are its `channels`."""

    def __init__(self, members: Members, ties: Ties) -> None:
        self._users = users = len(members.arm)
        measures = ties.weights.shape[1]
        self.channels = 2 * measures
        between = (ties.source < users) & (ties.target < users)
        inside = between & (members.unit.take(ties.source, mode="clip") == members.unit.take(ties.target, mode="clip"))
        across = _positions(ties, between & ~inside, users)
        self._total, self._inside = np.empty((2, 2 * measures, users))
        self._across: list[csr_array] = []
        self.features: Floats = np.empty((3 * measures, users))
        """A row for each measure of what a member sent, of what they received, and the root of the first."""
        for number, given in enumerate(ties.weights.T):  # one at a time, since the ties may fill much of the memory
            weights = given / (given.max(initial=0) or 1)
            strengths = weights**PERSISTENCE
            for row, end in (number, ties.target), (measures + number, ties.source):
                self._total[row], self._inside[row] = self._sums(end, strengths), self._sums(end, strengths * inside)
            self._across.append(_filled(across, strengths))
            self.features[number : 2 * measures : measures] = [
                self._sums(end, weights) for end in (ties.source, ties.target)
            ]
            if number == 0:
                self.received_from = _filled(_positions(ties, between, users), weights)
                """The first measure of the ties between members, as it was given, with a row for each receiver."""
        self.received: Floats = self.features[measures].copy()
        self.activity: Floats = _relative(self.features[:measures]).mean(axis=0)
        """How much each member sent, as a multiple of the average."""
        degrees = self.features[: 2 * measures]
        np.minimum(degrees, _caps(degrees), out=degrees)
        np.sqrt(degrees[:measures], out=self.features[2 * measures :])

    def _sums(self, users: Integers, weights: Floats) -> Floats:
        return np.bincount(users, weights, self._users)[: self._users].astype(float)

    def by_channel(self, values: Floats) -> Floats:
        """For each channel and member, the weighted sum over their ties of `values`, which is constant in a cluster."""
        sums = self._inside * values
        for row, matrix in zip(sums, [*self._across, *(each.T for each in self._across)], strict=True):
            row += matrix @ values
        return np.asarray(sums)

    def scales(self) -> Floats:
        """Each channel's mean degree, or 1 for one with no tie."""
        means: Floats = self._total.mean(axis=1)
        return np.where(means > 0, means, 1.0)

    def degrees(self, mix: Floats) -> Floats:
        return np.asarray(mix @ self._total)

    def reach(self, mix: Floats) -> Reach:
        """The contact to expect if each channel counts by `mix`."""
        mix = mix / (self.degrees(mix).mean() or 1)
        forward, backward = (self._mixed(half) for half in np.split(mix, 2))
        return Reach(self.degrees(mix), mix @ self._inside, csr_array(forward + backward.T))

    def _mixed(self, mix: Floats) -> csr_array:
        first = self._across[0]
        data = sum(share * each.data for share, each in zip(mix, self._across, strict=True))
        return csr_array((data, first.indices, first.indptr), first.shape)


def _positions(ties: Ties, chosen: NDArray[np.bool_], users: int) -> csr_array:
    """A matrix with a row for each receiver, which holds each chosen tie's position among all."""
    ends = tuple(end[chosen].astype(np.int32) for end in (ties.target, ties.source))
    return csr_array((np.flatnonzero(chosen), ends), (users, users))


def _filled(positions: csr_array, values: Floats) -> csr_array:
    return csr_array((values[positions.data], positions.indices, positions.indptr), positions.shape)


def _relative(rows: Floats) -> Floats:
    means = rows.mean(axis=1, keepdims=True)
    return np.asarray(rows / np.where(means > 0, means, 1))


def _caps(rows: Floats) -> Floats:
    caps = np.quantile(rows, _CAPPED_AT, axis=1, keepdims=True)
    return np.where(caps > 0, caps, np.inf)
