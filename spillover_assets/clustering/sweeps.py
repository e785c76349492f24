"""Runs sweeps over a graph. In a sweep, each node may move once to a better cluster."""

import numpy as np

from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.moves import (
    PROPOSAL,
    TOTALS,
    Nodes,
    Rules,
    State,
    commit_moves,
    propose_moves,
    select_nodes,
)
from spillover_assets.clustering.tally import Tally, new_tally
from spillover_assets.helpers.compiled import in_parts, thread_count, threads

# Batches depend on the graph alone, which is why the result is the same on any number of threads.
_ARCS_PER_BATCH = 200_000
_FEWEST_BATCHES, _MOST_BATCHES = 6, 256
_PIECES_PER_THREAD = 3
"""Threads take pieces as they become free, since one that has slept starts late."""
_RUNS = 256
_MOST = 0.7


def visiting_order(count: int, random: np.random.Generator) -> Array:
    """Returns the nodes in shuffled runs of consecutive ones, since edges are far quicker to read in sequence."""
    run = 1 + count // _RUNS
    order = (random.permutation(-(-count // run))[:, None] * run + np.arange(run)).ravel()
    return order[order < count].astype(np.uint32)


class Mover:
    """Moves nodes between clusters, and keeps the clusters' totals. Without `labels`, every node starts alone."""

    def __init__(self, graph: Graph, nodes: Nodes, random: np.random.Generator, labels: Array | None = None) -> None:
        self._graph, self._nodes, self._order = graph, nodes, visiting_order(graph.nodes, random)
        self.labels = np.arange(graph.nodes, dtype=np.int32) if labels is None else labels.astype(np.int32)
        self._moved = graph.nodes if labels is None else 0
        self._homes = int(nodes.homes.max(initial=-1)) + 1
        self.totals = np.zeros(max(graph.nodes + self._homes, self.labels.max(initial=0) + 1), TOTALS)
        for name, values in ("size", nodes.sizes), ("mass", nodes.masses):
            sums = values if labels is None else np.bincount(self.labels, values)
            self.totals[name][: len(sums)] = sums
        self._state = State(self.labels, self.totals, np.full(graph.nodes, -np.inf, np.float32))
        most_labels = int(np.diff(graph.adjacency.offsets).max(initial=0)) + 1
        self._tallies = [new_tally(most_labels) for _ in range(thread_count() if self._batches(graph.nodes) > 1 else 1)]

    def wake(self) -> None:
        """Makes the next sweep visit every node, since a skipped node does not see other clusters get cheaper."""
        self._state.holds[:] = -np.inf

    def settle(self, rules: Rules, sweeps: int, tolerance: float = 0.0) -> None:
        """Sweeps until at most this share of the nodes moves."""
        for _ in range(sweeps):
            if self.sweep(rules) <= tolerance * self._graph.nodes:
                return

    def sweep(self, rules: Rules) -> int:
        """Lets every node that may gain move once. Returns how many did."""
        # While most nodes move, it is cheaper to visit all again than to tell each one's neighbours.
        notifies = not (self._graph.is_large and self._moved > _MOST * self._graph.nodes)
        self._moved = self._sweep(rules._replace(hasty=self._graph.is_large, notifies=notifies))
        if not notifies:
            self.wake()
        return self._moved

    def _visits(self, rules: Rules) -> Array:
        def select(part: slice) -> Array:
            selected = np.empty_like(self._order[part])
            return selected[: select_nodes(self._nodes, self._state, rules, self._order[part], selected)]

        return np.concatenate(in_parts(select, self._graph.nodes, least=100_000))

    def _vacant(self, count: int) -> Array:
        """Returns up to `count` labels for new clusters: the lowest that no node has, now or in the last snapshot."""
        sizes, length = self.totals["size"][self._homes :], 2 * count
        while len(vacant := np.flatnonzero(sizes[:length] == 0)) < count and length < len(sizes):
            length *= 4
        return vacant[:count] + self._homes

    def _sweep(self, rules: Rules) -> int:
        visits = self._visits(rules)
        vacant = np.empty(0, np.int64) if rules.published else self._vacant(len(visits))
        shared = self._graph.adjacency, self._nodes, self._state, rules
        batches, workers = self._batches(len(visits)), len(self._tallies)
        if batches == 1:
            return int(commit_moves(*shared, self._tallies[0], visits, np.empty(0, PROPOSAL), vacant)[0])
        proposals = np.empty(len(visits), PROPOSAL)
        pieces = workers * _PIECES_PER_THREAD
        cuts = (np.arange(batches * pieces + 1) * len(visits) // (batches * pieces)).tolist()

        def propose(tally: Tally) -> None:
            for piece in left:
                part = slice(cuts[piece], cuts[piece + 1])
                propose_moves(*shared, tally, visits[part], proposals[part])

        moves = 0
        with threads() as run:
            for first in range(0, batches * pieces, pieces):
                left = iter(range(first, first + pieces))
                run(propose, self._tallies)
                batch = slice(cuts[first], cuts[first + pieces])
                moved, opened = commit_moves(*shared, self._tallies[0], visits[batch], proposals[batch], vacant)
                moves, vacant = moves + moved, vacant[opened:]
        return moves

    def _batches(self, visits: int) -> int:
        batches = 2 * self._graph.edges * visits // max(1, self._graph.nodes * _ARCS_PER_BATCH)
        return 1 if batches < _FEWEST_BATCHES else min(batches, _MOST_BATCHES)
