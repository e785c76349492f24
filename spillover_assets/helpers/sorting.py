"""Sorts of whole numbers that count instead of comparing. On some processors NumPy's own are ten times slower."""

import numpy as np
from numpy.typing import NDArray

from spillover_assets.helpers.compiled import inlined, kernel, prefetch

Integers = NDArray[np.int64]

DIGIT_BITS = 12


def grouped(labels: NDArray[np.integer], count: int) -> tuple[NDArray[np.uint32], Integers]:
    """The positions in the order of their labels, which are below `count`, and the bounds of each label's among them.

    Positions with the same label keep their order.
    """
    order, bounds = np.empty(len(labels), np.uint32), np.zeros(count + 2, np.int64)
    _group(np.require(labels, np.int32, ["C", "W"]), order, bounds)
    return order, bounds[:-1]


@kernel
def _group(labels: NDArray[np.int32], order: NDArray[np.uint32], bounds: Integers) -> None:
    for item in range(len(labels)):
        if item + 32 < len(labels):
            prefetch(bounds, labels[item + 32] + 2)
        bounds[np.uint32(labels[item] + 2)] += 1
    for label in range(1, len(bounds)):
        bounds[label] += bounds[label - 1]
    for item in range(len(labels)):
        if item + 32 < len(labels):
            prefetch(bounds, labels[item + 32] + 1)
            prefetch(order, bounds[labels[item + 16] + 1])
        cursor = np.uint32(labels[item] + 1)
        order[np.uint64(bounds[cursor])] = item
        bounds[cursor] += 1


@inlined
def sort_by_digit(keys: Integers, into: Integers, shift: int, counts: Integers) -> None:
    """One pass of a radix sort. `counts` is scratch space for each value of a digit."""
    mask, total = len(counts) - 1, 0
    for digit in range(len(counts)):
        counts[digit] = 0
    for key in keys:
        counts[np.uint64(key >> shift & mask)] += 1
    for digit in range(len(counts)):
        counts[digit], total = total, total + counts[digit]
    for key in keys:
        place = np.uint64(key >> shift & mask)
        into[np.uint64(counts[place])] = key
        counts[place] += 1
