"""What follows from the earlier ties and the draw alone. It holds from day to day until a ramp adds users."""

from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.sums import Reals, blocks, dot

# A learnt mix of channels is pulled toward the usual one, in which a tie counts a fifth as much backward.
_BACKWARD, _USUAL_WEIGHT = 0.2, 0.5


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
    def _causes(self) -> tuple[Reals, Reals, Floats]:
        """Each channel's weighted shock and then the member's own; the weight; and the root of their products."""
        network, degree = self.network, self.network.reach(self._usual).total
        weight, scales = self.draw.compared / (degree + 0.5), self._scales.astype(degree.dtype)[:, None]
        causes = np.empty((network.channels + 1, len(degree)), degree.dtype)
        for part in blocks(len(degree)):
            causes[:-1, part] = (self.across[:, part] + network.inside[:, part] * self.shock[part]) / scales
            causes[-1, part] = self.shock[part] * degree[part]
            causes[:, part] *= weight[part]
        products = dot(causes, causes)
        ridge = np.eye(len(causes)) * (1e-3 * products.diagonal().mean() or 1)
        return causes, weight, np.linalg.cholesky(products + ridge)

    def learn_mix(self, surplus: Reals) -> Floats:
        """How much each channel counts: the mix whose arms best predict the `surplus` of contact from the arm."""
        causes, weight, root = self._causes
        learnt = nnls(root.T, np.linalg.solve(root, dot(causes, surplus * weight)))[0][:-1]
        usual = _USUAL_WEIGHT * self._usual / (self._usual @ self._scales)
        return np.asarray(learnt / self._scales / (learnt.sum() or 1) + usual)
