"""The arbiter, which alone changes labels. Executors propose moves in parallel, and it commits them in order."""

from functools import partial

import numpy as np
from fastdigest import merge_all

from spillover_assets.clustering.graph import Array
from spillover_assets.clustering.moves import ALONE, Nodes, Rules, State, select_nodes, still_good
from spillover_assets.clustering.sweeps import Mover
from spillover_assets.helpers.compiled import inlined, kernel
from spillover_assets.warehouse.spark.clustering import workers
from spillover_assets.warehouse.spark.clustering.rounds import Rounds, ShardedGraph

_TURNS = 3
"""Rounds in a sweep of all nodes. Neighbours that move in the same round cannot see each other do so."""
_DRIFT = 0.5
_MICRO = 0.25
"""A micro-cluster has at most this share of the users that a group may have."""
_MERGE_QUANTILE = 0.25


class Arbiter(Mover):
    """A `Mover` for a graph whose edges are on the executors."""

    def __init__(
        self,
        rounds: Rounds,
        graph: ShardedGraph,
        nodes: Nodes,
        random: np.random.Generator,
        labels: Array | None = None,
    ) -> None:
        super().__init__(graph.outline(), nodes, np.random.default_rng(0), labels)  # its visiting order is not used
        self._rounds, self._sharded, self._random = rounds, graph, random
        self._connected = np.flatnonzero(graph.degrees).astype(np.uint32)

    def sweep(self, rules: Rules) -> int:
        """Lets every unstable node move once. Returns how many did."""
        visits = self._unstable(rules) if self._rounds.settings.freeze else self._connected
        count = -(-_TURNS * len(visits) // len(self._connected))
        turns = np.zeros(self._graph.nodes, np.uint8)
        turns[visits] = 1 + self._random.integers(max(1, count), size=len(visits), dtype=np.uint8)
        moved, churn = 0, np.zeros(len(self.totals), np.float32)
        for turn in range(1, count + 1):
            batch = np.flatnonzero(turns == turn).astype(np.uint32)
            task = partial(workers.moves, rules, turn)
            work = "group" if rules.published else "refine"
            proposals = np.concatenate(self._rounds.run(work, self._sharded, task, self._shared(turns), batch))
            self._state.holds[batch] = proposals["hold"]
            moved += self._commit(rules, batch, proposals, churn)
        # A cluster that nobody entered or left is frozen. In the others, each node's lead wears down in step with
        # the share of the cluster that changed. That stands in for its neighbours' moves, which the arbiter cannot see.
        np.divide(churn, np.maximum(churn, self.totals["mass"]), out=churn, where=churn > 0)
        self._state.holds[:] -= _DRIFT * churn[self.labels] * self._nodes.masses
        return moved

    def merge_micro_clusters(self, rules: Rules) -> None:
        """Merges small, lone nodes with their most similar neighbours, except for the least similar quarter."""
        micro = (self._nodes.sizes <= _MICRO * rules.limit) & (self._nodes.masses > 0)
        if not micro.any():
            return
        state, visited = self._shared(micro.astype(np.uint8)), np.flatnonzero(micro)
        digest = merge_all(
            self._rounds.run("digest", self._sharded, partial(workers.similarities, rules), state, visited)
        )
        if digest.is_empty():
            return
        task = partial(workers.merges, rules, digest.quantile(_MERGE_QUANTILE))
        merges = np.concatenate(self._rounds.run("merge", self._sharded, task, state, visited))
        merges = merges[np.argsort(-merges["similarity"], kind="stable")]
        commit_merges(self._nodes, self._state, rules.limit, merges["node"].copy(), merges["target"].copy())

    def _unstable(self, rules: Rules) -> Array:
        visits = np.empty_like(self._connected)
        return visits[: select_nodes(self._nodes, self._state, rules, self._connected, visits)]

    def _shared(self, turns: Array) -> dict[str, Array]:
        return {"labels": self.labels, "totals": self.totals, "turns": turns, **self._nodes._asdict()}

    def _commit(self, rules: Rules, batch: Array, proposals: Array, churn: Array) -> int:
        """Commits moves in order of gain per user, so that the best moves get the last room in a cluster."""
        moving = np.flatnonzero(proposals["target"] != self.labels[batch])
        moving = moving[np.argsort(-proposals["pull"][moving] / self._nodes.sizes[batch[moving]], kind="stable")]
        vacant = np.empty(0, np.int64)
        if not rules.published:
            vacant = np.flatnonzero(self.totals["size"][self._homes :] == 0)[: len(moving)] + self._homes
        seen = self.totals["size"].copy()
        return commit_proposals(self._nodes, self._state, rules, batch[moving], proposals[moving], seen, vacant, churn)


@inlined
def _move(nodes: Nodes, state: State, node: int, target: int) -> None:
    own = state.labels[node]
    state.totals[own].size -= nodes.sizes[node]
    state.totals[own].mass -= nodes.masses[node]
    state.totals[target].size += nodes.sizes[node]
    state.totals[target].mass += nodes.masses[node]
    state.labels[node] = target


@kernel
def commit_proposals(
    nodes: Nodes, state: State, rules: Rules, batch: Array, proposals: Array, seen: Array, vacant: Array, churn: Array
) -> int:
    """Makes the moves that still fit and gain, and counts them. `seen` are the sizes that the proposals rest on.

    A node that is refused chooses again in the next sweep, unless its cluster is above the limit: then it leaves for a
    new one, so that a single sweep brings every cluster within the limit.
    """
    moved = opened = 0
    for position in range(len(batch)):
        node, target = batch[position], np.int64(proposals[position].target)
        own, size = state.labels[node], state.totals[state.labels[node]].size
        # Two lone nodes that choose each other must not swap.
        joined = seen[own] == nodes.sizes[node] and size > seen[own]
        deserted = target != ALONE and seen[target] > 0 and state.totals[target].size == 0
        if joined or deserted or not still_good(nodes, state, rules, node, proposals[position]):
            state.holds[node] = -np.inf
            if size <= rules.limit:
                continue
            target = np.int64(ALONE)
        if target == ALONE:
            if opened == len(vacant) or size == nodes.sizes[node]:
                continue
            target = vacant[opened]
            opened += 1
        _move(nodes, state, node, target)
        churn[own] += nodes.masses[node]
        churn[target] += nodes.masses[node]
        moved += 1
    return moved


@kernel
def commit_merges(nodes: Nodes, state: State, limit: int, sources: Array, targets: Array) -> None:
    """Each source that is still alone joins its target, wherever that now is, if there is room."""
    for position in range(len(sources)):
        node, target = sources[position], state.labels[targets[position]]
        size = nodes.sizes[node]
        if state.totals[state.labels[node]].size == size and state.totals[target].size + size <= limit:
            _move(nodes, state, node, target)
