"""The driver's view of a graph that is spread over the executors, and the rounds of work that it runs on them."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from pickle import dumps
from typing import Any

import numpy as np

from spillover_assets.clustering.graph import Adjacency, Array, Graph
from spillover_assets.config.spark import SparkSettings
from spillover_assets.warehouse.engine import Progress
from spillover_assets.warehouse.spark.clustering import shards, workers
from spillover_assets.warehouse.spark.clustering.shards import Shard
from spillover_assets.warehouse.spark.clustering.state import Board, Version, open_board
from spillover_assets.warehouse.spark.engine import SparkEngine
from spillover_assets.warehouse.spark.parquet import SCRATCH, new_folder, remove

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Runs a function on each item, on the executors."""


@dataclass(frozen=True)
class ShardedGraph:
    """A graph whose edges are in shards. The driver holds only each node's size and degree."""

    level: int
    shards: list[Shard]
    sizes: Array
    degrees: Array
    """As in `Graph`, with the weight inside a node counted twice."""

    @property
    def nodes(self) -> int:
        return len(self.sizes)

    @property
    def edges(self) -> int:
        return sum(shard.arcs for shard in self.shards) // 2

    def outline(self) -> Graph:
        """The graph's nodes, without its edges."""
        return Graph(
            Adjacency(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0, np.float32)), self.sizes, self.degrees
        )

    def collected(self) -> Graph:
        """The whole graph, loaded into this process."""
        offsets, neighbours, weights = zip(*(shard.rows() for shard in self.shards), strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, offsets)]))
        return Graph(Adjacency(ends, np.concatenate(neighbours), np.concatenate(weights)), self.sizes, self.degrees)


@dataclass(frozen=True)
class Round:
    """One Spark job over a level's shards."""

    level: int
    work: str
    nodes: int
    """The number of nodes visited. They are users on level 0, and groups of users on higher levels."""
    users: int
    """The number of users in the visited nodes."""
    written: int
    """Bytes from the driver to Redis."""
    pulled: int
    """Bytes from Redis to the executors."""
    returned: int
    """Bytes from the executors to the driver."""
    seconds: float


class Rounds:
    def __init__(self, spread: Map, board: Board, folder: Path, settings: SparkSettings, progress: Progress) -> None:
        self._spread, self._board, self._folder = spread, board, folder
        self.settings, self.progress = settings, progress
        self.history: list[Round] = []

    def run(
        self,
        work: str,
        graph: ShardedGraph,
        task: Callable[[Version, Shard], tuple[Any, int]],
        state: Mapping[str, Array],
        visited: Array | None = None,
    ) -> list[Any]:
        """Publish the state, and have each shard answer. `visited` are the nodes that choose a cluster."""
        began, before = time.monotonic(), self._board.bytes_written
        answers, pulled = zip(*self._spread(partial(task, self._board.publish(state)), graph.shards), strict=True)
        sizes = graph.sizes[:0] if visited is None else graph.sizes[visited]
        returned = sum(answer.nbytes if isinstance(answer, np.ndarray) else len(dumps(answer)) for answer in answers)
        moved = self._board.bytes_written - before, sum(pulled), returned
        self.history.append(Round(graph.level, work, len(sizes), int(sizes.sum()), *moved, time.monotonic() - began))
        return list(answers)

    def load(self, files: Sequence[Path], users: int, edges: int, heaviest: float) -> ShardedGraph:
        """Builds level 0, whose nodes are users, from the files that `shards.run_of_edges` reads."""
        level = self._new_level(0)
        runs = self._spread(partial(shards.run_of_edges, level, math.ldexp(0.5, math.frexp(heaviest)[1])), files)
        graph = ShardedGraph(0, self._gather(level, runs, users, edges), np.ones(users, np.int32), np.zeros(users))
        graph.degrees[:] = self.weight_inside(graph, np.zeros(users, np.int32))
        return graph

    def contract(self, graph: ShardedGraph, groups: Array) -> ShardedGraph:
        """The graph whose node g is group g. Groups are int32 without gaps."""
        level, sizes = self._new_level(graph.level + 1), np.bincount(groups, graph.sizes).astype(np.int32)
        runs = self.run("contract", graph, partial(shards.run_of_groups, level), {"labels": groups})
        coarse = self._gather(level, runs, len(sizes), graph.edges)
        return ShardedGraph(graph.level + 1, coarse, sizes, np.bincount(groups, graph.degrees))

    def weight_inside(self, graph: ShardedGraph, labels: Array) -> Array:
        """Each node's edge weight to the others of its cluster."""
        return np.concatenate(self.run("weigh", graph, workers.weights_inside, {"labels": labels.astype(np.int32)}))

    def _new_level(self, number: int) -> Path:
        level = self._folder / f"level{number}"
        level.mkdir(parents=True)
        return level

    def _gather(self, level: Path, runs: Sequence[Path], nodes: int, most_edges: int) -> list[Shard]:
        """Builds shards of equal ranges of nodes. Nodes are in hash order, so the edges divide about evenly."""
        count = max(1, min(nodes, -(-most_edges // self.settings.shard_edges)))
        cuts = [nodes * number // count for number in range(count + 1)]
        gathered = self._spread(partial(shards.gather, level, runs), list(pairwise(cuts)))
        remove(runs)
        return gathered


@contextmanager
def open_rounds(engine: SparkEngine) -> Iterator[Rounds]:
    """Prepares Redis and a scratch folder for one clustering, and removes its keys and shards afterwards."""
    folder, warehouse = new_folder(engine.root, SCRATCH), sha256(bytes(engine.root)).hexdigest()[:12]
    with open_board(engine.settings.redis, warehouse) as board:
        try:
            rounds = Rounds(engine.spread, board, folder, engine.settings, engine.progress)
            engine.rounds = rounds.history
            yield rounds
        finally:
            remove([folder])
