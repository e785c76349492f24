"""Keeps users in their experiment's part of a layer when they get new clusters."""

from math import ceil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.assignment.hashing import Ids, slots
from spillover_assets.assignment.layout import LayerRange

_MOST_AT_ONCE = 2**20


def holds(layer: LayerRange, cluster_ids: Ids) -> NDArray[np.bool_]:
    slot = slots(layer.seed, cluster_ids)
    return (layer.start <= slot) & (slot < layer.end)


def ids_within(layer: LayerRange, cluster_ids: pa.Array) -> pa.Array:
    """Each id with the first of the endings -0, -1 and so on that makes it hash to one of the range's slots."""
    encoded = cluster_ids.cast(pa.string()).dictionary_encode()
    names = encoded.dictionary
    endings, pending, tried = np.zeros(len(names), np.int64), np.arange(len(names)), 0
    while len(pending):
        tries = min(ceil(1 / layer.share), max(1, _MOST_AT_ONCE // len(pending)))
        ids = _ended(names.take(pending.repeat(tries)), np.tile(tried + np.arange(tries), len(pending)))
        fits = holds(layer, ids).reshape(len(pending), tries)
        endings[pending] = tried + fits.argmax(axis=1)
        pending, tried = pending[~fits.any(axis=1)], tried + tries
    return _ended(names, endings).take(encoded.indices)


def _ended(names: pa.Array, endings: NDArray[np.int64]) -> pa.Array:
    return pc.binary_join_element_wise(names, pa.array(endings).cast(pa.string()), "-")
