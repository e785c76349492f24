"""The weighted graph of a snapshot's window."""

from collections.abc import Iterator
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from spillover_assets.config.project import days_between
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.snapshots.weighing import Weighing
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.numbered import ROW_GROUP

if TYPE_CHECKING:
    from spillover_assets.store.counting.folder import Arrays
    from spillover_assets.store.counting.kept import Kept

_GROUPS_AT_ONCE = 20

WINDOW = interactions.on(lambda scope: days_between(*scope.project.window(scope.day)), gaps_allowed=True)
"""The events that a snapshot sees. A missing day only warns, or one lost file would stop every later snapshot."""


def _learnt(engine: Engine, scope: Scope) -> dict[date, dict[str, float]]:
    figures: dict[date, dict[str, float]] = {}
    for row in engine.read(f"FROM graph_forecast WHERE {engine.among('snapshot', scope.days)} ORDER BY behavior"):
        shared = {"half_life_days": row["half_life_days"], "pairs_learnt_from": row["pairs"]}
        figures.setdefault(row["snapshot"], shared)[f"weight of {row['behavior']}"] = row["weight"]
    return figures


@stage(
    per=Per.SNAPSHOT,
    version=1,
    inputs=[WINDOW],
    tables=["graph_edges", "graph_forecast"],
    settings=lambda scope: scope.project.graph.model_dump(),
    figures=_learnt,
)
def graph_edges(engine: Engine, scope: Scope) -> None:
    """Each pair of users who interacted in the window before the snapshot, weighted by behavior."""
    engine.progress(f"Graph of {scope.day}")
    weighing = Weighing(engine, scope.project.graph, *scope.project.window(scope.day))
    rows = f"SELECT {engine.bind(scope.day)} AS snapshot, edges.* FROM"
    if engine.arrays:
        user_ids, edges = weighing.numbered()
        for part in _as_text(user_ids, edges):
            engine.insert("graph_edges", f"{rows} {(view := engine.view(part))} AS edges")
            engine.drop(view)
            engine.release_memory()
        _kept(engine, scope).write(edges | _as_arrays(user_ids))
    else:
        engine.insert("graph_edges", f"{rows} ({weighing.sql()}) AS edges")
    engine.write("graph_forecast", weighing.learnt, snapshot=scope.day)


def take_numbered(engine: Engine, scope: Scope) -> tuple[pa.Array, "Arrays"]:
    """The snapshot's users and edges, as `Weighing.numbered` gives them. The stage leaves them to be taken once."""
    kept = _kept(engine, scope)
    if not (arrays := kept.read()):
        return Weighing(engine, scope.project.graph, *scope.project.window(scope.day)).numbered()
    kept.discard()
    offsets, text = (pa.py_buffer(arrays.pop(name).copy()) for name in ("offsets", "text"))
    return pa.LargeStringArray.from_buffers(offsets.size // 8 - 1, offsets, text), arrays


def _kept(engine: Engine, scope: Scope) -> "Kept":
    from spillover_assets.store.counting.kept import Kept

    return Kept.of(engine, "graph", scope.day, scope.project.window(scope.day), scope.project.graph.model_dump())


def _as_arrays(ids: pa.Array) -> "Arrays":
    _, offsets, text = ids.buffers()
    return {"offsets": np.frombuffer(offsets, np.int64, len(ids) + 1), "text": np.frombuffer(text or b"", np.uint8)}


def _as_text(user_ids: pa.Array, edges: "Arrays") -> Iterator[pa.Table]:
    from spillover_assets.helpers.compiled import mapped

    def part(start: int) -> pa.Table:
        a, b, weight = (column[start : start + ROW_GROUP] for column in edges.values())
        return pa.table({"user_a": user_ids.take(a), "user_b": user_ids.take(b), "weight": weight})

    starts = range(0, len(edges["weight"]), ROW_GROUP)
    for first in range(0, len(starts), _GROUPS_AT_ONCE):
        yield pa.concat_tables(mapped(part, starts[first : first + _GROUPS_AT_ONCE], len(edges["weight"])))
