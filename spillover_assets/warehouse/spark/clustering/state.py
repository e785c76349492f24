"""The clustering's central state: arrays that the arbiter keeps in Redis.

An array is packed in blocks, with a key each. A block's value is its items, followed by a record of every change since,
so that a reader pulls only the tail that it lacks. Once the changes would outweigh the items, the block starts afresh
under a new key. Executors never write, which is why a task may be lost or run twice.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from uuid import uuid4

import numpy as np

from spillover_assets.clustering.graph import Array
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.spark.clustering.redis_client import Client, connect, redis_explained, require_kept

BLOCK = 1 << 16
"""Items in a block. A position in it fits two bytes."""
BLOCKS_PER_TRIP = 32

_EXPIRY_SECONDS = 7 * 86_400  # for a driver that is killed and never runs again


def change_of(dtype: np.dtype) -> np.dtype:
    return np.dtype([("position", np.uint16), ("item", f"V{dtype.itemsize}")])


@dataclass(frozen=True)
class Shared:
    """The location in Redis of one array, as it stood at one moment."""

    prefix: str
    name: str
    """A name that no other array of the run has."""
    dtype: np.dtype
    length: int
    blocks: Array
    """For each block, the number of its key and the bytes under that key. Both are 0 while it has only zeros."""

    def key(self, block: int) -> str:
        return f"{self.prefix}:{self.name}:{block}:{self.blocks[block, 0]}"


@dataclass(frozen=True)
class Version:
    """What a task needs in order to read one version of the state from Redis."""

    address: str
    run: str
    number: int
    arrays: dict[str, Shared]


class Board:
    """Writes the state of one run."""

    def __init__(self, address: str, client: Client, namespace: str) -> None:
        self._address, self._client, self._run = address, client, uuid4().hex[:12]
        self._prefix, self._numbers = f"{namespace}:{self._run}", count(1)
        self._arrays: dict[str, tuple[Shared, Array]] = {}
        self.bytes_written = 0

    def publish(self, arrays: Mapping[str, Array]) -> Version:
        """Replaces the whole state with these arrays. Only the differences are sent to Redis."""
        with redis_explained(self._address, "the driver"):
            for name, (shared, _) in list(self._arrays.items()):
                if name not in arrays or (arrays[name].dtype, len(arrays[name])) != (shared.dtype, shared.length):
                    del self._arrays[name]
                    _unlink(self._client, [shared.key(block) for block in range(len(shared.blocks))])
            updated = {name: self._update(name, array) for name, array in arrays.items()}
        return Version(self._address, self._run, next(self._numbers), updated)

    def _update(self, name: str, array: Array) -> Shared:
        items = np.ascontiguousarray(array).view(f"V{array.itemsize}")
        if name not in self._arrays:
            blocks = np.zeros((-(-len(array) // BLOCK), 2), np.int64)
            shared = Shared(self._prefix, f"{name}{next(self._numbers)}", array.dtype, len(array), blocks)
            self._arrays[name] = shared, np.zeros(len(items), items.dtype)
        shared, sent = self._arrays[name]
        for first in range(0, len(shared.blocks), BLOCKS_PER_TRIP):
            expected = []
            with self._client.pipeline(transaction=False) as commands:
                for block in range(first, min(first + BLOCKS_PER_TRIP, len(shared.blocks))):
                    part = slice(block * BLOCK, (block + 1) * BLOCK)
                    expected += self._write(commands, shared, block, items[part], sent[part])
                replies = commands.execute()
            require_kept(self._address, all(due in (None, got) for due, got in zip(expected, replies, strict=True)))
        return replace(shared, blocks=shared.blocks.copy())

    def _write(self, commands: Client, shared: Shared, block: int, items: Array, sent: Array) -> list[int | None]:
        """Queues the commands that update one block, and returns the reply expected of each (None for any)."""
        number, stored = shared.blocks[block]
        changed = _differing(items, sent)
        if not len(changed):
            return []
        sent[:] = items
        change = change_of(shared.dtype)
        if number and stored + len(changed) * change.itemsize < 2 * items.nbytes:
            changes = np.empty(len(changed), change)
            changes["position"], changes["item"] = changed, items[changed]
            commands.append(shared.key(block), changes.tobytes())
            shared.blocks[block, 1] += changes.nbytes
            self.bytes_written += changes.nbytes
            return [int(shared.blocks[block, 1])]
        commands.unlink(shared.key(block))
        shared.blocks[block] = next(self._numbers), items.nbytes
        commands.set(shared.key(block), items.tobytes(), ex=_EXPIRY_SECONDS)
        self.bytes_written += items.nbytes
        return [None, None]


def _differing(items: Array, others: Array) -> Array:
    """The positions at which two arrays differ. Comparing machine words is many times faster than comparing records."""
    word = np.gcd(items.itemsize, 8)
    positions = np.flatnonzero(items.view(f"u{word}") != others.view(f"u{word}")) // (items.itemsize // word)
    return positions[np.diff(positions, prepend=-1) > 0]


def _unlink(client: Client, keys: list[str]) -> None:
    with client.pipeline(transaction=False) as commands:
        for key in keys:
            commands.unlink(key)
        commands.execute()


@contextmanager
def open_board(address: str, warehouse: str) -> Iterator[Board]:
    """Yields a board, and clears the warehouse's keys before and after. A warehouse runs only one stage at a time."""
    namespace = f"spillover:{warehouse}"

    def clear() -> None:
        with redis_explained(address, "the driver"):
            _unlink(client, list(client.scan_iter(f"{namespace}:*", count=10_000)))

    with redis_explained(address, "the driver"):
        client = connect(address)
    with client:
        clear()
        try:
            yield Board(address, client, namespace)
        finally:
            with suppress(SpilloverError):  # the first error is the one to report, and the next run clears them
                clear()
