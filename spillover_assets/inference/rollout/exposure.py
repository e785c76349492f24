"""Each member's contact with one arm: what it was, what a launch would make it, and the part that is due to chance.

Nothing here sees an outcome, so neither does the choice to withhold a figure.
"""

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csc_array

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.draw import Draw, effective_count
from spillover_assets.inference.rollout.inputs import Contacts, Members
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, WEAK_TIES, LaunchEffect

FEWEST_CLUSTERS = 6
FEWEST_SENDING_CLUSTERS = 8
LEAST_CORRELATION, LEAST_Z = 0.3, 2.0
# Untreated users' contact is scaled up by at most this. Beyond it, there is too little to show where more would go.
MOST_SCALING = 2.0
# A learnt mix of channels is pulled toward the usual one, in which a tie counts a fifth as much backward.
_BACKWARD, _USUAL_WEIGHT = 0.2, 0.5
_HEAVY_SENDER = 3.0


class Exposure:
    """Contact during the experiment is itself an outcome, so only the arms of earlier ties serve as the instrument."""

    def __init__(self, members: Members, network: Network, contacts: Contacts | None, arm: int, days: int) -> None:
        self.draw = draw = Draw(members, arm, days)
        self._shock = draw.shock * draw.time
        if contacts is None:
            self.received: Floats = draw.time * (network.received_from @ (draw.treated * draw.time))
            self.at_launch: Floats = draw.time * network.received
            self.reach = network.reach(np.eye(network.channels)[0])
        else:
            self.received = contacts.received[:, arm].astype(float)
            self.at_launch = _at_launch(members, network, contacts, draw, arm)
            self.reach = network.reach(self._learn_mix(network))
        one_contact = self.received[self.received > 0].min(initial=np.inf)
        whole = np.maximum(self.at_launch, one_contact)
        self.share: Floats = self.received / whole
        """The share of each member's contact that came from the arm."""
        self.reached: Floats = self.at_launch / whole
        """That share at full rollout: 0 for a member whom nobody contacts, and 1 for most others."""
        across = self.reach.across
        weights, units = across.data * (draw.time * draw.compared)[across.indices], draw.unit[across.indices]
        self._ties_of_units = csc_array((weights, units, across.indptr), (draw.units, len(draw.unit)))
        self.by_chance: Floats = self.reach.across @ self._shock
        """How much more of the member's ties in other clusters was treated than on average."""
        self.foreseen: Floats = self.by_chance + self.reach.inside * self._shock
        """The same for all of the member's ties."""

    def _learn_mix(self, network: Network) -> Floats:
        """How much each channel counts: the mix whose arms best predict the contact that came from the arm."""
        scales = network.scales()
        usual = np.repeat([1, _BACKWARD], network.channels // 2) / scales
        degree = network.degrees(usual)
        degree /= degree.mean() or 1
        weight = self.draw.compared / (degree + 0.5)
        causes = np.vstack([network.by_channel(self._shock), self._shock * degree])
        causes[:-1] /= scales[:, None]
        causes *= weight
        surplus = self._surplus(self.received, self.at_launch) * weight
        products = causes @ causes.T
        root = np.linalg.cholesky(products + np.eye(len(causes)) * (1e-3 * products.diagonal().mean() or 1))
        learnt = nnls(root.T, np.linalg.solve(root, causes @ surplus))[0][:-1]
        return np.asarray(learnt / scales / (learnt.sum() or 1) + _USUAL_WEIGHT * usual / (usual @ scales))

    def _surplus(self, part: Floats, whole: Floats) -> Floats:
        compared = self.draw.compared
        return np.asarray(part - whole * (part @ compared) / (whole @ compared or 1))

    def by_sending_unit(self, values: Floats) -> Floats:
        """For each unit, the sum of `values` over the members of other units that its ties reach."""
        return np.asarray(self._ties_of_units @ values)

    def _along_all_ties(self, values: Floats) -> Floats:
        return self.by_sending_unit(values) + self.draw.by_unit(values * self.reach.inside * self.draw.time)

    def why_withheld(self) -> LaunchEffect | None:
        """The reason that no metric gets a figure, if there is one."""
        draw, reach = self.draw, self.reach
        if (clusters := draw.fewest_clusters(draw.compared)) < FEWEST_CLUSTERS:
            note = f"One arm has only {clusters:.1f} effective clusters, and {FEWEST_CLUSTERS} are needed."
            return LaunchEffect(TOO_FEW_CLUSTERS, note)
        if not reach.total[draw.compared].any():
            return LaunchEffect(WEAK_TIES, "The users have no ties from before the experiment.")
        if not self.received[draw.compared].any():
            return LaunchEffect(WEAK_TIES, "Nobody in the two arms has received anything from a treated user.")
        weight = draw.compared / (reach.total + 0.2)
        foreseen, surplus = weight * self.foreseen, draw.compared * self._surplus(self.share, self.reached)
        correlation = foreseen @ surplus / (np.linalg.norm(foreseen) * np.linalg.norm(surplus) or np.inf)
        errors = draw.errors(self._along_all_ties(weight * surplus))
        if correlation < LEAST_CORRELATION or foreseen @ surplus < LEAST_Z * np.linalg.norm(errors):
            why = f"{LEAST_CORRELATION} is needed" if correlation < LEAST_CORRELATION else "that may be chance"
            return LaunchEffect(
                WEAK_TIES,
                "Earlier ties say too little of who then met whom: the exposure that they predict has a correlation "
                f"of {correlation:.2f} with the real one, and {why}.",
            )
        if (senders := effective_count(self._along_all_ties(weight))) < FEWEST_SENDING_CLUSTERS:
            note = f"Most ties start from {senders:.1f} effective clusters, and {FEWEST_SENDING_CLUSTERS} are needed."
            return LaunchEffect(TOO_FEW_CLUSTERS, note)
        return None


def _at_launch(members: Members, network: Network, contacts: Contacts, draw: Draw, arm: int) -> Floats:
    """The contact that each member would receive if everyone sent as much as the arm's users do."""
    # Very heavy senders count less, or the arm that happens to have them would seem to send more.
    weight = (draw.time > 0) / (network.activity + _HEAVY_SENDER)
    arms, expected = contacts.received.shape[1], draw.time * (network.activity + 0.1)
    sent, usual = (np.bincount(members.arm, weight * each, arms) for each in (contacts.sent, expected))
    rates = np.divide(sent, usual, out=np.zeros(arms), where=usual > 0)
    scaling = np.divide(rates[arm], rates, out=np.full(arms, np.inf), where=rates > 0)
    scaling[arm] = 1
    seen: Floats = contacts.received @ np.minimum(scaling, MOST_SCALING)
    if scaling[0] <= MOST_SCALING:
        return seen
    treated_ties = network.received_from @ (draw.treated * draw.time)
    per_tie = contacts.received[:, arm].sum() / (draw.time @ treated_ties or np.inf)
    unseen = (1 - MOST_SCALING / scaling[0]) * per_tie * draw.time * (network.received - treated_ties)
    return np.asarray(seen + np.maximum(unseen, 0))
