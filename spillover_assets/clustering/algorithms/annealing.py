"""Improves a clustering under a cap, on one level.

Greedy moves stall once the good clusters are full. Here a cluster may overfill, but each member then pays a price,
which rises until those who gain least from the cluster leave: an augmented Lagrangian. Meanwhile nodes accept small
random losses, less with each sweep, as in simulated annealing.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spillover_assets.clustering.graph import LARGE, Array, Graph
from spillover_assets.clustering.moves import Rules
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.quality import weight_inside, weight_outside

_OVERFILL = 1.5
_STIFFNESS = 0.3, 1.5  # at the first and the last sweep, in mean degrees for each cap of excess
_PRICE_STEP = 0.7
_COLDEST = 0.015
_SWEEPS_PER_WAKE = 7
_HEAT_EXPONENT = 0.8


class Sweeper(Protocol):
    """An object that moves nodes: `clustering.sweeps.Mover` on one machine, or the `Arbiter` on Spark."""

    totals: Array

    def wake(self) -> None: ...

    def sweep(self, rules: Rules) -> int: ...

    def settle(self, rules: Rules, sweeps: int, tolerance: float = 0.0) -> None: ...


@dataclass(frozen=True)
class Objective:
    """Containment, less a share of modularity's chance term, less `balance` × the average user's cluster ÷ the cap."""

    cap: int
    mean_degree: float
    rules: Rules
    """The chance term and the cost of balance, in units of edge weight."""

    @classmethod
    def of(cls, graph: Graph, options: ClusteringOptions) -> "Objective":
        users, total = int(graph.sizes[graph.degrees > 0].sum()), float(graph.degrees.sum())
        cap = min(options.max_cluster_size or users, users)
        # A tight cap already keeps clusters apart. With a loose one, only the chance term does.
        chance = min(1.0, 2 * cap / users) * min(1.0, options.resolution) + max(0.0, options.resolution - 1)
        return cls(cap, total / users, Rules(crowding=chance / total, size_cost=options.balance * total / users / cap))

    def value(self, graph: Graph, labels: Array) -> float:
        """The objective's value for these labels, in units of edge weight and up to a constant."""
        costs = self.rules.crowding * np.square(np.bincount(labels, graph.degrees)).sum()
        costs += self.rules.size_cost * np.square(np.bincount(labels, graph.sizes)).sum()
        return float(weight_inside(graph, labels).sum() - costs) / 2

    def heats(self, graph: Graph, labels: Array) -> Array:
        """Returns each node's heat, which scales the random losses that it accepts. It grows with its edge weight."""
        outside, step = weight_outside(graph), 1 + graph.edges // (LARGE + 1)
        sample = np.arange(0, graph.nodes, step, dtype=np.uint32)
        inside = weight_inside(graph, labels, sample).sum() * (
            outside.sum() / (outside[::step].sum() or 1) if step > 1 else 1
        )
        return self.heats_from(outside, inside, graph.degrees.sum())

    def heats_from(self, outside: Array, inside: float, total_degree: float) -> Array:
        """Computes `heats` from each node's weight to other nodes, and the total of that which is inside clusters."""
        if not inside:
            return np.zeros(len(outside), np.float32)
        contained = self.mean_degree * (total_degree - outside.sum() + inside) / total_degree
        relative = outside * (inside / outside.sum() / contained)
        return (contained * np.minimum(relative**_HEAT_EXPONENT, 3 * relative)).astype(np.float32)


def anneal(mover: Sweeper, objective: Objective, sweeps: int, temperature: float, random: np.random.Generator) -> None:
    """Runs sweeps at a falling temperature. Clusters may end a little above the cap; their prices stay in `mover`."""
    for sweep in range(sweeps):
        done = sweep / (sweeps - 1)
        rules = _priced(objective, _STIFFNESS[0] ** (1 - done) * _STIFFNESS[1] ** done)
        if sweep % _SWEEPS_PER_WAKE == 0:
            mover.wake()
        warmth = temperature * (1 - done) + _COLDEST * done
        mover.sweep(rules._replace(temperature=warmth, salt=int(random.integers(1 << 62))))
        totals = mover.totals
        priced = np.flatnonzero((totals["size"] > objective.cap) | (totals["price"] > 0))
        excess = (totals["size"][priced] - objective.cap).astype(np.float32)
        totals["price"][priced] = np.maximum(0, totals["price"][priced] + _PRICE_STEP * rules.stiffness * excess)


def enforce_cap(mover: Sweeper, objective: Objective, wake: bool = True) -> None:
    """Raises the cost of exceeding the cap until no cluster does, then lets nodes move into the room that is left.

    Without `wake`, only the nodes whose neighbours have moved look for that room.
    """
    for doubling in range(1, 24):
        if mover.totals["size"].max() <= objective.cap:
            break
        mover.sweep(_priced(objective, _STIFFNESS[1] * 2**doubling))
    mover.totals["price"] = 0
    if wake:
        mover.wake()
    mover.settle(objective.rules._replace(limit=objective.cap), sweeps=10, tolerance=1e-4)


def _priced(objective: Objective, stiffness: float) -> Rules:
    return objective.rules._replace(
        limit=int(_OVERFILL * objective.cap) + 1,
        threshold=float(objective.cap),
        stiffness=stiffness * objective.mean_degree / objective.cap,
    )
