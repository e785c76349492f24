"""What can be counted over the events of a span of days, in SQL that both engines run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from spillover_assets.config.project import DAY, days_between
from spillover_assets.store.counting.reached import Behaviors, who_reached_whom
from spillover_assets.warehouse.engine import EVENTS, Engine, Row
from spillover_assets.warehouse.spark.engine import SparkEngine

_EVENT = "time, day, source, target, behavior, value, properties, group_id"


class Tally(NamedTuple):
    """A total to which an event adds a whole number that depends only on its day and behavior."""

    behaviors: Behaviors
    by_day: Mapping[date, int]
    """What an event of each day adds. One of any other day adds nothing."""
    as_bits: bool = False
    """Whether the numbers are combined with `bit_or`, and not with `sum`."""
    excluding: bool = False
    """Whether the events that count are those of every other behavior."""


class Choice(NamedTuple):
    """Some events between users, and what each adds."""

    behaviors: Behaviors
    in_groups: bool = False
    """Whether an event in a group counts, for each user whom it reached."""
    where: str = "true"
    amount: str = "1"
    """This and `where` are SQL on a row of `interactions`. The amounts must add up exactly, in any order."""


class PairWeight(NamedTuple):
    """The weight of the edge between two users, from their events in both directions."""

    tallies: list[Tally]
    sql: str
    """An expression in the pair's `total0`, `total1` and so on, one for each tally."""

    @property
    def behaviors(self) -> tuple[str, ...]:
        """The behaviors that make an edge."""
        return tuple(name for tally in self.tallies for name in tally.behaviors or ())


class Pairs(NamedTuple):
    """Pairs of users, each given by two positions, with the totals of their events."""

    first: NDArray[np.integer]
    second: NDArray[np.integer]
    sums: NDArray[Any]
    """A row for each total."""


class Edges(NamedTuple):
    """A graph, both as SQL and as a function that brings it into this process."""

    users: str
    """SQL: `user_id`."""
    pairs: str
    """SQL: `user_a`, `user_b` and `weight`."""
    read: Callable[[], tuple[pa.Array, Pairs]]
    """Returns the users' ids in order, and the edges between positions among them, with one row of weights."""

    @classmethod
    def of(cls, engine: Engine, users: str, pairs: str) -> "Edges":
        return cls(users, pairs, partial(_read_edges, engine, users, pairs))


class TooLarge(Exception):
    """The members or their ties are more than Spark's driver may hold."""


class Counts:
    """Counts over the events from `first` to `last`. Each is a whole number, so none depends on the order of rows.

    `members` is always a relation with one row for each `user_id`. Every count between users is of
    `who_reached_whom`. `flows` and `between` are of an experiment's days, so they look back before `first`.
    """

    def __init__(self, engine: Engine, first: date, last: date) -> None:
        self.engine, self.first, self.last = engine, first, last

    def totals(self, members: str, tallies: Mapping[str, Tally], since_entry: bool = False) -> str:
        """Returns a scratch table of `members`, with a BIGINT column for each tally of the events that they sent.

        With `since_entry`, a member's events count from their `entry` on.
        """
        events, sums = self._tallied("interactions", list(tallies.values()))
        entered = f"JOIN {members} AS members ON source = user_id AND day >= entry" * since_entry
        columns = "".join(f", coalesce(total{number}, 0) AS {name}" for number, name in enumerate(tallies))
        return self.engine.scratch(f"""
            SELECT members.*{columns} FROM {members} AS members LEFT JOIN (
                SELECT source{sums} FROM {events} {entered} WHERE {self._days} GROUP BY source
            ) AS totals ON user_id = source
        """)

    def flows(self, members: str, behaviors: Behaviors) -> list[Row]:
        """Returns the `events` to other users by `day`, `design`, `arm`, `to_design` and `to_arm`.

        `members` has `design`, `arm` and `entry`. A member sends from their entry on, and before it receives in no arm.
        """
        return self._rows(f"""
            SELECT day, sender.design, sender.arm,
                CASE WHEN day >= receiver.entry THEN receiver.design END AS to_design,
                CASE WHEN day >= receiver.entry THEN receiver.arm END AS to_arm,
                count(*) AS events
            FROM {_with_ends(self._reached(behaviors, looks_back=True), members)} WHERE day >= sender.entry
            GROUP BY 1, 2, 3, 4, 5
        """)

    def reach(self, members: str, behaviors: Behaviors) -> list[Row]:
        """Returns by `behavior` what members sent `inside` their `cluster_id`, `across`, and `to_strangers`."""
        return self._rows(f"""
            SELECT behavior, count(CASE WHEN sender.cluster_id = receiver.cluster_id THEN 1 END) AS inside,
                count(CASE WHEN sender.cluster_id <> receiver.cluster_id THEN 1 END) AS across,
                count(CASE WHEN receiver.cluster_id IS NULL THEN 1 END) AS to_strangers
            FROM {_with_ends(self._reached(behaviors), members)}
            WHERE sender.user_id IS NOT NULL GROUP BY behavior ORDER BY behavior
        """)

    def first_seen(self, ends: Sequence[str] = ("source", "target"), but: str | None = None) -> str:
        """Returns a scratch table with each `user_id` at these ends of an event, and the first `day` that they were.

        The users of the relation `but` are left out.
        """
        seen = " UNION ALL ".join(f"SELECT {end} AS user_id, day FROM interactions WHERE {self._days}" for end in ends)
        firsts = f"SELECT user_id, min(day) AS day FROM ({seen}) AS seen WHERE user_id IS NOT NULL GROUP BY user_id"
        others = f"ANTI JOIN {but} AS known USING (user_id)" if but else ""
        return self.engine.scratch(f"SELECT user_id, day FROM ({firsts}) AS firsts {others}")

    def repeats(self, behaviors: Behaviors) -> str:
        """Returns a scratch table of the events that repeat another in every column of `interactions`.

        It also has `is_first`.
        """
        return self.engine.scratch(f"""
            SELECT * FROM (
                SELECT {_EVENT}, is_first, row_number() OVER (PARTITION BY {_EVENT} ORDER BY is_first DESC) AS place
                FROM {self._maybe_repeated(behaviors)} AS events
            ) AS placed WHERE place > 1
        """)

    def ties(self, members: str, count: int, tallies: Sequence[Tally], kind: DTypeLike) -> Pairs:
        """Returns each source and target of whom one is a member, in order, with their sums as numbers of this `kind`.

        The `count` members have a `number` from 0. Everyone else has a higher one, in the order of their ids.
        """
        events, sums = self._tallied(self._reached(None), tallies)
        names = [f"total{number}" for number in range(len(tallies))]
        # Pairs are fewer than events, so it is quicker to number their ends after grouping.
        pairs = f"(SELECT source, target{sums} FROM {events} GROUP BY 1, 2) AS pairs"
        rows = within_budget(
            self.engine,
            f"""
            SELECT coalesce(sender.number, -1) AS source_number, coalesce(receiver.number, -1) AS target_number,
                CASE WHEN sender.number IS NULL THEN source WHEN receiver.number IS NULL THEN target END AS other,
                {", ".join(names)}
            FROM {_with_ends(pairs, members)} WHERE coalesce(sender.number, receiver.number) IS NOT NULL
            """,
        )
        source, target = (rows[end].to_numpy().astype(np.int64) for end in ("source_number", "target_number"))
        outside, others = np.minimum(source, target) < 0, count + ranks(rows["other"].drop_null())
        for end in source, target:
            end[outside] = np.where(end[outside] < 0, others, end[outside])
        order = np.argsort(source << 32 | target)
        return Pairs(source[order], target[order], np.array([rows[name].to_numpy()[order] for name in names], kind))

    def between(self, members: str, days: Sequence[date], choice: Choice) -> Iterator[Iterator[Pairs]]:
        """Yields, for each of `days` in turn, the events between two users since the one before, in batches.

        `members` has `number` and `entry`. An end is -1 unless it is a member's, from their entry on. A batch has a
        source, a target and an amount in each place, and a pair may have several. Read each day's before the next's.
        """
        engine = self.engine
        reached = self._reached(choice.behaviors, looks_back=True) if choice.in_groups else f"{EVENTS} AS reached"
        chosen = f"""(
            SELECT day, source, target, {choice.amount} AS amount FROM {reached}
            WHERE {self._days} AND source <> target AND {engine.among("behavior", choice.behaviors)} AND {choice.where}
        ) AS chosen"""
        events = engine.scratch(f"""
            SELECT day, CASE WHEN day >= sender.entry THEN sender.number ELSE -1 END AS source_number,
                CASE WHEN day >= receiver.entry THEN receiver.number ELSE -1 END AS target_number, amount
            FROM {_with_ends(chosen, members)} WHERE day >= sender.entry OR day >= receiver.entry
        """)
        for first, last in self._stretches(days):
            sql = f"""
                SELECT source_number, target_number, CAST(sum(amount) AS DOUBLE) AS amount FROM {events}
                WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(last)} GROUP BY 1, 2
            """
            yield iter([Pairs(*(column.to_numpy() for column in within_budget(engine, sql, "ORDER BY 1, 2").columns))])
        engine.drop(events)

    def graph(self, weight: PairWeight) -> Edges:
        """Returns the graph of everyone seen, with an edge between each two who had an event of a weighted behavior."""
        events, sums = self._tallied(self._reached(weight.behaviors), weight.tallies)
        # On text, CASE is quicker in DuckDB than least and greatest.
        pairs = f"""
            SELECT user_a, user_b, {weight.sql} AS weight FROM (
                SELECT CASE WHEN source < target THEN source ELSE target END AS user_a,
                    CASE WHEN source < target THEN target ELSE source END AS user_b{sums}
                FROM {events} GROUP BY 1, 2
            ) AS pairs
        """
        return Edges.of(self.engine, self.users_seen(), pairs)

    def store_graph(self, weight: PairWeight, snapshot: date) -> None:
        """Adds the edges of `graph` to `graph_edges`."""
        sql = f"SELECT {self.engine.bind(snapshot)} AS snapshot, edges.* FROM ({self.graph(weight).pairs}) AS edges"
        self.engine.insert("graph_edges", sql)

    def stored_graph(self, snapshot: date, behaviors: Behaviors) -> Edges:
        """Returns the graph that `store_graph` stored, whose edges are of these behaviors."""
        pairs = f"SELECT user_a, user_b, weight FROM graph_edges WHERE snapshot = {self.engine.bind(snapshot)}"
        return Edges.of(self.engine, self.users_of_edges(pairs, behaviors), pairs)

    def users_seen(self, condition: str = "true") -> str:
        """SQL: the `user_id` of everyone at either end of an event that meets the condition."""
        events = f"interactions WHERE {self._days} AND {condition}"
        return f"SELECT source AS user_id FROM {events} UNION SELECT target FROM {events} AND target IS NOT NULL"

    def users_of_edges(self, pairs: str, behaviors: Behaviors) -> str:
        """SQL: everyone seen, found more quickly from the stored SQL `pairs` that these behaviors' events make."""
        makes_no_edge = f"(target IS NULL OR source = target OR NOT {self.engine.among('behavior', behaviors)})"
        return f"""
            {self.users_seen(makes_no_edge)}
            UNION SELECT user_a FROM ({pairs}) AS edges UNION SELECT user_b FROM ({pairs}) AS edges
        """

    def _reached(self, behaviors: Behaviors, looks_back: bool = False) -> str:
        return f"{who_reached_whom(self.engine, self.first, self.last, behaviors, looks_back)} AS reached"

    @property
    def _days(self) -> str:
        return f"day BETWEEN {self.engine.bind(self.first)} AND {self.engine.bind(self.last)}"

    def _maybe_repeated(self, behaviors: Behaviors) -> str:
        """SQL for a relation: the few events that share a hash with another, which are far quicker to find."""
        chosen = f"{self._days} AND {self.engine.among('behavior', behaviors)}"
        rows = f"(SELECT *, hash(time, source, target) AS digest FROM {EVENTS} WHERE {chosen}) AS events"
        shared = self.engine.scratch(f"SELECT digest FROM {rows} GROUP BY digest HAVING count(*) > 1")
        return f"(SELECT * FROM {rows} SEMI JOIN {shared} AS shared USING (digest))"

    def _stretches(self, days: Sequence[date]) -> Iterator[tuple[date, date]]:
        """Cuts the span into stretches, of which each ends on one of these days."""
        return zip([self.first, *(day + DAY for day in days)], days, strict=False)

    def _rows(self, sql: str) -> list[Row]:
        return self.engine.query(sql).to_pylist()

    def _tallied(self, events: str, tallies: Sequence[Tally]) -> tuple[str, str]:
        """Returns the events beside what their day is worth, and the aggregates `total0`, `total1` and so on."""
        days, calendars, sums = days_between(self.first, max(self.first, self.last)), dict[tuple[int, ...], str](), ""
        for number, tally in enumerate(tallies):
            worth = calendars.setdefault(tuple(tally.by_day.get(day, 0) for day in days), f"worth{len(calendars)}")
            counts = "NOT " * tally.excluding + self.engine.among("behavior", tally.behaviors)
            total = f"{'bit_or' if tally.as_bits else 'sum'}(CASE WHEN {counts} THEN {worth} ELSE 0 END)"
            sums += f", CAST({total} AS BIGINT) AS total{number}"
        columns = map(self.engine.bind, days), *calendars
        rows = ", ".join(f"({', '.join(map(str, row))})" for row in zip(*columns, strict=True))
        calendar = f"(VALUES {rows}) AS calendar({', '.join(['calendar_day', *calendars.values()])})"
        return f"{events} JOIN {calendar} ON day = calendar_day", sums


def within_budget(engine: Engine, sql: str, order: str = "") -> pa.Table:
    """Returns the rows of a query, or raises `TooLarge` if they are more than `spark.driver_edges`."""
    if not isinstance(engine, SparkEngine):
        return engine.query(f"{sql} {order}")
    table = engine.scratch(sql)
    count = engine.query(f"SELECT count(*) AS n FROM {table}")["n"][0].as_py()
    rows = engine.query(f"SELECT * FROM {table} {order}") if count <= engine.settings.driver_edges else None
    engine.drop(table)
    if rows is None:
        raise TooLarge(
            f"The estimate needs {count:,} users or pairs on the driver, which is above spark.driver_edges in "
            "spillover.yaml. If the driver has the memory, raise that and materialize full_rollout again."
        )
    return rows


def ranks(ids: pa.ChunkedArray) -> NDArray[np.int64]:
    """Returns each id's position among the distinct ones, in the order of their text."""
    coded = ids.combine_chunks().dictionary_encode()
    return np.asarray(pc.rank(coded.dictionary).take(coded.indices).to_numpy(), np.int64) - 1


def _with_ends(rows: str, members: str) -> str:
    return f"""{rows} LEFT JOIN {members} AS sender ON source = sender.user_id
        LEFT JOIN {members} AS receiver ON target = receiver.user_id"""


def _read_edges(engine: Engine, users: str, pairs: str) -> tuple[pa.Array, Pairs]:
    from spillover_assets.helpers.numbering import Numbering

    if isinstance(engine, SparkEngine):
        engine.require_within_budget(pairs)
    user_ids = engine.query(f"SELECT user_id FROM ({users}) AS seen ORDER BY user_id")["user_id"].combine_chunks()
    rows, numbering = engine.query(f"SELECT user_a, user_b, weight FROM ({pairs}) AS edges"), Numbering(user_ids)
    a, b, weight = numbering.find(rows["user_a"]), numbering.find(rows["user_b"]), rows["weight"].to_numpy()
    del rows, numbering
    known = slice(None) if min(a.min(initial=0), b.min(initial=0)) >= 0 else (a >= 0) & (b >= 0)
    return user_ids, Pairs(a[known], b[known], weight[known][None])
