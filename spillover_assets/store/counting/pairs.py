"""Groups events by their pair of users: it deals them into ranges of users, and sorts each range in the cache."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillover_assets.helpers.compiled import kernel, mapped, prefetch, thread_count
from spillover_assets.helpers.numbering import NOBODY, Numbers
from spillover_assets.helpers.sorting import DIGIT_BITS, Integers, sort_by_digit
from spillover_assets.store.counting.events import Block

_PLACE_BITS, _KIND_BITS = 11, 21
_EVENTS_IN_A_RANGE = 1 << 14
_CELLS_IN_A_PART = 1 << 23


class Pairs(NamedTuple):
    first: Numbers
    second: Numbers
    sums: Integers
    """A row for each column of the events' worth."""


class _Dealt(NamedTuple):
    """An event's key has its first user's place in their range, its second user, and its row of `kinds`."""

    keys: Integers
    bounds: Integers
    """A row for each block, with the bounds of each range's keys."""
    kinds: Integers
    place_bits: int
    user_bits: int


def pair_sums(blocks: Sequence[Block], worth: Integers, labels: Numbers, members: int = NOBODY) -> Iterator[Pairs]:
    """Each pair of different users with an event in `blocks`, in order and in parts.

    `worth` has a row for each block, which each of its events adds to its pair. `labels` gives each user's place in the
    order. A pair has no direction and its lesser label first, unless `members` is given: then the source is first,
    and one of the two labels must be below that number.
    """
    if not blocks:
        return
    dealt = _deal_all(blocks, worth, labels, members)
    del blocks
    sizes = np.diff(dealt.bounds).sum(axis=0)

    def add_up(ranges: tuple[int, int]) -> Pairs:
        most, longest = sizes[slice(*ranges)].sum(), sizes[slice(*ranges)].max()
        room = Pairs(np.empty(most, np.int32), np.empty(most, np.int32), np.zeros((worth.shape[1], most), np.int64))
        counts = np.empty(1 << DIGIT_BITS, np.int64)
        found = _add_up(dealt, *ranges, np.empty(longest, np.int64), np.empty(longest, np.int64), counts, room)
        return Pairs(room.first[:found], room.second[:found], room.sums[:, :found])

    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // (_CELLS_IN_A_PART // (worth.shape[1] + 1)))) + 1
    parts = list(pairwise([0, *cuts.tolist(), len(sizes)]))
    for wave in range(0, len(parts), thread_count()):
        yield from mapped(add_up, parts[wave : wave + thread_count()], len(dealt.keys))


def _deal_all(blocks: Sequence[Block], worth: Integers, labels: Numbers, members: int) -> _Dealt:
    rows = dict[tuple[int, ...], int]()
    kinds = [rows.setdefault(tuple(row), len(rows)) for row in worth.tolist()]
    starts, users = np.cumsum([0, *(len(block.source) for block in blocks)]).tolist(), int(labels.max()) + 1
    place_bits = min(_PLACE_BITS, (users * _EVENTS_IN_A_RANGE // starts[-1]).bit_length())
    bounds = np.zeros((len(blocks), (users >> place_bits) + 3), np.int64)
    dealt = _Dealt(
        np.empty(starts[-1], np.int64), bounds, np.array(list(rows), np.int64), place_bits, users.bit_length()
    )

    def deal(number: int) -> None:
        block = blocks[number]
        bounds[number, 0] = starts[number]
        ends = np.empty((len(block.source), 2), np.int32)
        _deal(block.source, block.target, labels, members, kinds[number], ends, bounds[number], dealt)

    mapped(deal, range(len(blocks)), starts[-1])
    return dealt._replace(bounds=bounds[:, :-1].copy())


@kernel
def _deal(
    source: Numbers,
    target: Numbers,
    labels: Numbers,
    members: int,
    kind: int,
    ends: Numbers,
    bounds: Integers,
    to: _Dealt,
) -> None:
    """Writes one block's keys from `bounds[0]` on, and fills in the rest of `bounds`. `ends` is scratch space."""
    count, bits = 0, to.place_bits
    for event in range(len(source)):
        if event + 32 < len(source):
            prefetch(labels, target[event + 32])
            prefetch(labels, source[event + 32])
        one, other = labels[source[event]], labels[target[event]]
        low, high = min(one, other), max(one, other)
        if NOBODY < low < high and not low >= members >= 0:
            ends[count, 0], ends[count, 1] = (one, other) if members >= 0 else (low, high)
            bounds[(ends[count, 0] >> bits) + 2] += 1
            count += 1
    for number in range(1, len(bounds)):
        bounds[number] += bounds[number - 1]
    for event in range(count):
        first = np.int64(ends[event, 0])
        place = bounds[(first >> bits) + 1]
        bounds[(first >> bits) + 1] += 1
        prefetch(to.keys, place + 8)
        to.keys[place] = ((first & (1 << bits) - 1) << to.user_bits | ends[event, 1]) << _KIND_BITS | kind


@kernel
def _add_up(dealt: _Dealt, start: int, stop: int, keys: Integers, spare: Integers, counts: Integers, to: Pairs) -> int:
    """Writes the pairs of some ranges, and counts them. `keys`, `spare` and `counts` are scratch space."""
    row = -1
    for number in range(start, stop):
        count, last = 0, -1
        for block in range(len(dealt.bounds)):
            for event in range(np.uint64(dealt.bounds[block, number]), np.uint64(dealt.bounds[block, number + 1])):
                keys[np.uint64(count)] = dealt.keys[event]
                count += 1
        for shift in range(_KIND_BITS, _KIND_BITS + dealt.user_bits + dealt.place_bits, DIGIT_BITS):
            sort_by_digit(keys[:count], spare, shift, counts)
            keys, spare = spare, keys
        for key in keys[:count]:
            pair, kind = key >> _KIND_BITS, np.uint64(key & (1 << _KIND_BITS) - 1)
            row += pair != last
            last, place = pair, np.uint64(row)
            to.first[place] = number << dealt.place_bits | pair >> dealt.user_bits
            to.second[place] = pair & (1 << dealt.user_bits) - 1
            for column in range(np.uint64(len(to.sums))):
                to.sums[column, place] += dealt.kinds[kind, column]
    return row + 1
