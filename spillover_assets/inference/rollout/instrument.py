"""The instrument for exposure: how much more of each member's ties was treated than on average.

It follows from the earlier ties and the draw alone, so it holds from day to day until a ramp adds users.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.inputs import Integers
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.sums import Reals, blocks, dot

# A learnt mix of channels is pulled toward the usual one, in which a tie counts a fifth as much backward.
_BACKWARD, _USUAL_WEIGHT = 0.2, 0.5
MOST_TIES = 4_000_000
"""The effect on third people is measured on this many ties at most, which bounds its time and memory."""


class Instrument:
    def __init__(self, network: Network, draw: Draw) -> None:
        self.network, self.draw = network, draw
        self.shock: Reals = draw.shock * draw.time
        self.across = network.across_by_channel(self.shock)
        """For each channel, how much more of each member's ties in other clusters was treated than on average."""
        drawn = draw.time * draw.compared
        self.senders = [(draw.unit.take(ties.sender), drawn.take(ties.sender)) for ties in network.across]
        """For each direction's ties, the sender's unit, and how much their arm counts."""
        self._scales = network.scales()
        self._usual = np.repeat([1, _BACKWARD], network.channels // 2) / self._scales

    @cached_property
    def cells(self) -> tuple[Integers, Integers, list[tuple[Integers, Integers]]]:
        """Each distinct member and unit that a tie joins, and for each direction those ties with their places.

        Beyond `MOST_TIES`, it has the ties of every so many members.
        """
        across, units = self.network.across, self.draw.units
        step = 1 + sum(len(ties.receiver) for ties in across) // MOST_TIES
        chosen = [np.flatnonzero(ties.receiver % step == 0).astype(np.int32) for ties in across]
        keys = [
            ties.receiver.take(some) * np.int64(units) + unit.take(some)
            for ties, (unit, _), some in zip(across, self.senders, chosen, strict=True)
        ]
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        member, unit = (each.astype(np.int32) for each in np.divmod(distinct, units))
        return member, unit, list(zip(chosen, np.split(places.astype(np.int32), [len(keys[0])]), strict=True))

    @cached_property
    def _fit(self) -> tuple[Reals, Reals, Floats]:
        """The part of `learn_mix`'s regression that is the same every day.

        That is each member's degree under the usual mix, their weight, and the Cholesky factor of the regressors'
        products. The regressors are each channel's shock, and the member's own shock times their degree.
        """
        network, degree = self.network, self.network.reach(self._usual).total
        weight, products = self.draw.compared / (degree + 0.5), np.zeros((network.channels + 1,) * 2)
        scales = self._scales.astype(degree.dtype)[:, None]
        for part in blocks(len(degree)):
            by_channel = (self.across[:, part] + network.inside[:, part] * self.shock[part]) / scales
            causes = np.vstack([by_channel, self.shock[part] * degree[part]]) * weight[part]
            products += causes @ causes.T
        ridge = np.eye(len(products)) * (1e-3 * products.diagonal().mean() or 1)
        return degree, weight, np.asarray(np.linalg.cholesky(products + ridge), float)

    def learn_mix(self, surplus: Reals) -> Floats:
        """Returns the weights of the channels whose shocks best predict each member's `surplus` of treated contact."""
        degree, weight, root = self._fit
        weighted = surplus * weight * weight
        own = weighted * self.shock
        by_channel = (dot(self.across, weighted) + dot(self.network.inside, own)) / self._scales
        learnt = nnls(root.T, np.linalg.solve(root, np.append(by_channel, dot(degree, own))))[0][:-1]
        usual = _USUAL_WEIGHT * self._usual / (self._usual @ self._scales)
        return np.asarray(learnt / self._scales / (learnt.sum() or 1) + usual)
