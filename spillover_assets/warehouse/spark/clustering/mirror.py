"""What an executor keeps between tasks: its shards, and a copy of the state that it brings up to date from Redis.

Both are files on its own disk, mapped into memory, so that all of its cores share one copy.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
from filelock import FileLock

from spillover_assets.clustering.graph import Array
from spillover_assets.warehouse.spark.clustering.redis_client import connect, redis_explained, require_kept
from spillover_assets.warehouse.spark.clustering.state import BLOCK, BLOCKS_PER_TRIP, Shared, Version, change_of
from spillover_assets.warehouse.spark.parquet import remove
from spillover_assets.warehouse.spark.tasks import local_folder

_client = lru_cache(maxsize=1)(lambda address, _run: connect(address))


class Mirror:
    """One task's access to its executor's copies of the shards and the state."""

    def __init__(self, version: Version, folder: Path) -> None:
        self._version, self._folder = version, folder
        self.bytes_pulled = 0

    def keep(self, shard: Path) -> Path:
        """Returns this executor's copy of a shard's folder. Making one deletes the copies of other levels' shards."""
        kept = self._folder / "shards" / shard.parent.name / shard.name
        if not kept.exists():
            remove([other for other in self._folder.glob("shards/*") if other != kept.parent])
            shutil.copytree(shard, kept.with_suffix(".draft"), dirs_exist_ok=True).rename(kept)
        return kept

    def pull(self, name: str, first: int = 0, last: int | None = None) -> Array:
        """Updates the items from `first` to before `last` from Redis, and returns the whole array."""
        shared, address = self._version.arrays[name], self._version.address
        if not shared.length:
            return np.empty(0, shared.dtype)
        folder = self._folder / "state" / shared.name
        folder.mkdir(parents=True, exist_ok=True)
        array = _mapped(folder / "items", shared.dtype, shared.length)
        held = _mapped(folder / "blocks", shared.blocks.dtype, shared.blocks.size).reshape(-1, 2)
        wanted = np.arange(first // BLOCK, -(-(shared.length if last is None else last) // BLOCK))
        behind = wanted[(held[wanted] != shared.blocks[wanted]).any(axis=1)]
        for trip in range(0, len(behind), BLOCKS_PER_TRIP):
            blocks = behind[trip : trip + BLOCKS_PER_TRIP]
            starts = np.where(held[blocks, 0] == shared.blocks[blocks, 0], held[blocks, 1], 0).tolist()
            for block, start, tail in zip(blocks, starts, self._fetch(shared, blocks, starts), strict=True):
                require_kept(address, start + len(tail) == shared.blocks[block, 1])
                _apply(array[block * BLOCK : (block + 1) * BLOCK], tail, whole=not start)
                held[block] = shared.blocks[block]  # last, so that the next task repeats what a killed one began
                self.bytes_pulled += len(tail)
        return array

    def _fetch(self, shared: Shared, blocks: Array, starts: list[int]) -> list[bytes]:
        address = self._version.address
        with (
            redis_explained(address, "an executor"),
            _client(address, self._version.run).pipeline(transaction=False) as commands,
        ):
            for block, start in zip(blocks, starts, strict=True):
                commands.getrange(shared.key(block), start, int(shared.blocks[block, 1]) - 1)
            return commands.execute()


@contextmanager
def open_mirror(version: Version) -> Iterator[Mirror]:
    """Locks the executor's copy against its other tasks, and deletes the arrays that this version does not have."""
    home = local_folder() / "spillover-mirror"
    folder, current = home / version.run, {shared.name for shared in version.arrays.values()}
    with FileLock(home.with_suffix(".lock")):
        folder.mkdir(parents=True, exist_ok=True)
        latest = _mapped(folder / "version", np.dtype(np.int64), 1)
        if latest[0] > version.number:  # an attempt that Spark has given up on must not turn the copy back
            raise RuntimeError("This task belongs to a round that has ended.")
        latest[0] = version.number
        remove([other for other in home.iterdir() if other != folder])
        remove([old for old in folder.glob("state/*") if old.name not in current])
        yield Mirror(version, folder)


def _mapped(path: Path, dtype: np.dtype, length: int) -> Array:
    """Maps a file as an array that starts as zeros. Pages that are never written take neither disk nor memory."""
    with path.open("ab") as file:
        file.truncate(length * dtype.itemsize)
    return np.asarray(np.memmap(path, dtype, "r+"))


def _apply(block: Array, tail: bytes, whole: bool) -> None:
    items = block.view(f"V{block.itemsize}")
    if whole:
        items[:] = np.frombuffer(tail, items.dtype, len(items))
    changes = np.frombuffer(tail, change_of(block.dtype), offset=items.nbytes if whole else 0)
    items[changes["position"]] = changes["item"]  # where a position repeats, NumPy assigns the last
