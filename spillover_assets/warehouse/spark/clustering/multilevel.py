"""The default clustering for a graph that the driver cannot hold: contract it, finish on the driver, and refine."""

from dataclasses import dataclass

import numpy as np

from spillover_assets.clustering.algorithms.annealing import Objective, anneal, enforce_cap
from spillover_assets.clustering.contraction import compact
from spillover_assets.clustering.graph import LARGE, Array
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.moves import Nodes
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.stability import compare
from spillover_assets.warehouse.spark.clustering.arbiter import Arbiter
from spillover_assets.warehouse.spark.clustering.rounds import Rounds, ShardedGraph

_FIRST_LIMIT, _GROWTH = 16, 8
_GROUPS_PER_CLUSTER = 4
_LEAST_SHRINKAGE = 0.05
_GROUPING_SWEEPS, _SETTLED = 4, 0.02
_ANNEALING = {"low": (6, 0.2), "normal": (14, 0.4), "high": (40, 0.65)}
"""Sweeps on each level, and the first one's temperature."""


@dataclass(frozen=True)
class _Level:
    graph: ShardedGraph
    homes: Array
    """Each node's previous cluster, or -1. Empty on a fresh start."""
    groups: Array
    """For each node of the next finer level, its node in this one."""


def partition_sharded(rounds: Rounds, graph: ShardedGraph, options: ClusteringOptions, previous: Array | None) -> Array:
    """Each user's cluster, numbered from 0 without gaps. `previous` is each one's last label, or -1."""
    if not graph.edges or options.max_cluster_size == 1:
        return np.arange(graph.nodes, dtype=np.int32)
    return _Multilevel(rounds, graph, options).run(previous)


class _Multilevel:
    def __init__(self, rounds: Rounds, graph: ShardedGraph, options: ClusteringOptions) -> None:
        self._rounds, self._users, self._options = rounds, graph, options
        self._objective, self._random = Objective.of(graph.outline(), options), np.random.default_rng(options.seed)

    def run(self, previous: Array | None) -> Array:
        homes = np.empty(0, np.int32)
        if previous is not None and self._options.inertia:
            homes = np.where(self._users.degrees > 0, previous, -1).astype(np.int32)
        levels = self._coarsen(_Level(self._users, homes, np.empty(0, np.int32)))
        coarsest = levels[-1]
        if self._fits(coarsest.graph):
            self._rounds.progress(f"Finishing {coarsest.graph.edges:,} edges on the driver")
            start = coarsest.homes if len(homes) else None
            labels = partition(coarsest.graph.collected(), self._options, start, self._rounds.progress)
            if len(levels) == 1:
                return labels
            continued = self._continued(levels, labels)
            labels = labels[levels.pop().groups]
        else:
            labels = self._first_labels(coarsest)
            continued = self._continued(levels, labels)
        prices = np.empty(0, np.float32)
        while True:
            level = levels.pop()
            arbiter = self._refine(level, labels, continued, prices)
            if not levels:
                enforce_cap(arbiter, self._objective)
                return compact(arbiter.labels)
            labels, prices = arbiter.labels[level.groups], arbiter.totals["price"]

    def _fits(self, graph: ShardedGraph) -> bool:
        return graph.edges <= self._rounds.settings.driver_edges

    def _coarsen(self, finest: _Level) -> list[_Level]:
        """Contracts the graph until it fits the driver or stops shrinking. No group spans two previous clusters."""
        crowding = max(1 / float(self._users.degrees.sum()), self._objective.rules.crowding)
        levels, largest = [finest], max(2, self._objective.cap // _GROUPS_PER_CLUSTER)
        limit = _FIRST_LIMIT * (_GROWTH**2 if finest.graph.edges > LARGE else 1)
        while not self._fits(graph := levels[-1].graph):
            self._rounds.progress(f"Level {graph.level}: grouping {graph.nodes:,} nodes on the executors")
            homes = levels[-1].homes
            rules = self._objective.rules._replace(crowding=crowding, limit=min(limit, largest), published=True)
            arbiter = Arbiter(self._rounds, graph, Nodes(graph.sizes, graph.degrees, regions=homes), self._random)
            if graph.level:
                arbiter.merge_micro_clusters(rules)
            arbiter.settle(rules, _GROUPING_SWEEPS, _SETTLED)
            groups = compact(arbiter.labels)
            del arbiter
            if graph.nodes - groups.max() - 1 > _LEAST_SHRINKAGE * np.count_nonzero(graph.degrees):
                coarse = self._rounds.contract(graph, groups)
                shared = np.empty(coarse.nodes if len(homes) else 0, np.int32)
                shared[groups[: len(homes)]] = homes
                levels.append(_Level(coarse, shared, groups))
            elif limit >= largest:
                break
            limit *= _GROWTH
        return levels

    def _first_labels(self, level: _Level) -> Array:
        """Starting labels for a graph that never shrinks enough to fit the driver, as happens under a small cap."""
        graph, homes = level.graph, level.homes
        if len(homes):
            return compact(np.where(homes >= 0, homes, homes.max() + np.cumsum(homes < 0)))
        arbiter = Arbiter(self._rounds, graph, Nodes(graph.sizes, graph.degrees), self._random)
        arbiter.settle(self._objective.rules._replace(limit=self._objective.cap), 2 * _GROUPING_SWEEPS, _SETTLED)
        return compact(arbiter.labels)

    def _continued(self, levels: list[_Level], labels: Array) -> Array:
        """For each previous cluster, the label that continues it or -1, and then a last -1 for users who had none."""
        homes = levels[0].homes
        continued = np.full(homes.max(initial=-1) + 2, -1, np.int32)
        if len(homes):
            for level in reversed(levels[1:]):
                labels = labels[level.groups]
            matches = compare(homes, labels).matches
            continued[matches[matches >= 0]] = np.flatnonzero(matches >= 0)
        return continued

    def _refine(self, level: _Level, labels: Array, continued: Array, prices: Array) -> Arbiter:
        graph = level.graph
        self._rounds.progress(f"Level {graph.level}: refining {graph.nodes:,} nodes on the executors")
        outside = self._rounds.weight_inside(graph, np.zeros(graph.nodes, np.int32)) if graph.level else graph.degrees
        inside = float(self._rounds.weight_inside(graph, labels).sum())
        nodes = Nodes(graph.sizes, graph.degrees, self._objective.heats_from(outside, inside, graph.degrees.sum()))
        if len(level.homes):
            loyalties = (self._options.inertia * graph.degrees).astype(np.float32)
            nodes = nodes._replace(homes=continued[level.homes], loyalties=loyalties)
        arbiter = Arbiter(self._rounds, graph, nodes, self._random, labels)
        arbiter.totals["price"][: len(prices)] = prices[: len(arbiter.totals)]
        anneal(arbiter, self._objective, *_ANNEALING[self._options.effort], self._random)
        return arbiter
