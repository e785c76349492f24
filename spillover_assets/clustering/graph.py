"""An undirected weighted graph in compressed sparse rows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.compiled import kernel, prefetch, thread_count, threads

Array = NDArray[Any]

LARGE = 1_000_000
"""The number of edges above which a graph takes shortcuts to save time and memory."""

_LOW_HALF = 0xFFFFFFFF
_LIGHTEST = 1e-30
_LEAST_TO_DEAL, _RANGE_BITS = 1 << 20, 10


class Adjacency(NamedTuple):
    """Each edge in both directions. Node i's are at offsets[i]:offsets[i + 1]."""

    offsets: Array  # int64
    neighbours: Array  # uint32
    weights: Array  # float32, above 0


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes 0..n-1. A node is one user or, in a contracted graph, several.

    Every weight is held divided by `unit`, a power of two, so that any scale fits single precision.
    """

    adjacency: Adjacency
    sizes: Array
    """Users in each node (int32)."""
    degrees: Array
    """Each node's edge weight, with the weight inside it counted twice (float64)."""
    unit: float = 1.0
    exact_weights: Array | None = None
    """The double-precision weight of each edge, ordered by its ends. It is None if single precision rounded none."""

    @property
    def nodes(self) -> int:
        return len(self.sizes)

    @property
    def users(self) -> int:
        return int(self.sizes.sum())

    @property
    def edges(self) -> int:
        return len(self.adjacency.neighbours) // 2

    @property
    def is_large(self) -> bool:
        return self.edges > LARGE

    @classmethod
    def from_edges(cls, users: int, a: ArrayLike, b: ArrayLike, weight: ArrayLike | None = None) -> "Graph":
        """Builds the graph of edges a[i]-b[i] among nodes 0..users-1, whatever their order and direction.

        Weights of the same pair add up; without weights, a pair counts once however often it is given. An edge from
        a node to itself, or of weight 0, is no edge.
        """
        pairs, weights = _distinct_pairs(*_checked(users, np.asarray(a), np.asarray(b), weight))
        unit = 1.0
        if len(weights):
            unit = math.ldexp(0.5, math.frexp(weights.max())[1])
            weights /= unit
        offsets, degrees = np.zeros(users + 2, np.int64), np.zeros(users)
        _count_neighbours(pairs, weights, offsets, degrees)
        np.cumsum(offsets, out=offsets)
        arcs = 2 * len(pairs)
        adjacency = Adjacency(offsets[:-1], np.empty(arcs, np.uint32), np.empty(arcs, np.float32))
        rounded = _fill_rows(pairs, weights, offsets[1:], adjacency)
        return cls(adjacency, np.ones(users, np.int32), degrees, unit, weights if rounded else None)


def first_bad_weight(weights: Array) -> int | None:
    """Returns the position of the first weight that is negative or not finite, or None."""
    bad = ~(np.isfinite(weights) & (weights >= 0))
    return int(bad.argmax()) if bad.any() else None


def bad_weight(a: object, b: object, weight: object) -> SpilloverError:
    return SpilloverError(
        f"The edge between {a} and {b} has weight {weight}. A weight must be a finite number, 0 or more: "
        "correct the edge or remove it."
    )


def _checked(users: int, a: Array, b: Array, weight: ArrayLike | None) -> tuple[Array, Array, Array | None]:
    weights = None if weight is None else np.asarray(weight, np.float64)
    if a.shape != b.shape or (weights is not None and weights.shape != a.shape):
        raise SpilloverError("The edges' ends and weights differ in length. Give one of each for every edge.")
    for ends in (a, b):
        if len(ends) and (ends.dtype.kind not in "iu" or ends.min() < 0 or ends.max() >= users):
            raise SpilloverError(f"The ends of an edge must be whole numbers from 0 to {users - 1}.")
    if weights is not None and (bad := first_bad_weight(weights)) is not None:
        raise bad_weight(a[bad], b[bad], weights[bad])
    return a, b, weights


def _distinct_pairs(a: Array, b: Array, weights: Array | None) -> tuple[Array, Array]:
    """Returns the sorted pairs, each as lower end << 32 | higher end, and their weights, which are empty if none."""
    pairs = np.minimum(a, b).astype(np.int64, copy=False)
    pairs <<= 32
    np.bitwise_or(pairs, np.maximum(a, b), out=pairs, dtype=np.int64, casting="unsafe")
    real = a != b if weights is None else (a != b) & (weights > 0)
    if not real.all():
        pairs, weights = pairs[real], None if weights is None else weights[real]
    if weights is None:
        pairs.sort()
        repeated = pairs[1:] == pairs[:-1]
        return pairs[np.r_[True, ~repeated]] if repeated.any() else pairs, np.empty(0)
    pairs, weights = (pairs, weights.copy()) if (pairs[1:] >= pairs[:-1]).all() else _sorted(pairs, weights)
    return _add_repeats(pairs, weights)


def _sorted(pairs: Array, weights: Array) -> tuple[Array, Array]:
    """Sorts the edges by pair. Splitting them first into ranges that fit the CPU's cache is several times faster."""
    if len(pairs) < _LEAST_TO_DEAL:
        order = np.argsort(pairs)
        return pairs[order], weights[order]
    shift = max(0, int(pairs.max()).bit_length() - _RANGE_BITS)
    bounds = np.zeros(2**_RANGE_BITS + 2, np.int64)
    dealt_pairs, dealt_weights = np.empty_like(pairs), np.empty(len(pairs))
    _deal(pairs, weights, shift, bounds, dealt_pairs, dealt_weights)

    def sort(first: int) -> None:
        for number in range(first, 2**_RANGE_BITS, thread_count()):
            part = slice(bounds[number], bounds[number + 1])
            order = np.argsort(dealt_pairs[part])
            dealt_pairs[part], dealt_weights[part] = dealt_pairs[part][order], dealt_weights[part][order]

    with threads() as run:
        run(sort, range(thread_count()))
    return dealt_pairs, dealt_weights


@kernel
def _deal(pairs: Array, weights: Array, shift: int, bounds: Array, dealt_pairs: Array, dealt_weights: Array) -> None:
    for pair in pairs:
        bounds[(pair >> shift) + 2] += 1
    for number in range(1, len(bounds)):
        bounds[number] += bounds[number - 1]
    for edge in range(len(pairs)):
        place = bounds[(pairs[edge] >> shift) + 1]
        bounds[(pairs[edge] >> shift) + 1] += 1
        prefetch(dealt_pairs, place + 8)
        prefetch(dealt_weights, place + 8)
        dealt_pairs[place], dealt_weights[place] = pairs[edge], weights[edge]


def _add_repeats(pairs: Array, weights: Array) -> tuple[Array, Array]:
    repeated = pairs[1:] == pairs[:-1]
    if not repeated.any():
        return pairs, weights
    # A sum of three or more floats depends on their order.
    third = np.flatnonzero(repeated[1:] & repeated[:-1])
    if len(third):
        in_long_run = np.zeros(len(pairs), bool)
        in_long_run[third] = in_long_run[third + 1] = in_long_run[third + 2] = True
        terms = weights[in_long_run]
        weights[in_long_run] = terms[np.lexsort((terms, pairs[in_long_run]))]
    starts = np.flatnonzero(np.r_[True, ~repeated])
    with np.errstate(over="ignore"):
        return pairs[starts], np.minimum(np.add.reduceat(weights, starts), np.finfo(np.float64).max)


@kernel
def _count_neighbours(pairs: Array, weights: Array, counts: Array, degrees: Array) -> None:
    for edge in range(len(pairs)):
        if edge + 32 < len(pairs):
            prefetch(counts, (pairs[edge + 32] & _LOW_HALF) + 2)
            prefetch(degrees, pairs[edge + 32] & _LOW_HALF)
        weight = weights[edge] if len(weights) else 1.0
        for end in (pairs[edge] >> 32, pairs[edge] & _LOW_HALF):
            counts[end + 2] += 1
            degrees[end] += weight


@kernel
def _fill_rows(pairs: Array, weights: Array, cursors: Array, adjacency: Adjacency) -> bool:
    """Writes each edge at both of its ends' cursors, which advance. Returns whether any weight was rounded."""
    rounded = False
    for edge in range(len(pairs)):
        if edge + 32 < len(pairs):
            prefetch(cursors, pairs[edge + 32] & _LOW_HALF)
            ahead = cursors[pairs[edge + 16] & _LOW_HALF]
            prefetch(adjacency.neighbours, ahead)
            prefetch(adjacency.weights, ahead)
        low, high = pairs[edge] >> 32, pairs[edge] & _LOW_HALF
        exact = weights[edge] if len(weights) else 1.0
        weight = np.float32(exact if exact > _LIGHTEST else _LIGHTEST)
        rounded |= weight != exact
        for end, other in ((low, high), (high, low)):
            adjacency.neighbours[cursors[end]] = other
            adjacency.weights[cursors[end]] = weight
            cursors[end] += 1
    return rounded
