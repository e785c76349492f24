"""The weighted graph of a snapshot's window."""

from datetime import date

from spillover_assets.config.project import days_between
from spillover_assets.config.settings import MAX_BEHAVIORS, GraphSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.warehouse.engine import Engine, Row

WINDOW = interactions.on(lambda scope: days_between(*scope.project.window(scope.day)), gaps_allowed=True)
"""The events that a snapshot sees. A missing day only warns, or one lost file would stop every later snapshot."""

_EVENTS = "count(CASE WHEN {chosen} THEN 1 END)"
_STRENGTH = {"log1p": f"ln(1 + {_EVENTS})", "count": _EVENTS, "binary": f"least({_EVENTS}, 1)"}


def between_users(engine: Engine, first: date, last: date, behaviors: tuple[str, ...] | None) -> str:
    """A condition on `interactions`: events of these days and behaviors that reach someone else."""
    days = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    return f"{days} AND source <> target AND {engine.among('behavior', behaviors)}"


def edges_sql(engine: Engine, graph: GraphSettings, first: date, last: date) -> str:
    """SQL: `user_a`, `user_b` and `weight` for any span of days. A forecast is learnt from those days alone."""
    return _weighted_edges(engine, graph, first, last)[0]


def _weighted_edges(engine: Engine, graph: GraphSettings, first: date, last: date) -> tuple[str, list[Row]]:
    """The SQL of the edges, and the rows of `graph_forecast` that it was made with."""
    behaviors = graph.behaviors or _behaviors_seen(engine, first, last)
    weights = {behavior: graph.weights[behavior] if graph.weights else 1.0 for behavior in behaviors}
    # On text, CASE is quicker in DuckDB than least and greatest.
    events = f"""
        SELECT CASE WHEN source < target THEN source ELSE target END AS user_a,
            CASE WHEN source < target THEN target ELSE source END AS user_b, behavior, day
        FROM interactions WHERE {between_users(engine, first, last, behaviors)}
    """
    learnt: list[Row] = []
    if graph.strength == "forecast":
        from spillover_assets.stages.snapshots import forecast

        found = forecast.learn(engine, events, weights, first, last)
        weights, learnt = dict(zip(behaviors, found.weights, strict=True)), forecast.as_rows(found, behaviors)
        events, strength = forecast.with_recency(engine, events, found, first, last), forecast.STRENGTH
    else:
        strength = _STRENGTH[graph.strength]
    # One expression in a fixed order, since a floating-point sum over rows would depend on the threads.
    terms = [
        f"CAST({engine.bind(weight)} AS DOUBLE) * " + strength.format(chosen=f"behavior = {engine.bind(behavior)}")
        for behavior, weight in weights.items()
    ]
    weight = " + ".join(terms) or "CAST(0 AS DOUBLE)"
    return f"SELECT user_a, user_b, {weight} AS weight FROM ({events}) AS events GROUP BY user_a, user_b", learnt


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
    edges, learnt = _weighted_edges(engine, scope.project.graph, *scope.project.window(scope.day))
    engine.insert("graph_edges", f"SELECT $snapshot AS snapshot, edges.* FROM ({edges}) AS edges", snapshot=scope.day)
    engine.write("graph_forecast", learnt, snapshot=scope.day)
