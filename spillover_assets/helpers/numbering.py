"""Gives each distinct text a number, in a hash table that costs one read from memory for each look-up.

A text is known by a hash of 96 bits. Among a billion ids, the chance that any two share one is under 1 in 10¹¹.
An integer stands for its digits: 7 gets the number of "7", and not that of "007".
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.helpers.compiled import in_parts, inlined, kernel, prefetch

NOBODY = -1
"""The number of a NULL, and of a text that is not known. An array by number can hold a last entry for it."""

Numbers = NDArray[np.int32]
Texts: TypeAlias = pa.Array | pa.ChunkedArray

_ROWS_AT_ONCE = 1 << 16
_FULLEST = 0.7
_LOW_HALF = 0xFFFFFFFF
_ZERO = ord("0")
_MOST_DIGITS = 18
"""A text that is a natural number of up to this many digits is hashed by its value."""


class Numbering:
    """Numbers count from 0. The distinct `texts` that it starts with get their positions, or else these `numbers`."""

    def __init__(self, texts: Texts | None = None, numbers: NDArray[np.integer] | None = None) -> None:
        self.count, self._texts = 0, list[pa.Array]()
        self._slots = np.zeros((0, 2), np.int64)
        """A hash's first 64 bits, and then its other 32 beside the number plus 1. An empty slot is all zero."""
        if texts is not None:
            self._make_room(len(texts))
            self.add(texts)
        if numbers is not None and (shifts := numbers - np.arange(len(numbers))).any():
            self._slots[:, 1] += np.append(0, shifts)[self._slots[:, 1] & _LOW_HALF]
            positions = np.full(numbers.max() + 1, NOBODY)
            positions[numbers] = np.arange(len(numbers))
            self.count, self._texts = len(positions), self.texts.take(pa.array(positions, mask=positions < 0)).chunks

    @property
    def texts(self) -> pa.ChunkedArray:
        """The text of each number, or null for a number that was skipped."""
        return pa.chunked_array(self._texts, pa.large_string())

    def add(self, texts: Texts) -> Numbers:
        """Returns each text's number. One that is new gets the next."""
        numbers, new_rows = np.empty(len(texts), np.int32), np.empty(min(len(texts), _ROWS_AT_ONCE), np.int32)
        for rows, piece in _pieces(texts):
            self._make_room(len(piece))
            if new := _look_up(self._slots, _hashes(piece), numbers[rows], self.count, new_rows):
                self._texts.append((piece if new == len(piece) else piece.take(new_rows[:new])).cast(pa.large_string()))
                self.count += new
        return numbers

    def find(self, texts: Texts) -> Numbers:
        """Returns each text's number, or `NOBODY`."""
        numbers = np.full(len(texts), NOBODY, np.int32)

        def look_up(part: slice) -> None:
            for rows, piece in _pieces(texts[part]):
                _look_up(self._slots, _hashes(piece), numbers[part][rows], 0, np.empty(0, np.int32))

        in_parts(look_up, len(texts) if self.count else 0, least=_ROWS_AT_ONCE)
        return numbers

    def _make_room(self, more: int) -> None:
        if self.count + more >= _FULLEST * len(self._slots):
            slots = np.zeros((1 << int((self.count + more) / _FULLEST).bit_length(), 2), np.int64)
            _move(self._slots, slots)
            self._slots = slots


def _pieces(texts: Texts) -> Iterator[tuple[slice, pa.Array]]:
    done = 0
    for chunk in texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]:
        for start in range(0, len(chunk), _ROWS_AT_ONCE):
            piece = chunk.slice(start, _ROWS_AT_ONCE)
            if not (pa.types.is_string(piece.type) or _are_naturals(piece)):
                piece = piece.cast(pa.large_string())
            yield slice(done, done := done + len(piece)), piece


def _are_naturals(piece: pa.Array) -> bool:
    return bool(piece.type == pa.int64() and _values(piece).view(np.uint64).max() < 10**_MOST_DIGITS)


def _values(integers: pa.Array) -> NDArray[np.int64]:
    return np.asarray(integers.fill_null(0) if integers.null_count else integers)


def _hashes(texts: pa.Array) -> NDArray[np.int64]:
    hashes = np.empty((len(texts), 2), np.int64)
    if texts.type == pa.int64():
        _hash_naturals(_values(texts), hashes)
    else:
        _, offsets, characters = texts.buffers()
        ends = np.frombuffer(offsets, np.int32 if pa.types.is_string(texts.type) else np.int64)
        ends = ends[texts.offset : texts.offset + len(texts) + 1].astype(np.int64)
        padded = bytearray(memoryview(characters or b"")[ends[0] : ends[-1]]) + bytes(16)
        _hash(ends - ends[0], np.ndarray(len(padded) - 7, "<i8", padded, strides=(1,)), hashes)
    if texts.null_count:
        hashes[texts.is_null().to_numpy(zero_copy_only=False)] = 0
    return hashes


@inlined
def _mixed(bits: int, first: int, second: int) -> int:
    """A one-to-one scrambling of 64 bits, of the form of SplitMix64's."""
    bits = (bits ^ (bits >> 32 & _LOW_HALF)) * first
    bits = (bits ^ (bits >> 29 & 0x7FFFFFFFF)) * second
    return bits ^ (bits >> 32 & _LOW_HALF)


@inlined
def _of_natural(value: int) -> tuple[int, int]:
    return _mixed(value, 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D), 1 << 32


@kernel
def _hash_naturals(values: NDArray[np.int64], hashes: NDArray[np.int64]) -> None:
    for row in range(len(hashes)):
        hashes[row, 0], hashes[row, 1] = _of_natural(values[row])


@inlined
def _as_natural(words: NDArray[np.int64], start: int, end: int) -> int:
    """Returns the natural number that is written this way and no other, or -1 for a text such as "007" or "7a"."""
    if start == end or end - start > _MOST_DIGITS or (words[start] & 0xFF == _ZERO and end - start > 1):
        return -1
    value = 0
    for place in range(start, end):
        digit = (words[np.uint64(place)] & 0xFF) - _ZERO
        if digit < 0 or digit > 9:
            return -1
        value = value * 10 + digit
    return value


@kernel
def _hash(ends: NDArray[np.int64], words: NDArray[np.int64], hashes: NDArray[np.int64]) -> None:
    """`words` has the eight bytes from each position on. A hash's second half is never zero, which marks a NULL."""
    for row in range(len(hashes)):
        start, end = ends[row], ends[row + 1]
        value = _as_natural(words, start, end)
        if value >= 0:
            hashes[row, 0], hashes[row, 1] = _of_natural(value)
            continue
        one = other = (end - start + 1) * 0x61C8864680B583EB
        while start < end:
            word = words[np.uint64(start)] << 8 * max(0, start + 8 - end)
            one = _mixed(one ^ word, 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D)
            other = _mixed(other + word, 0x369DEA0F31A53F85, 0x27BB2EE687B0B0FD)
            start += 8
        hashes[row, 0], hashes[row, 1] = one, other | 1


@kernel
def _look_up(
    slots: NDArray[np.int64], hashes: NDArray[np.int64], numbers: Numbers, count: int, new_rows: Numbers
) -> int:
    """Writes the numbers. If `new_rows` has room, it adds the unknown hashes, lists their rows, and counts them."""
    mask, new = len(slots) - 1, 0
    for row in range(len(hashes)):
        if row + 24 < len(hashes):
            prefetch(slots, 2 * (hashes[row + 24, 0] & mask))
        one, other = hashes[row, 0], hashes[row, 1]
        slot = np.uint64(one & mask)
        while slots[slot, 1] and (slots[slot, 0] != one or slots[slot, 1] >> 32 != other >> 32):
            slot = np.uint64((np.int64(slot) + 1) & mask)
        if not slots[slot, 1] and other and len(new_rows):
            new_rows[new] = row
            new += 1
            slots[slot, 0], slots[slot, 1] = one, other >> 32 << 32 | count + new
        numbers[row] = (slots[slot, 1] & _LOW_HALF) - 1
    return new


@kernel
def _move(slots: NDArray[np.int64], larger: NDArray[np.int64]) -> None:
    mask = len(larger) - 1
    for old in range(len(slots)):
        if slots[old, 1]:
            slot = slots[old, 0] & mask
            while larger[slot, 1]:
                slot = (slot + 1) & mask
            larger[slot, 0], larger[slot, 1] = slots[old, 0], slots[old, 1]
