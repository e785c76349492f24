"""The weighted graph of a snapshot's window."""

from datetime import date

from spillover_assets.config.project import days_between
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.snapshots.weighing import weighing
from spillover_assets.store.counting import counts_of
from spillover_assets.warehouse.engine import Engine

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
    window = scope.project.window(scope.day)
    weight, learnt = weighing(engine, scope.project.graph, *window)
    counts_of(engine, *window).store_graph(weight, scope.day)
    engine.write("graph_forecast", learnt, snapshot=scope.day)
