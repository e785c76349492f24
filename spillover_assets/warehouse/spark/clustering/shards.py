"""A graph's edges in shards, each with the rows of a range of nodes. These functions run on executors.

Making a level is the only time that edges move. Each task sorts its arcs into a *run* in the storage folder, and then
each shard gathers its range from every run. Each attempt writes under a new name, which counts if Spark accepts it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import numpy as np
import pyarrow.parquet as pq

from spillover_assets.clustering.graph import Adjacency, Array
from spillover_assets.warehouse.spark.clustering.mirror import Mirror, open_mirror
from spillover_assets.warehouse.spark.clustering.state import Version

_LIGHTEST = 1e-30


@dataclass(frozen=True)
class Shard:
    folder: Path
    first: int
    last: int
    """The node after its last."""
    arcs: int

    def rows(self, folder: Path | None = None) -> Adjacency:
        """The shard's adjacency rows, in which row 0 is the node `first`. `folder` is a copy to read instead."""
        return Adjacency(*(_load(folder or self.folder, name) for name in Adjacency._fields))

    def among_all(self, mirror: Mirror, nodes: int) -> Adjacency:
        """The shard's rows, indexed by node as the kernels expect. The rows of other shards must not be read."""
        rows, offsets = self.rows(mirror.keep(self.folder)), np.zeros(nodes + 1, np.int64)
        offsets[self.first : self.last + 1] = rows.offsets
        return rows._replace(offsets=offsets)


def _load(folder: Path, name: str) -> Array:
    return np.asarray(np.load(folder / f"{name}.npy", mmap_mode="c"))  # writable, or Numba would compile anew


def _save(level: Path, **arrays: Array) -> Path:
    folder = level / uuid4().hex
    folder.mkdir()
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return folder


def _summed(pairs: Array, weights: Array) -> tuple[Array, Array]:
    """Sorts the pairs, and adds up the weights of those that repeat."""
    order = np.argsort(pairs, kind="stable")
    pairs = pairs[order]
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))
    return pairs[starts], np.add.reduceat(weights[order], starts, dtype=np.float64).astype(np.float32)


def _run(level: Path, tails: Array, heads: Array, weights: Array) -> Path:
    pairs, weights = _summed(tails.astype(np.int64) << 32 | heads, weights)
    return _save(level, pairs=pairs, weights=weights)


def run_of_edges(level: Path, unit: float, file: Path) -> Path:
    """Writes a run from a Parquet file that has the columns `a`, `b` and `weight`, and each edge once."""
    a, b, weight = (column.to_numpy() for column in pq.ParquetFile(file).read(["a", "b", "weight"]).columns)
    return _run(level, np.r_[a, b], np.r_[b, a], np.tile(np.maximum(weight / unit, _LIGHTEST).astype(np.float32), 2))


def run_of_groups(level: Path, version: Version, shard: Shard) -> tuple[Path, int]:
    """Writes a run of a shard's arcs between different groups. Returns its folder and the bytes pulled from Redis."""
    with open_mirror(version) as mirror:
        rows, groups = shard.rows(mirror.keep(shard.folder)), mirror.pull("labels")
    tails, heads = np.repeat(groups[shard.first : shard.last], np.diff(rows.offsets)), groups[rows.neighbours]
    between = tails != heads
    return _run(level, tails[between], heads[between], rows.weights[between]), mirror.bytes_pulled


def gather(level: Path, runs: Sequence[Path], nodes: tuple[int, int]) -> Shard:
    """The shard of a range of nodes."""
    first, last = nodes
    pairs, weights = [np.empty(0, np.int64)], [np.empty(0, np.float32)]
    for run in runs:
        part = slice(*np.searchsorted(_load(run, "pairs"), [first << 32, last << 32]))
        pairs.append(_load(run, "pairs")[part].copy())
        weights.append(_load(run, "weights")[part].copy())
    arcs, sums = _summed(np.concatenate(pairs), np.concatenate(weights))
    offsets = np.searchsorted(arcs, np.arange(first, last + 1, dtype=np.int64) << 32)
    return Shard(_save(level, offsets=offsets, neighbours=arcs.astype(np.uint32), weights=sums), first, last, len(arcs))
