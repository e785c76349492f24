"""SQL for the events that measures count, each beside the user whom it counts for."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Protocol, Self

from spillover_assets.conditions import EVENT_COLUMNS, event_condition
from spillover_assets.conditions.kinds import Kind, Profiles, kind_held
from spillover_assets.conditions.reading import Reader
from spillover_assets.metrics.base import Measure
from spillover_assets.metrics.recruits import with_recruiters
from spillover_assets.sources.cells.zones import zone_named
from spillover_assets.store.counting.reached import with_inferred
from spillover_assets.warehouse.engine import EVENTS, Engine

if TYPE_CHECKING:
    from spillover_assets.conditions.condition import Condition


class ChoosesEvents(Protocol):
    """A measure, or a trigger."""

    @property
    def behavior(self) -> tuple[str, ...] | None: ...

    @property
    def where(self) -> str | None: ...


def properties_in(where: str | None) -> list[str]:
    return [name for name in event_condition(where).columns if name not in EVENT_COLUMNS] if where else []


def meeting(engine: Engine, behaviors: Iterable[str] | None, where: str | None) -> str:
    """SQL: whether a row of `interactions` has one of these behaviors and meets the condition."""
    among = engine.among("behavior", behaviors)
    if not where:
        return among

    def column(name: str, _: Kind) -> str:
        return name if name in EVENT_COLUMNS else engine.json_text("properties", name)

    return f"{among} AND {settled_condition(engine, behaviors, where).sql(reader_of(engine), column)}"


def reader_of(engine: Engine) -> Reader:
    return Reader(engine.dialect, engine.bind, lambda: zone_named(engine.project.timezone if engine.project else "UTC"))


def settled_condition(engine: Engine, behaviors: Iterable[str] | None, where: str) -> "Condition":
    """The condition as it reads what the properties of these behaviors' events hold."""
    return event_condition(where).given(lambda name: kind_held(property_profiles(engine, name, behaviors)))


def property_profiles(engine: Engine, name: str, behaviors: Iterable[str] | None, since: date = date.min) -> Profiles:
    """The property's values on the project's days, in one file for each mix of kinds that occurs."""
    if engine.project is None:
        return []
    rows = engine.read(
        f"""
        SELECT min({{'file': file, 'profile': profile::VARCHAR}}) AS example FROM (
            SELECT file, json_extract(profiles, $path) AS profile FROM bookkeeping.file_days
            WHERE day BETWEEN $first AND $last AND {engine.among("behavior", behaviors)}
        ) WHERE profile IS NOT NULL GROUP BY json_keys(profile), json_keys(json_merge_patch('{{}}', profile)) ORDER BY 1
        """,
        path=f"$.{name}",
        first=max(engine.project.start, since),
        last=engine.project.last_day(),
    )
    return [(row["example"]["file"], json.loads(row["example"]["profile"])) for row in rows]


def is_plain(measure: Measure) -> bool:
    """Whether a measure needs nothing of an event but its source, day, behavior, value and `is_first`."""
    return _Stream.of(measure, before=True) is None


def is_tallied(measure: Measure, events: str, before: bool) -> bool:
    """Whether a measure only counts a user's own stored events by day and behavior, so that a `Tally` can give it."""
    counts = type(measure).aggregate is Measure.aggregate and _Stream.of(measure, before) is None
    return counts and events == "interactions" and not measure.counts_rows


@dataclass(frozen=True)
class _Stream:
    """A choice of events. Measures that make the same choice share it."""

    behaviors: tuple[str, ...] | None
    where: str | None
    role: str
    distinct: str | None
    days: tuple[int, int] | None
    """The first and last day that count, where a user's entry is day 0."""

    @classmethod
    def of(cls, measure: Measure, before: bool) -> Self | None:
        """None for a user's own events, among which the measure picks by behavior alone."""
        days = None
        if before and measure.role == "recruiter":
            return cls(None, None, measure.role, measure.distinct, days)
        if measure.within_days and not before:
            days = measure.within_days - (measure.span_days or 0), measure.within_days - 1
        if not (measure.where or measure.distinct or days or measure.role != "source"):
            return None
        return cls(measure.behaviors, measure.where, measure.role, measure.distinct, days)


class CountedEvents:
    """The events from `first` to `last` as one relation, so that one grouping by user serves every measure.

    `sql` has `source`, which is the user whom the row counts for, with `day`, `behavior` and `value`. An event has a
    row for each way in which it is counted, and `matches` picks those of one measure.

    A user's events count from their `entry` in `members`, or without that from `first`. With `before`, the days are a
    pre-period: nobody has an entry, and a measure's days are counted back from `last`. `recruits` is a relation
    of the members' recruits, which any measure with `role: recruiter` needs outside a pre-period.

    `events` may name a table of chosen rows of `with_inferred`, to count those and not the stored events.
    """

    def __init__(
        self,
        engine: Engine,
        measures: Iterable[Measure],
        first: date,
        last: date,
        events: str = "interactions",
        members: str | None = None,
        before: bool = False,
        recruits: str | None = None,
    ) -> None:
        self._engine, self._events, self._members, self._before = engine, events, members, before
        self._recruits = recruits
        self._span = engine.bind(first), engine.bind(last)
        self._days, measures = (first, last), list(measures)
        self._by_row = {_Stream.of(measure, before) for measure in measures if measure.counts_rows}
        streams = dict.fromkeys(_Stream.of(measure, before) for measure in measures) or [None]
        self._numbers = {stream: number for number, stream in enumerate(streams)}

    @property
    def sql(self) -> str:
        return " UNION ALL ".join(map(self._select, self._numbers))

    def matches(self, measure: Measure) -> str:
        """SQL: whether a row is one that this measure counts."""
        stream = _Stream.of(measure, self._before)
        conditions = [f"stream = {self._numbers[stream]}"] * (len(self._numbers) > 1)
        conditions += [] if stream else [self._engine.among("behavior", measure.behaviors)]
        conditions += ["is_once"] * measure.counts_rows
        return " AND ".join(conditions) or "true"

    def _events_of(self, stream: _Stream | None) -> str:
        """SQL for a relation: the events that a stream picks from. Only one that reads both ends takes the inferred."""
        engine, events = self._engine, self._events
        if not (stream and (stream.role == "target" or stream.distinct == "user")):
            events = EVENTS if events == "interactions" else f"(SELECT * FROM {events} WHERE NOT is_inferred)"
        elif events == "interactions":
            events = with_inferred(engine, *self._days, stream.behaviors, looks_back=not self._before)
        return with_recruiters(engine, events, self._recruits) if stream and stream.role == "recruiter" else events

    def _once_a_row(self, stream: _Stream | None, events: str) -> tuple[str, str]:
        """Returns the events, and the SQL condition that is true for one of a row's events that the stream counts.

        That is its first, unless the stream may pass the first over. Then the events that differ only in their target
        are taken together, and as many count as they had rows.
        """
        is_first = "coalesce(is_first, true)"
        by_target = stream and stream.where and "target" in event_condition(stream.where).columns
        if not (stream and stream in self._by_row and (by_target or stream.role == "recruiter")):
            return events, is_first
        alike = f"PARTITION BY {stream.role}, day, time, source, behavior, value, properties"
        chosen_first = f"CASE WHEN {meeting(self._engine, stream.behaviors, stream.where)} THEN 0 ELSE 1 END"
        ranked = f"""(
            SELECT *, row_number() OVER ({alike} ORDER BY {chosen_first}) AS place_in_row,
                count(CASE WHEN {is_first} THEN 1 END) OVER ({alike}) AS alike_rows
            FROM {events} AS events WHERE {self._engine.among("behavior", stream.behaviors)}
        )"""
        return ranked, "place_in_row <= greatest(alike_rows, 1)"

    def _select(self, stream: _Stream | None) -> str:
        user, (first, last) = stream.role if stream else "source", self._span
        events, is_once = self._once_a_row(stream, self._events_of(stream))
        number = f", {self._numbers[stream]} AS stream" * (len(self._numbers) > 1)
        since_entry = f"JOIN {self._members} AS members ON {user} = user_id AND day >= entry" if self._members else ""
        rows = f"FROM {events} AS events {since_entry} WHERE day BETWEEN {first} AND {last}"
        if stream:
            rows += f" AND {user} IS NOT NULL AND {meeting(self._engine, stream.behaviors, stream.where)}"
        if stream and stream.days:
            entry = "entry" if self._members else first
            rows += f" AND day BETWEEN {entry} + {stream.days[0]} AND {entry} + {stream.days[1]}"
        if not (stream and stream.distinct):
            return f"SELECT {user} AS source, day, behavior, value, {is_once} AS is_once{number} {rows}"
        rest = f"CAST(NULL AS VARCHAR) AS behavior, CAST(NULL AS DOUBLE) AS value, true AS is_once{number}"
        if stream.distinct == "day":
            return f"SELECT {user} AS source, day, {rest} {rows} GROUP BY 1, 2"
        # A contact is dated by its first event, for totals since the entry, or by its last, for the latest days'.
        day = "max(day)" if self._before else "min(day)"
        ends = f"{user}, {'source' if user == 'target' else 'target'}"
        pairs = f"SELECT {ends}, {day} AS met {rows} AND source <> target GROUP BY {ends}"
        return f"SELECT {user} AS source, met AS day, {rest} FROM ({pairs}) AS pairs"
