"""The weighted edges of any span of days. A pair's weight follows from its total of each behavior."""

from collections.abc import Sequence
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from spillover_assets.config.settings import MAX_BEHAVIORS, GraphSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.engine import Engine, Row

if TYPE_CHECKING:
    from spillover_assets.store.counting.folder import Arrays

_STRENGTH = {"log1p": "ln(1 + {total})", "count": "{total}", "binary": "least({total}, 1)"}


def between_users(engine: Engine, first: date, last: date, behaviors: tuple[str, ...] | None) -> str:
    """A condition on `interactions`: events of these days and behaviors that reach someone else."""
    days = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    return f"{days} AND source <> target AND {engine.among('behavior', behaviors)}"


def edges_sql(engine: Engine, graph: GraphSettings, first: date, last: date) -> str:
    """SQL: `user_a`, `user_b` and `weight`."""
    return Weighing(engine, graph, first, last).sql()


class Weighing:
    """A forecast is learnt from these days alone, and `learnt` then has its rows of `graph_forecast`."""

    def __init__(self, engine: Engine, graph: GraphSettings, first: date, last: date) -> None:
        self._engine, self._span = engine, (first, last)
        behaviors = graph.behaviors or _behaviors_seen(engine, first, last)
        self._weights = {behavior: graph.weights[behavior] if graph.weights else 1.0 for behavior in behaviors}
        # On text, CASE is quicker in DuckDB than least and greatest.
        self._events = f"""
            SELECT CASE WHEN source < target THEN source ELSE target END AS user_a,
                CASE WHEN source < target THEN target ELSE source END AS user_b, behavior, day
            FROM interactions WHERE {between_users(engine, first, last, behaviors)}
        """
        self.learnt: list[Row] = []
        self._recency: dict[date, int] = {}
        if graph.strength == "forecast":
            from spillover_assets.stages.snapshots import forecast

            found = forecast.learn(engine, self._events, self._weights, first, last)
            self._weights = dict(zip(behaviors, found.weights, strict=True))
            self.learnt, self._recency = forecast.as_rows(found, behaviors), forecast.recencies(found, first, last)
            self._strength = forecast.STRENGTH
        else:
            self._strength = _STRENGTH[graph.strength]

    def sql(self) -> str:
        """SQL: `user_a`, `user_b` and `weight`, from `interactions`."""
        bind, events = self._engine.bind, f"({self._events}) AS events"
        total = "count(CASE WHEN behavior = {} THEN 1 END)"
        if self._recency:
            days = ", ".join(f"({bind(day)}, {recency})" for day, recency in self._recency.items())
            events += f" JOIN (VALUES {days}) AS days(day, recency) USING (day)"
            total = "sum(CASE WHEN behavior = {} THEN recency ELSE 0 END)"
        weight = self._weight([total.format(bind(behavior)) for behavior in self._weights])
        return f"SELECT user_a, user_b, {weight} AS weight FROM {events} GROUP BY user_a, user_b"

    def numbered(self) -> tuple[pa.Array, "Arrays"]:
        """The ids of everyone seen, in order, and the edges: `a`, `b` and `weight`. It needs the engine's `arrays`."""
        from spillover_assets.store.counting.events import read_events
        from spillover_assets.store.counting.pairs import pair_sums

        engine, events = self._engine, read_events(self._engine, *self._span)
        seen, blocks, users = events.seen(), events.of(self._weights), events.users
        worth = [[self._recency.get(day, 1) * (name == each) for each in self._weights] for day, name, *_ in blocks]
        names, most, found = (
            [f"total{n}" for n in range(len(self._weights))],
            sum(len(each.source) for each in blocks),
            0,
        )
        # Pages that are never written cost no memory, so room for an edge in every event is free.
        edges: Arrays = {"a": np.empty(most, np.int32), "b": np.empty(most, np.int32), "weight": np.empty(most)}
        parts = pair_sums(blocks, np.array(worth, np.int64), users.by_number(seen, np.arange(len(seen))))
        del events, blocks
        for a, b, totals in parts:
            view = engine.view(pa.table(list(totals), names))
            with engine.in_order():  # DuckDB computes the weight, so that its last digit is that of `sql`
                weight = engine.query(f"SELECT {self._weight(names)} AS weight FROM {view}")["weight"].to_numpy()
            engine.drop(view)
            rows = slice(found, found := found + len(a))
            edges["a"][rows], edges["b"][rows], edges["weight"][rows] = a, b, weight
        return users.ids(seen), {name: column[:found] for name, column in edges.items()}

    def _weight(self, totals: Sequence[str]) -> str:
        """One expression in a fixed order, since a floating-point sum over rows would depend on the threads."""
        terms = [
            f"CAST({self._engine.bind(weight)} AS DOUBLE) * {self._strength.format(total=total)}"
            for weight, total in zip(self._weights.values(), totals, strict=True)
        ]
        return " + ".join(terms) or "CAST(0 AS DOUBLE)"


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
