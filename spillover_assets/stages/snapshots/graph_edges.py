"""The weighted graph of a snapshot's window."""

from datetime import date

from spillover_assets.config.project import days_between
from spillover_assets.config.settings import MAX_BEHAVIORS, GraphSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.warehouse.engine import Engine

WINDOW = interactions.on(lambda scope: days_between(*scope.project.window(scope.day)), gaps_allowed=True)
"""The events that a snapshot sees. A missing day only warns, or one lost file would stop every later snapshot."""

_STRENGTH = {"log1p": "ln(1 + {events})", "count": "{events}", "binary": "least({events}, 1)"}


def between_users(engine: Engine, first: date, last: date, behaviors: tuple[str, ...] | None) -> str:
    """A condition on `interactions`: events of these days and behaviors that reach someone else."""
    days = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    return f"{days} AND source <> target AND {engine.among('behavior', behaviors)}"


def edges_sql(engine: Engine, graph: GraphSettings, first: date, last: date) -> str:
    """SQL: `user_a`, `user_b` and `weight` for any span of days."""
    behaviors = graph.behaviors or _behaviors_seen(engine, first, last)
    # One expression in a fixed order, since a floating-point sum over rows would depend on the threads.
    terms = [
        f"CAST({engine.bind(graph.weights[behavior] if graph.weights else 1.0)} AS DOUBLE) * "
        + _STRENGTH[graph.strength].format(events=f"count(CASE WHEN behavior = {engine.bind(behavior)} THEN 1 END)")
        for behavior in behaviors
    ]
    # On text, CASE is quicker in DuckDB than least and greatest.
    return f"""
        SELECT CASE WHEN source < target THEN source ELSE target END AS user_a,
            CASE WHEN source < target THEN target ELSE source END AS user_b,
            {" + ".join(terms) or "CAST(0 AS DOUBLE)"} AS weight
        FROM interactions WHERE {between_users(engine, first, last, behaviors)}
        GROUP BY 1, 2
    """


def _behaviors_seen(engine: Engine, first: date, last: date) -> tuple[str, ...]:
    rows = engine.read(
        "SELECT DISTINCT behavior FROM bookkeeping.file_days "
        "WHERE day BETWEEN $first AND $last AND with_target > 0 ORDER BY behavior",
        first=first,
        last=last,
    )
    if len(rows) > MAX_BEHAVIORS:
        raise SpilloverError(
            f"The events from {first} to {last} have {len(rows):,} behaviors, above the graph's limit of "
            f"{MAX_BEHAVIORS}. Check the behavior column, or name those that matter under graph.weights."
        )
    return tuple(row["behavior"] for row in rows)


@stage(per=Per.SNAPSHOT, version=1, inputs=[WINDOW], settings=lambda scope: scope.project.graph.model_dump())
def graph_edges(engine: Engine, scope: Scope) -> None:
    """Each pair of users who interacted in the window before the snapshot, weighted by behavior."""
    engine.progress(f"Graph of {scope.day}")
    edges = edges_sql(engine, scope.project.graph, *scope.project.window(scope.day))
    engine.insert("graph_edges", f"SELECT $snapshot AS snapshot, edges.* FROM ({edges}) AS edges", snapshot=scope.day)
