"""Sweeps of moves over one graph."""

import numpy as np

from spillover_assets.clustering.compiled import thread_count, threads
from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.moves import PROPOSAL, TOTALS, Nodes, Rules, State, commit_moves, propose_moves
from spillover_assets.clustering.tally import new_tally

NO_LABELS = np.empty(0, np.int32)

# Batches depend on the graph alone, which is why the result is the same on any number of threads.
_ARCS_PER_BATCH = 250_000
_FEWEST_BATCHES, _MOST_BATCHES = 4, 256
_BLOCKS = 1 << 16


def plain_nodes(graph: Graph, masses: Array) -> Nodes:
    return Nodes(graph.sizes, masses, NO_LABELS, np.empty(0), NO_LABELS)


def visiting_order(count: int, random: np.random.Generator) -> Array:
    """A random order. On a large graph it keeps short runs of consecutive nodes, whose rows are read together."""
    run = 1 + count // _BLOCKS
    order = (random.permutation(-(-count // run))[:, None] * run + np.arange(run)).ravel()
    return order[order < count].astype(np.uint32)


class Mover:
    """Labels on a graph, with the totals of their clusters. Without labels, every node starts alone."""

    def __init__(self, graph: Graph, nodes: Nodes, order: Array, labels: Array | None = None) -> None:
        self.graph, self.nodes, self.order = graph, nodes, order
        self.labels = np.arange(graph.nodes, dtype=np.int32) if labels is None else labels.astype(np.int32)
        self._homes = int(nodes.homes.max(initial=-1)) + 1
        self.totals = np.zeros(max(graph.nodes + self._homes, self.labels.max(initial=0) + 1), TOTALS)
        self.totals["size"] = np.bincount(self.labels, nodes.sizes, len(self.totals))
        self.totals["mass"] = np.bincount(self.labels, nodes.masses, len(self.totals))
        self.awake = np.ones(graph.nodes, bool)
        self._state = State(self.labels, self.totals, self.awake)
        most_labels = int(np.diff(graph.adjacency.offsets).max(initial=0)) + 1
        self._tallies = [new_tally(most_labels) for _ in range(thread_count() if self._batches(graph.nodes) > 1 else 1)]

    def settle(self, rules: Rules, sweeps: int, tolerance: float = 0.0) -> None:
        """Sweeps until at most this share of the nodes moves."""
        for _ in range(sweeps):
            if self.sweep(rules) <= tolerance * self.graph.nodes:
                return

    def sweep(self, rules: Rules) -> int:
        """Lets every node that is awake move once. Returns how many did."""
        visits = self.order[self.awake[self.order]]
        proposals = np.empty(len(visits), PROPOSAL)
        vacant = np.flatnonzero(self.totals["size"][self._homes :] == 0) + self._homes
        if len(self.nodes.regions):
            vacant = vacant[:0]
        shared = self.graph.adjacency, self.nodes, self._state, rules
        batches, workers = self._batches(len(visits)), len(self._tallies)
        if batches == 1:
            return int(commit_moves(*shared, self._tallies[0], visits, proposals, vacant)[0])
        cuts = np.arange(batches * workers + 1) * len(visits) // (batches * workers)

        def propose(piece: int) -> None:
            part = slice(cuts[piece], cuts[piece + 1])
            propose_moves(*shared, self._tallies[piece % workers], visits[part], proposals[part])

        moves = 0
        with threads() as run:
            for first in range(0, batches * workers, workers):
                run(propose, range(first, first + workers))
                batch = slice(cuts[first], cuts[first + workers])
                moved, opened = commit_moves(*shared, self._tallies[0], visits[batch], proposals[batch], vacant)
                moves, vacant = moves + moved, vacant[opened:]
        return moves

    def _batches(self, visits: int) -> int:
        batches = 2 * self.graph.edges * visits // max(1, self.graph.nodes * _ARCS_PER_BATCH)
        return 1 if batches < _FEWEST_BATCHES else min(batches, _MOST_BATCHES)
