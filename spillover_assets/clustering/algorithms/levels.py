"""Ever coarser graphs, whose nodes are tight groups of users that can move as one."""

from dataclasses import dataclass, field

import numpy as np

from spillover_assets.clustering.algorithms.annealing import Objective
from spillover_assets.clustering.contraction import compact, contract, ranks, shrinks_by
from spillover_assets.clustering.graph import LARGE, Array, Graph
from spillover_assets.clustering.moves import Nodes, Rules
from spillover_assets.clustering.sweeps import Mover

_FIRST_LIMIT, _GROWTH = 16, 8
_GROUPS_PER_CLUSTER = 4
_LEAST_SHRINKAGE = 0.05
_SWEEPS, _LARGE_SWEEPS, _FIRST_SWEEPS, _SETTLED = 2, 3, 4, 0.02


@dataclass(frozen=True)
class Level:
    graph: Graph
    homes: Array
    """Each node's previous cluster, or -1. Empty on a fresh start, as are the loyalties."""
    loyalties: Array
    groups: Array = field(default_factory=lambda: np.empty(0, np.int32))
    """For each node of the next finer level, its node in this one."""


def coarsen(
    finest: Level, labels: Array | None, objective: Objective, random: np.random.Generator
) -> tuple[list[Level], Array]:
    """Groups nodes again and again. Returns the levels from fine to coarse, and a clustering of the coarsest.

    The members of a group share their cluster in `labels`, if it is given, and their cluster of the last snapshot.
    """
    levels = [finest]
    total = float(finest.graph.degrees.sum())
    rules = objective.rules._replace(crowding=max(1 / total, objective.rules.crowding), published=True)
    limit = _FIRST_LIMIT * (_GROWTH**2 if finest.graph.is_large else 1)
    largest = max(2, objective.cap // _GROUPS_PER_CLUSTER)
    while True:
        graph = levels[-1].graph
        groups = _group(levels[-1], labels, rules._replace(limit=min(limit, largest)), random)
        if shrinks_by(graph, groups, _LEAST_SHRINKAGE):
            labels = None if labels is None else _of_groups(labels, groups)
            _add_level(levels, groups)
        elif limit >= largest:
            return levels, _first_labels(graph, objective, random) if labels is None else labels
        limit *= _GROWTH


def _first_labels(graph: Graph, objective: Objective, random: np.random.Generator) -> Array:
    mover = Mover(graph, Nodes(graph.sizes, graph.degrees), random)
    mover.settle(objective.rules._replace(limit=objective.cap), _FIRST_SWEEPS, _SETTLED)
    return mover.labels


def _group(level: Level, labels: Array | None, rules: Rules, random: np.random.Generator) -> Array:
    nodes = Nodes(level.graph.sizes, level.graph.degrees)
    if labels is not None:
        # With homes, a cluster has a region for those at home and one for each other origin.
        regions = labels.astype(np.int64) << 32 | (level.homes + 1 if len(level.homes) else 0)
        nodes = nodes._replace(regions=ranks(regions))
    mover = Mover(level.graph, nodes, random)
    mover.settle(rules, _LARGE_SWEEPS if level.graph.is_large else _SWEEPS, _SETTLED)
    return compact(mover.labels)


def _add_level(levels: list[Level], groups: Array) -> None:
    level = levels[-1]
    graph, homes, loyalties = contract(level.graph, groups), level.homes, level.loyalties
    if len(homes):
        homes, loyalties = _of_groups(homes, groups), np.bincount(groups, loyalties).astype(np.float32)
    # Large levels are kept only if they halve the edges, which bounds the memory of them all.
    if len(levels) > 1 and level.graph.edges > max(LARGE, levels[-2].graph.edges // 2):
        groups = groups[levels.pop().groups]
    levels.append(Level(graph, homes, loyalties, groups))


def _of_groups(values: Array, groups: Array) -> Array:
    """Returns a value for each group, given one for each node that is the same throughout its group."""
    shared = np.empty(groups.max() + 1, values.dtype)
    shared[groups] = values
    return shared
