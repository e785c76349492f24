"""Sums over members, which are most of the work.

Among many members, each one's figures are held in single precision, which halves the memory and the time. They are
added up in double precision, so a result is off by under a hundredth of its standard error.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spillover_assets.helpers.compiled import kernel, prefetch
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import Integers, precision_for

Reals = NDArray[Any]
"""Floats of either precision."""

_BLOCK = 1 << 17
_MOST_ROWS = 12
_SAFE_SIZE = 1e15
_CACHED_BYTES, _CACHED_MEMBERS = 1 << 20, 1024
_NO_PLACES = np.empty(0, np.int32)


def narrowed(values: Floats) -> Reals:
    """Converts values to the precision for this many members, unless they are too large or too small for it."""
    size = max(np.nanmax(values, initial=0), -np.nanmin(values, initial=0))
    is_safe = not size or 1 / _SAFE_SIZE < size < _SAFE_SIZE
    return values.astype(precision_for(values.shape[-1]), copy=False) if is_safe else values


def blocks(members: int) -> Iterator[slice]:
    """Yields slices of the members that are short enough for the cache, and long enough to run on threads."""
    return (slice(start, start + _BLOCK) for start in range(0, members, _BLOCK))


def dot(left: Reals, right: Reals) -> Any:
    """Returns the sum over members of each row of `left` times each row of `right`. Either may be one row."""
    return sum(np.asarray(left[..., part] @ right[..., part].T, float) for part in blocks(left.shape[-1]))


def combined(weights: Floats, rows: Reals) -> Reals:
    """Returns the weighted sum of the rows, in their precision."""
    return np.asarray(weights.astype(rows.dtype) @ rows)


def add_product(sums: Reals, weights: Floats, rows: Reals, part: slice) -> None:
    """Adds `weights @ rows[:, part]` to `sums[:, part]`. BLAS would spend longer on copying so few rows."""
    rows = np.ascontiguousarray(rows)
    _add_product(sums, np.ascontiguousarray(weights, rows.dtype), rows, *part.indices(rows.shape[1])[:2])


@kernel
def _add_product(sums: Reals, weights: Reals, rows: Reals, start: int, stop: int) -> None:
    for first in range(start, stop, _CACHED_MEMBERS):
        for row in range(len(rows)):
            for each in range(len(sums)):
                weight = weights[each, row]
                for member in range(np.uint64(first), np.uint64(min(first + _CACHED_MEMBERS, stop))):
                    sums[each, member] += weight * rows[row, member]


def sums_by(
    groups: Integers, count: int, rows: Reals, weights: Reals | None = None, at: Integers | None = None
) -> Floats:
    """Returns the sum of `rows` in each of `count` groups, with a row for each of `rows`, or flat if that is.

    `weights` and `at` are as for `add_by`.
    """
    sums = np.zeros((count, len(rows) if rows.ndim > 1 else 1))
    add_by(sums, groups, np.atleast_2d(rows), weights, at)
    return sums.T if rows.ndim > 1 else sums[:, 0]


def add_by(
    sums: Reals, groups: Integers, rows: Reals, weights: Reals | None = None, at: Integers | None = None
) -> None:
    """Adds each `weights[i] * rows[:, at[i]]` to `sums[groups[i]]`. By default `at[i]` is i, and weights are 1."""
    assert len(rows) <= _MOST_ROWS
    rows = np.ascontiguousarray(rows, rows.dtype if rows.dtype == np.float32 else np.float64)
    weights = np.ascontiguousarray(np.empty(0) if weights is None else weights, rows.dtype)
    places = (np.require(each, np.int32, ["C", "W"]) for each in (groups, _NO_PLACES if at is None else at))
    _add_by(sums, *places, rows, weights, sums.nbytes > _CACHED_BYTES)


@kernel
def _add_by(sums: Reals, groups: Integers, at: Integers, rows: Reals, weights: Reals, scattered: bool) -> None:
    for item in range(len(groups)):
        if scattered and item + 24 < len(groups):
            prefetch(sums, groups[item + 24] * sums.shape[1])
        group, column = np.uint32(groups[item]), np.uint64(at[item] if len(at) else item)
        weight = np.float64(weights[item]) if len(weights) else 1.0
        for row in range(_MOST_ROWS):  # a fixed number, so that the loop is unrolled
            if row == len(rows):
                break
            sums[group, row] += weight * rows[row, column]
