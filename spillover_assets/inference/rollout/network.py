"""Earlier ties as sparse matrices, and what they say of each member."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import Members, Ties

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
        weights = ties.weights.T / np.maximum(ties.weights.max(axis=0, initial=0), np.finfo(float).tiny)[:, None]
        strengths = weights**PERSISTENCE
        between = np.flatnonzero((ties.source < users) & (ties.target < users))
        together = members.unit[ties.source[between]] == members.unit[ties.target[between]]
        inside, across = between[together], between[~together]
        ends = ties.target, ties.source
        self.channels = 2 * len(weights)
        self._total = np.array([self._sums(end, each) for end in ends for each in strengths])
        self._inside = np.array([self._sums(end[inside], each[inside]) for end in ends for each in strengths])
        self._across = [
            csr_array((each[across], (ties.target[across], ties.source[across])), (users, users)) for each in strengths
        ]
        received, sent = (np.array([self._sums(end, each) for each in weights]) for end in ends)
        self.received_from = csr_array(
            (weights[0, between], (ties.target[between], ties.source[between])), (users, users)
        )
        """The first measure of the ties between members, as it was given, with a row for each receiver."""
        self.received: Floats = received[0]
        self.activity: Floats = _relative(sent).mean(axis=0)
        """How much each member sent, as a multiple of the average."""
        sent, received = (np.minimum(each, _caps(each)) for each in (sent, received))
        self.features: Floats = np.vstack([sent, received, np.sqrt(sent)])
        """A row for each measure of a member's degree."""

    def _sums(self, users: np.ndarray, weights: Floats) -> Floats:
        return np.bincount(users, weights, self._users)[: self._users].astype(float)

    def by_channel(self, values: Floats) -> tuple[Floats, Floats]:
        """For each channel and member, the ties' weighted sum of `values`: in other clusters, and in their own."""
        across = [each @ values for each in self._across] + [each.T @ values for each in self._across]
        return np.array(across), self._inside * values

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


def _relative(rows: Floats) -> Floats:
    means = rows.mean(axis=1, keepdims=True)
    return np.asarray(rows / np.where(means > 0, means, 1))


def _caps(rows: Floats) -> Floats:
    caps = np.quantile(rows, _CAPPED_AT, axis=1, keepdims=True)
    return np.where(caps > 0, caps, np.inf)
