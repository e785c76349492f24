"""GrowthBook's version 2 hash, over whole columns of ids."""

from collections.abc import Sequence
from typing import TypeAlias
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

SLOTS = 10_000

Ids: TypeAlias = Sequence[str] | pa.Array | pa.ChunkedArray

_BASIS = 0x811C9DC5
_PRIME = 0x01000193


def ascii_seed(text: str) -> str:
    """Percent-encodes what is not ASCII, which SDKs hash in different ways: "été 2" becomes "%C3%A9t%C3%A9 2"."""
    return "".join(character if character.isascii() else quote(character) for character in text)


def _fnv(text: str, state: int = _BASIS) -> int:
    """32-bit FNV-1a over UTF-16 code units, as JavaScript sees a string."""
    for unit in np.frombuffer(text.encode("utf-16-le"), dtype="<u2").tolist():
        state = ((state ^ unit) * _PRIME) & 0xFFFFFFFF
    return state


def _fnv_each(prefix: str, ids: Ids) -> NDArray[np.uint32]:
    """`_fnv(prefix + id)` for each id, one character position at a time."""
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.cast(pa.large_string()).combine_chunks()
    texts = ids.cast(pa.large_string()) if isinstance(ids, pa.Array) else pa.array(ids, pa.large_string())
    start = _fnv(prefix)
    states = np.full(len(texts), start, dtype=np.uint32)
    if not len(texts):
        return states
    _, offset_buffer, byte_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, dtype=np.int64)[texts.offset : texts.offset + len(texts) + 1]
    characters = np.frombuffer(byte_buffer or b"", dtype=np.uint8)
    lengths = np.diff(offsets)
    unfinished = np.arange(len(texts))
    for position in range(lengths.max()):
        unfinished = unfinished[lengths[unfinished] > position]
        states[unfinished] = (states[unfinished] ^ characters[offsets[unfinished] + position]) * np.uint32(_PRIME)
    # A byte is a code unit only in ASCII.
    for row in np.flatnonzero(~pc.string_is_ascii(texts).to_numpy(zero_copy_only=False)):
        states[row] = _fnv(texts[row].as_py(), start)
    return states


def slots(seed: str, ids: Ids) -> NDArray[np.int64]:
    """Each unit's slot, from 0 to 9,999: `F(str(F(seed + unit))) % 10000`."""
    digits = pa.array(_fnv_each(seed, ids)).cast(pa.large_string())
    return _fnv_each("", digits).astype(np.int64) % SLOTS


def buckets(seed: str, ids: Ids, count: int) -> NDArray[np.int64]:
    """Each unit's bucket, from 0 to `count` - 1, independent of its slot."""
    mixed = _fnv_each(f"{seed}/bucket/", ids).astype(np.uint64)
    # FNV's low bits follow the id's low bits, so they are spread with SplitMix64's finaliser.
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((mixed ^ (mixed >> np.uint64(31))) % np.uint64(count)).astype(np.int64)
