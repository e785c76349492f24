"""Experiments in one layer hold slots that do not overlap, and agree on whose slots each user is in."""

from dataclasses import dataclass
from functools import partial
from math import ceil

import pyarrow as pa

from spillover_assets.assignment.hashing import SLOTS, ascii_seed
from spillover_assets.assignment.layout import LayerRange, first_free_range
from spillover_assets.assignment.regrouping import holds, ids_within
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.warehouse.engine import Engine

_CLUSTERED = pa.schema([("user_id", pa.string()), ("cluster_id", pa.string())])


@dataclass(frozen=True)
class Slots:
    """An experiment's part of a layer whose users other experiments' clusters have divided already."""

    held: LayerRange
    divided_as: Frozen
    """The experiment whose population says which slot each user is in."""
    everyone: str
    """SQL for the `user_id` and `cluster_id` of all whom that experiment knew."""
    max_cluster_size: int | None
    """The cap of the clusters that divided the layer."""


def layer_mates(scope: Scope, stored: dict[str, Frozen]) -> list[Frozen]:
    """The assigned experiments of the same layer and snapshot, even if the project file no longer lists them."""
    layer, snapshot = scope.experiment.layer, scope.project.snapshot_for(scope.name)
    mates = [other for other in stored.values() if layer and other.settings["layer"] == layer]
    for other in mates:
        if other.snapshot != snapshot and other.name in scope.project.experiments and other.name != scope.name:
            raise SpilloverError(
                f'"{scope.name}" would start on the snapshot of {snapshot}, but "{other.name}" in the layer "{layer}" '
                f"was assigned on that of {other.snapshot}, so the two could share a user. "
                f"Give both snapshot: {other.snapshot}, or use another layer."
            )
    return [other for other in mates if other.snapshot == snapshot and other.name != scope.name]


def layer_range(scope: Scope, mates: list[Frozen]) -> LayerRange | None:
    """Returns the experiment's slots in its layer, if it has one. They go out in the project file's order."""
    layer = scope.experiment.layer
    if not layer:
        return None
    taken = {mate.name: mate.layout.layer for mate in mates if mate.layout and mate.layout.layer}
    # Slots are disjoint only under one seed, and an earlier release hashed a layer's name as it was written.
    hashed = next((held.layer for held in taken.values()), ascii_seed(layer))
    for name, experiment in scope.project.experiments.items():
        if experiment.layer != layer or name in taken:
            continue
        width = ceil(round((experiment.layer_share or experiment.waves[-1].traffic) * SLOTS, 6))
        free = first_free_range(hashed, width, list(taken.values()))
        if free:
            taken[name] = free
        if name == scope.name:
            break
    if scope.name not in taken:
        raise SpilloverError(
            f'The layer "{layer}" has no room for "{scope.name}" beside {first_few(list(taken))}. '
            "Lower its traffic, or use another layer."
        )
    return taken[scope.name]


def within(engine: Engine, clustered: str, layer: LayerRange) -> str:
    """Returns a scratch table of the rows of the SQL `clustered` whose `cluster_id` hashes to these slots."""
    return engine.map_batches(clustered, partial(_held, layer), _CLUSTERED)


def renamed_into(engine: Engine, clustered: str, layer: LayerRange) -> str:
    """Returns a scratch table of the same clusters, under new ids that hash to these slots."""
    return engine.map_batches(clustered, partial(_renamed, layer), _CLUSTERED)


def _held(layer: LayerRange, rows: pa.Table) -> pa.Table:
    return rows.filter(holds(layer, rows["cluster_id"]))


def _renamed(layer: LayerRange, rows: pa.Table) -> pa.Table:
    return rows.set_column(1, "cluster_id", ids_within(layer, rows["cluster_id"].combine_chunks()))
