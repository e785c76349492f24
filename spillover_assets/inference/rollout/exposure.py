"""Each member's contact with one arm: what it was, what a launch would make it, and the part that is due to chance.

Nothing here sees an outcome, so neither does the choice to withhold a figure.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.draw import Draw, effective_count
from spillover_assets.inference.rollout.inputs import Contacts, Integers, Members
from spillover_assets.inference.rollout.instrument import Instrument
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, WEAK_TIES, LaunchEffect
from spillover_assets.inference.rollout.sums import Reals, add_by, combined, dot, sums_by

FEWEST_SENDING_CLUSTERS = 8
LEAST_CORRELATION, LEAST_Z = 0.3, 2.0
# Untreated users' contact is scaled up by at most this. Beyond it, there is too little to show where more would go.
MOST_SCALING = 2.0
_HEAVY_SENDER = 3.0


class TiesByUnit(NamedTuple):
    """Each member's earlier ties with each other unit of the two arms."""

    member: Integers
    unit: Integers
    directions: list[tuple[Reals, Reals]]
    """For the contact that members expect to receive, and then to send: each tie's part, and each member's total."""


class Exposure:
    """Each member's exposure to one arm, on one day.

    Contact during the experiment is itself an outcome, so only the arms of earlier ties serve as the instrument.
    """

    def __init__(self, members: Members, instrument: Instrument, contacts: Contacts | None, arm: int) -> None:
        self._instrument = instrument
        self.draw = draw = instrument.draw
        network = instrument.network
        self._compared = draw.compared.astype(draw.time.dtype)
        if contacts is None:
            self.received: Reals = draw.time * network.received_from(draw.treated * draw.time)
            self.at_launch: Reals = draw.time * network.received
            self.reach, forward = network.reach(np.eye(network.channels)[0]), network.forward
            reached = forward.receiver[forward.strengths[0] > 0]
            self.neighbours: Integers = np.bincount(reached, minlength=len(draw.unit))
            """How many members of other clusters are expected to reach each."""
        else:
            contacts = Contacts(
                *(each.astype(draw.time.dtype, copy=False) for each in (contacts.received, contacts.sent))
            )
            self.received = contacts.received[:, arm].copy()
            self.at_launch = _at_launch(members, network, contacts, draw, arm)
            self.reach = network.reach(instrument.learn_mix(self._surplus(self.received, self.at_launch)))
            self.neighbours = network.neighbours
        one_contact = np.where(self.received > 0, self.received, np.inf).min()
        whole = np.maximum(self.at_launch, one_contact)
        self.share: Reals = self.received / whole
        """The share of each member's contact that came from the arm."""
        self.reached: Reals = self.at_launch / whole
        """That share at full rollout: 0 for a member whom nobody contacts, and 1 for most others."""
        self._ties = [
            (ties.receiver, units, combined(mix, ties.strengths) * drawn)
            for ties, (units, drawn), mix in zip(
                network.across, instrument.senders, np.split(self.reach.mix, 2), strict=True
            )
        ]
        self.by_chance = combined(self.reach.mix, instrument.across)
        """How much more of the member's ties in other clusters was treated than on average."""
        self.foreseen: Reals = self.by_chance + self.reach.inside * instrument.shock
        """The same excess for all of the member's ties, those in their own cluster included."""

    def _surplus(self, part: Reals, whole: Reals) -> Reals:
        return part - whole * float(dot(part, self._compared) / (dot(whole, self._compared) or 1))

    def add_by_sending_unit(self, sums: Floats, rows: Reals, first: int = 0) -> None:
        """Adds to each unit's `sums` the `rows` of the members whom its ties reach in other units, by strength.

        `rows` has a column for each of some consecutive members, of whom `first` is the lowest.
        """
        members = np.array([first, first + rows.shape[1]], np.int32)
        for receiver, units, weights in self._ties:
            ties = slice(*np.searchsorted(receiver, members))
            add_by(sums, units[ties], rows, weights[ties], receiver[ties] - first if first else receiver[ties])

    @cached_property
    def ties_by_unit(self) -> TiesByUnit:
        instrument, network = self._instrument, self._instrument.network
        member, unit, cells = instrument.cells
        directions = []
        for mix in self.reach.mix, np.roll(self.reach.mix, network.channels // 2):
            strengths = sum(
                sums_by(cell, len(member), combined(part, ties.strengths.take(some, axis=1)), drawn.take(some))
                for (some, cell), part, ties, (_, drawn) in zip(
                    cells, np.split(mix, 2), network.across, instrument.senders, strict=True
                )
            )
            directions.append((np.asarray(strengths, self.draw.time.dtype), combined(mix, network.total)))
        return TiesByUnit(member, unit, directions)

    def treated_share(self) -> float:
        """Returns the share of the members' ties in other units that is treated on average, or 0 if they have none."""
        treated = sum(
            dot(weights * self._compared.take(receiver), self.draw.chance.take(units))
            for receiver, units, weights in self._ties
        )
        return float(treated / (dot(self.reach.total - self.reach.inside, self._compared) or np.inf))

    def _along_all_ties(self, rows: Reals) -> Floats:
        sums = sums_by(self.draw.unit, self.draw.units, rows, self.reach.inside * self.draw.time * self._compared)
        self.add_by_sending_unit(sums.T, rows)
        return sums

    def why_ties_fail(self) -> LaunchEffect | None:
        """Returns why the earlier ties cannot serve as the instrument, or None if they can."""
        draw, reach = self.draw, self.reach
        if not dot(reach.total, self._compared):
            return LaunchEffect(WEAK_TIES, "The users have no ties from before the experiment.")
        if not dot(self.received, self._compared):
            return LaunchEffect(WEAK_TIES, "Nobody in the two arms has received anything from a treated user.")
        weight = self._compared / (reach.total + 0.2)
        foreseen, surplus = weight * self.foreseen, self._compared * self._surplus(self.share, self.reached)
        product = dot(foreseen, surplus)
        correlation = product / (np.sqrt(dot(foreseen, foreseen) * dot(surplus, surplus)) or np.inf)
        loads, sent = self._along_all_ties(np.array([weight * surplus, weight]))
        if correlation < LEAST_CORRELATION or product < LEAST_Z * np.linalg.norm(draw.errors(loads)):
            why = f"{LEAST_CORRELATION} is needed" if correlation < LEAST_CORRELATION else "that may be chance"
            return LaunchEffect(
                WEAK_TIES,
                "Earlier ties say too little of who then met whom: the exposure that they predict has a correlation "
                f"of {correlation:.2f} with the real one, and {why}.",
            )
        if (senders := effective_count(sent)) < FEWEST_SENDING_CLUSTERS:
            note = f"Most ties start from {senders:.1f} effective clusters, and {FEWEST_SENDING_CLUSTERS} are needed."
            return LaunchEffect(TOO_FEW_CLUSTERS, note)
        return None


def _at_launch(members: Members, network: Network, contacts: Contacts, draw: Draw, arm: int) -> Reals:
    """The contact that each member would receive if everyone sent as much as the arm's users do."""
    # Very heavy senders count less, or the arm that happens to have them would seem to send more.
    weight = (draw.time > 0) / (network.activity + _HEAVY_SENDER)
    arms, expected = contacts.received.shape[1], draw.time * (network.activity + 0.1)
    sent, usual = sums_by(members.arm, arms, np.array([contacts.sent, expected]), weight)
    rates = np.divide(sent, usual, out=np.zeros(arms), where=usual > 0)
    scaling = np.divide(rates[arm], rates, out=np.full(arms, np.inf), where=rates > 0)
    scaling[arm] = 1
    seen = combined(np.minimum(scaling, MOST_SCALING), contacts.received.T)
    if scaling[0] <= MOST_SCALING:
        return seen
    treated_ties = network.received_from(draw.treated * draw.time)
    per_tie = contacts.received[:, arm].sum() / (dot(draw.time, treated_ties) or np.inf)
    unseen = float((1 - MOST_SCALING / scaling[0]) * per_tie) * draw.time * (network.received - treated_ties)
    return np.asarray(seen + np.maximum(unseen, 0))
