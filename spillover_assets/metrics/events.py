"""SQL for the events that measures count, each beside the user whom it counts for."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Self

from spillover_assets.conditions import EVENT_COLUMNS, event_condition
from spillover_assets.metrics.base import Measure
from spillover_assets.warehouse.engine import Engine


def properties_in(where: str | None) -> list[str]:
    return [name for name in event_condition(where).columns if name not in EVENT_COLUMNS] if where else []


def meeting(engine: Engine, behaviors: Iterable[str] | None, where: str | None) -> str:
    """SQL: whether a row of `interactions` has one of these behaviors and meets the condition."""
    among = engine.among("behavior", behaviors)
    if not where:
        return among
    columns = {name: name for name in EVENT_COLUMNS}
    columns |= {name: engine.json_text("properties", name) for name in properties_in(where)}
    return f"{among} AND {event_condition(where).sql(engine.dialect, engine.bind, columns)}"


def is_plain(measure: Measure) -> bool:
    """Whether a measure needs nothing of an event but its source, day, behavior and value."""
    return _Stream.of(measure, before=True) is None


def is_in_arrays(engine: Engine, measure: Measure, events: str, before: bool) -> bool:
    """Whether a measure only counts a user's own events by day and behavior, and the engine has those as arrays."""
    counts = type(measure).aggregate is Measure.aggregate and _Stream.of(measure, before) is None
    return counts and events == "interactions" and engine.arrays is not None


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
        if measure.within_days and not before:
            days = measure.within_days - (measure.span_days or 0), measure.within_days - 1
        if not (measure.where or measure.distinct or days or measure.role == "target"):
            return None
        return cls(measure.behaviors, measure.where, measure.role, measure.distinct, days)


class CountedEvents:
    """The events from `first` to `last` as one relation, so that one grouping by user serves every measure.

    `sql` has `source`, which is the user whom the row counts for, with `day`, `behavior` and `value`. An event has a
    row for each way in which it is counted, and `matches` picks those of one measure.

    A user's events count from their `entry` in `members`, or without that from `first`. With `before`, the days are a
    pre-period: nobody has an entry, and a measure's days are counted back from `last`.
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
    ) -> None:
        self._engine, self._events, self._members, self._before = engine, events, members, before
        self._span = engine.bind(first), engine.bind(last)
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
        return " AND ".join(conditions) or "true"

    def _select(self, stream: _Stream | None) -> str:
        user, (first, last) = stream.role if stream else "source", self._span
        number = f", {self._numbers[stream]} AS stream" * (len(self._numbers) > 1)
        since_entry = f"JOIN {self._members} AS members ON {user} = user_id AND day >= entry" if self._members else ""
        rows = f"FROM {self._events} AS events {since_entry} WHERE day BETWEEN {first} AND {last}"
        if stream:
            rows += f" AND {user} IS NOT NULL AND {meeting(self._engine, stream.behaviors, stream.where)}"
        if stream and stream.days:
            entry = "entry" if self._members else first
            rows += f" AND day BETWEEN {entry} + {stream.days[0]} AND {entry} + {stream.days[1]}"
        if not (stream and stream.distinct):
            return f"SELECT {user} AS source, day, behavior, value{number} {rows}"
        rest = f"CAST(NULL AS VARCHAR) AS behavior, CAST(NULL AS DOUBLE) AS value{number}"
        if stream.distinct == "day":
            return f"SELECT {user} AS source, day, {rest} {rows} GROUP BY 1, 2"
        # A contact is dated by its first event, for totals since the entry, or by its last, for the latest days'.
        day = "max(day)" if self._before else "min(day)"
        pairs = f"SELECT source, target, {day} AS met {rows} AND source <> target GROUP BY source, target"
        return f"SELECT {user} AS source, met AS day, {rest} FROM ({pairs}) AS pairs"
