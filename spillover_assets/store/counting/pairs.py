"""Groups events by their pair of users: it deals them into ranges of users, and sorts each range in the cache."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillover_assets.helpers.compiled import kernel, mapped, prefetch, thread_count
from spillover_assets.helpers.numbering import NOBODY, Numbers
from spillover_assets.helpers.sorting import DIGIT_BITS, Integers, sort_by_digit
from spillover_assets.store.counting.in_sql import Pairs

_PLACE_BITS, _KIND_BITS = 11, 21
_EVENTS_IN_A_RANGE = 1 << 14
_CELLS_IN_A_PART = 1 << 23


Events = tuple[Numbers, Numbers, Numbers]
"""Each event's source, its target, and the row of `worth` that it adds to their pair."""


class _Dealt(NamedTuple):
    """An event's key has its first user's place in their range, its second user, and its row of `kinds`."""

    keys: Integers
    bounds: Integers
    """A row for each batch, with the bounds of each range's keys."""
    kinds: Integers
    place_bits: int
    user_bits: int


def pair_sums(batches: Iterable[Events], most: int, worth: Integers, labels: Numbers, members: int) -> Iterator[Pairs]:
    """Reads up to `most` events, and returns the sums of each pair of different users, in order and in parts.

    `labels` gives each user's place in the order. If `members` is `NOBODY`, a pair has no direction and its lesser
    label is first. Otherwise the source is first, and one of the two labels must be below that number.
    """
    users = int(labels.max()) + 1
    place_bits = min(_PLACE_BITS, (users * _EVENTS_IN_A_RANGE // (most or 1)).bit_length())
    dealt = _Dealt(np.empty(most, np.int64), np.empty((0, 0), np.int64), worth, place_bits, users.bit_length())
    bounds = [np.zeros((users >> place_bits) + 3, np.int64)]
    for source, target, kinds in batches:
        bounds.append(np.zeros_like(bounds[-1]))
        bounds[-1][0] = bounds[-2][-1]
        _deal(source, target, kinds, labels, members, np.empty((len(source), 3), np.int32), bounds[-1], dealt)
    return _added_up(dealt._replace(bounds=np.array(bounds)[:, :-1].copy()))


def _added_up(dealt: _Dealt) -> Iterator[Pairs]:
    totals = dealt.kinds.shape[1]
    sizes = np.diff(dealt.bounds).sum(axis=0)

    def add_up(ranges: tuple[int, int]) -> Pairs:
        most, longest = sizes[slice(*ranges)].sum(), sizes[slice(*ranges)].max()
        room = Pairs(np.empty(most, np.int32), np.empty(most, np.int32), np.zeros((totals, most), np.int64))
        counts = np.empty(1 << DIGIT_BITS, np.int64)
        found = _add_up(dealt, *ranges, np.empty(longest, np.int64), np.empty(longest, np.int64), counts, room)
        return Pairs(room.first[:found], room.second[:found], room.sums[:, :found])

    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // (_CELLS_IN_A_PART // (totals + 1)))) + 1
    parts = list(pairwise([0, *cuts.tolist(), len(sizes)]))
    for wave in range(0, len(parts), thread_count()):
        yield from mapped(add_up, parts[wave : wave + thread_count()], len(dealt.keys))


@kernel
def _deal(
    source: Numbers,
    target: Numbers,
    kinds: Numbers,
    labels: Numbers,
    members: int,
    ends: Numbers,
    bounds: Integers,
    to: _Dealt,
) -> None:
    """Writes one batch's keys from `bounds[0]` on, and fills in the rest of `bounds`. `ends` is scratch space."""
    count, bits = 0, to.place_bits
    for event in range(len(source)):
        if event + 32 < len(source):
            prefetch(labels, target[event + 32])
            prefetch(labels, source[event + 32])
        one, other = labels[source[event]], labels[target[event]]
        low, high = min(one, other), max(one, other)
        if NOBODY < low < high and not low >= members >= 0:
            ends[count, 0], ends[count, 1] = (one, other) if members >= 0 else (low, high)
            ends[count, 2] = kinds[event]
            bounds[(ends[count, 0] >> bits) + 2] += 1
            count += 1
    for number in range(1, len(bounds)):
        bounds[number] += bounds[number - 1]
    for event in range(count):
        first = np.int64(ends[event, 0])
        place = bounds[(first >> bits) + 1]
        bounds[(first >> bits) + 1] += 1
        prefetch(to.keys, place + 8)
        to.keys[place] = ((first & (1 << bits) - 1) << to.user_bits | ends[event, 1]) << _KIND_BITS | ends[event, 2]


@kernel
def _add_up(dealt: _Dealt, start: int, stop: int, keys: Integers, spare: Integers, counts: Integers, to: Pairs) -> int:
    """Writes the pairs of some ranges, and counts them. `keys`, `spare` and `counts` are scratch space."""
    row = -1
    for number in range(start, stop):
        count, last = 0, -1
        for batch in range(len(dealt.bounds)):
            for event in range(np.uint64(dealt.bounds[batch, number]), np.uint64(dealt.bounds[batch, number + 1])):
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
