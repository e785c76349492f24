"""Adds up edge weight by cluster, in a hash table small enough to stay in the processor's nearest cache."""

from typing import NamedTuple

import numpy as np

from spillover_assets.clustering.graph import Adjacency, Array
from spillover_assets.helpers.compiled import inlined, prefetch

_EMPTY = -1
_SMALLEST = 512
_GOLDEN = 0x61C88647  # the multiplier of Fibonacci hashing


class Tally(NamedTuple):
    """One thread's scratch space. `slots` lists the slots in use, in the order in which they were first used."""

    labels: Array
    weights: Array
    slots: Array


def new_tally(most_labels: int) -> Tally:
    length = max(_SMALLEST, 1 << (4 * int(most_labels) + 4).bit_length())
    return Tally(np.full(length, _EMPTY, np.int32), np.zeros(length), np.empty(most_labels + 2, np.uint32))


@inlined
def slot_mask(most_labels: int) -> int:
    """Returns the mask of the slots to use for up to this many labels, which fill at most a quarter of them."""
    length = _SMALLEST
    while length < 4 * most_labels:
        length *= 2
    return length - 1


@inlined
def find_slot(tally: Tally, mask: int, label: int) -> np.uint64:
    """Returns the slot that holds a label, or else the empty one where it belongs."""
    slot = np.uint64((label * _GOLDEN >> 15) & mask)
    # The XOR is 0 for this label and negative for an empty slot, so one branch, rarely taken, finds a collision.
    while tally.labels[slot] ^ label > 0:
        slot = np.uint64((np.int64(slot) + 1) & mask)
    return slot


@inlined
def add_weight(tally: Tally, mask: int, used: int, label: int, weight: float) -> int:
    """Adds weight to a label's total, and returns the number of slots that are now in use."""
    slot = find_slot(tally, mask, label)
    tally.slots[np.uint64(used)] = slot
    used += tally.labels[slot] < 0
    tally.labels[slot] = label
    tally.weights[slot] += weight
    return used


@inlined
def add_edges(tally: Tally, mask: int, used: int, adjacency: Adjacency, labels: Array, node: int) -> int:
    """Adds each of a node's edges to its neighbour's label, and returns the number of slots that are now in use."""
    for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
        used = add_weight(tally, mask, used, labels[adjacency.neighbours[arc]], adjacency.weights[arc])
    return used


@inlined
def lead_with_heaviest(tally: Tally, used: int) -> None:
    """Swaps the heaviest label into the first position."""
    heaviest, most = 0, 0.0
    for position in range(used):
        weight = tally.weights[tally.slots[np.uint64(position)]]
        heaviest, most = position if weight > most else heaviest, max(most, weight)
    tally.slots[0], tally.slots[np.uint32(heaviest)] = tally.slots[np.uint32(heaviest)], tally.slots[0]


@inlined
def take(tally: Tally, position: int) -> tuple[int, float]:
    """Empties one of the slots in use, and returns its label and weight."""
    slot = tally.slots[np.uint64(position)]
    label, weight = tally.labels[slot], tally.weights[slot]
    tally.labels[slot], tally.weights[slot] = _EMPTY, 0.0
    return label, weight


@inlined
def look_ahead(adjacency: Adjacency, labels: Array, nodes: Array, position: int) -> None:
    """Prefetches the edges of the `nodes` after this position, and their neighbours' entries in `labels`."""
    if position + 16 < len(nodes) and len(labels) > 100_000:
        prefetch(adjacency.offsets, nodes[position + 16])
        row = adjacency.offsets[nodes[position + 8]]
        for arc in (row, row + 16):
            prefetch(adjacency.neighbours, arc)
            prefetch(adjacency.weights, arc)
        node = nodes[position + 3]
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            prefetch(labels, adjacency.neighbours[arc])
