"""Adds up edge weight by cluster, in a hash table small enough to stay in the processor's nearest cache."""

from typing import NamedTuple

import numpy as np

from spillover_assets.clustering.graph import Adjacency, Array
from spillover_assets.helpers.compiled import inlined, prefetch

_EMPTY = -1
_SMALLEST = 2048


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
    """Confines a tally to as much of its table as this many labels need."""
    length = _SMALLEST
    while length < 4 * most_labels:
        length *= 2
    return length - 1


@inlined
def find_slot(tally: Tally, mask: int, label: int) -> np.uint32:
    slot = np.uint32((label * 2654435761 >> 15) & mask)
    # One branch that is almost never taken, where `and` would give two that cannot be predicted.
    while (tally.labels[slot] ^ label) * (tally.labels[slot] - _EMPTY) != 0:
        slot = np.uint32((slot + 1) & mask)
    return slot


@inlined
def add_weight(tally: Tally, mask: int, used: int, label: int, weight: float) -> int:
    """Adds weight to a label's total, and returns the number of slots that are now in use."""
    slot = find_slot(tally, mask, label)
    tally.slots[np.uint32(used)] = slot
    used += tally.labels[slot] == _EMPTY
    tally.labels[slot] = label
    tally.weights[slot] += weight
    return used


@inlined
def add_edges(tally: Tally, mask: int, used: int, adjacency: Adjacency, labels: Array, node: int) -> int:
    for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
        used = add_weight(tally, mask, used, labels[adjacency.neighbours[arc]], adjacency.weights[arc])
    return used


@inlined
def lead_with_heaviest(tally: Tally, used: int, other_than: int) -> None:
    """Swaps the heaviest label but one into the first position."""
    heaviest, most = 0, 0.0
    for position in range(used):
        slot = tally.slots[np.uint32(position)]
        weight = tally.weights[slot] * (tally.labels[slot] != other_than)
        heaviest, most = position if weight > most else heaviest, max(most, weight)
    tally.slots[0], tally.slots[np.uint32(heaviest)] = tally.slots[np.uint32(heaviest)], tally.slots[0]


@inlined
def take(tally: Tally, position: int) -> tuple[int, float]:
    """Empties one of the slots in use, and returns its label and weight."""
    slot = tally.slots[np.uint32(position)]
    label, weight = tally.labels[slot], tally.weights[slot]
    tally.labels[slot], tally.weights[slot] = _EMPTY, 0.0
    return label, weight


@inlined
def look_ahead(adjacency: Adjacency, labels: Array, nodes: Array, position: int) -> None:
    """Starts loading what the next few nodes will need, since waiting for memory is most of the work."""
    if position + 16 < len(nodes) and len(labels) > 100_000:
        prefetch(adjacency.offsets, nodes[position + 16])
        row = adjacency.offsets[nodes[position + 8]]
        for arc in (row, row + 16):
            prefetch(adjacency.neighbours, arc)
            prefetch(adjacency.weights, arc)
        node = nodes[position + 3]
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            prefetch(labels, adjacency.neighbours[arc])
