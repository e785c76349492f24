"""The weighted edges of any span of days. A pair's weight follows from its total of each behavior."""

from datetime import date

from spillover_assets.config.project import days_between
from spillover_assets.config.settings import MAX_BEHAVIORS, GraphSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Edges, PairWeight, Tally
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.warehouse.engine import Engine, Row

_STRENGTH = {"log1p": "ln(1 + {total})", "count": "{total}", "binary": "least({total}, 1)"}


def weighing(engine: Engine, graph: GraphSettings, first: date, last: date) -> tuple[PairWeight, list[Row]]:
    """Returns how these days' events weigh, and the rows of `graph_forecast`. A forecast is learnt from them alone."""
    behaviors = graph.behaviors or _behaviors_seen(engine, first, last)
    weights = {behavior: graph.weights[behavior] if graph.weights else 1.0 for behavior in behaviors}
    if graph.strength == "forecast":
        from spillover_assets.stages.snapshots import forecast

        # On text, CASE is quicker in DuckDB than least and greatest.
        events = f"""
            SELECT CASE WHEN source < target THEN source ELSE target END AS user_a,
                CASE WHEN source < target THEN target ELSE source END AS user_b, behavior, day
            FROM {who_reached_whom(engine, first, last, behaviors)} AS reached
        """
        found = forecast.learn(engine, events, weights, first, last)
        weights, strength = dict(zip(behaviors, found.weights, strict=True)), forecast.STRENGTH
        learnt, by_day = forecast.as_rows(found, behaviors), forecast.recencies(found, first, last)
    else:
        strength, learnt, by_day = _STRENGTH[graph.strength], [], dict.fromkeys(days_between(first, last), 1)
    # One expression in a fixed order, since a floating-point sum over rows would depend on the threads.
    terms = [
        f"CAST({engine.bind(weight)} AS DOUBLE) * {strength.format(total=f'total{number}')}"
        for number, weight in enumerate(weights.values())
    ]
    return PairWeight([Tally((name,), by_day) for name in weights], " + ".join(terms) or "CAST(0 AS DOUBLE)"), learnt


def edges_of_days(engine: Engine, graph: GraphSettings, first: date, last: date) -> Edges:
    """Returns the graph of everyone seen on these days."""
    return counts_of(engine, first, last).graph(weighing(engine, graph, first, last)[0])


def edges_sql(engine: Engine, graph: GraphSettings, first: date, last: date) -> str:
    """SQL: `user_a`, `user_b` and `weight`."""
    return edges_of_days(engine, graph, first, last).pairs


def _behaviors_seen(engine: Engine, first: date, last: date) -> tuple[str, ...]:
    rows = engine.read(
        "SELECT DISTINCT behavior FROM bookkeeping.file_days "
        "WHERE day BETWEEN $first AND $last AND with_target + with_group > 0 ORDER BY behavior",
        first=first,
        last=last,
    )
    if len(rows) > MAX_BEHAVIORS:
        raise SpilloverError(
            f"The events from {first} to {last} have {len(rows):,} behaviors, above the graph's limit of "
            f"{MAX_BEHAVIORS}. Check the behavior column, or name those that matter under graph.weights."
        )
    return tuple(row["behavior"] for row in rows)
