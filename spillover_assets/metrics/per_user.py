"""SQL for each user's measures over a span of days.

`members` is always a relation with one row a user and the columns `user_id` and `entry`. A user's events count from
their entry on, and a member with no events counts as zero.
"""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from math import inf

import pyarrow as pa

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.base import EXACT, Formula, Measure, Total
from spillover_assets.warehouse.engine import Engine

LARGEST_VALUE = 1e18

Caps = Mapping[Measure, float | None]

_TOTALS_PER_PASS = 32
"""Bounds the memory that a user takes. It is also the most days in a pass, whose bits must fit a BIGINT."""


def refuse_huge_values(engine: Engine, measures: Iterable[Measure], first: date, last: date) -> None:
    """Refuses an event whose value is so large that a sum of such values might overflow `EXACT`."""
    for measure in (measure for measure in measures if measure.reads_value):
        for row in engine.read(f"""
            SELECT file, day, behavior, largest_value FROM bookkeeping.file_days
            WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(last)} AND largest_value >= {LARGEST_VALUE}
                AND {engine.among("behavior", measure.behaviors)}
            ORDER BY ALL LIMIT 1
        """):
            raise SpilloverError(
                f'{row["file"]}: a "{row["behavior"]}" event of {row["day"]} has a value of {row["largest_value"]:g} '
                f"in size, but a sum metric takes values under {LARGEST_VALUE:g}. Correct it, or use a larger unit."
            )


def capped(engine: Engine, total: str, cap: float | None) -> str:
    if cap is None:
        return total
    limit = f"CAST({engine.bind(cap)} AS {EXACT})"
    return f"CASE WHEN {total} > {limit} THEN {limit} ELSE {total} END"


class UserMetrics:
    """The measures of `members` on any day from `first` to `last`.

    Grouping events by user is the costly step, so one pass serves several days: it gives each user a running total for
    each of them, or for a yes-or-no measure one bit.
    """

    def __init__(
        self,
        engine: Engine,
        members: str,
        measures: list[Measure],
        first: date,
        last: date,
        events: str = "interactions",
        all_entered: bool = False,
    ) -> None:
        """`all_entered` says that no entry is after `first`, which saves looking up each event's user."""
        if events == "interactions":
            refuse_huge_values(engine, measures, first, last)
        self.engine, self.members, self.measures = engine, members, measures
        self._first, self._last = first, last
        self._columns = {measure: f"measure{number}" for number, measure in enumerate(measures)}
        since_entry = "" if all_entered else f"JOIN {members} AS members ON source = user_id AND day >= entry"
        self._events = f"""
            SELECT source, day, behavior, value FROM {events} AS events {since_entry}
            WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(last)}
        """
        self._kept_events: list[str] = []
        self._days: list[date] = []
        self._table = ""

    def column(self, measure: Measure) -> str:
        return self._columns[measure]

    def on(self, day: date) -> str:
        """SQL: the members who have entered by `day`, each with a `column` for every measure, not capped.

        A retention measure is NULL for a member who has not yet had all of its days. The SQL holds until the next call.
        """
        if day not in self._days:
            self._tally_from(day)
        bind, number, values = self.engine.bind, self._days.index(day), []
        for measure in self.measures:
            column = self.column(measure)
            if isinstance(measure, Total):
                total = f"coalesce({column}_day{number}, 0)"
            else:
                total = f"CASE WHEN ({column}_days & {1 << number}) > 0 THEN 1 ELSE 0 END"
            latest_entry = bind(day - ((measure.window_days or 1) - 1) * DAY)
            values.append(f", CASE WHEN entry <= {latest_entry} THEN {total} END AS {column}")
        return f"SELECT tally.*{''.join(values)} FROM {self._table} AS tally WHERE entry <= {bind(day)}"

    def _tally_from(self, start: date) -> None:
        engine = self.engine
        width = max(1, _TOTALS_PER_PASS // max(1, sum(isinstance(measure, Total) for measure in self.measures)))
        self._days = days_between(start, min(self._last, start + (width - 1) * DAY))
        if self._days[-1] < self._last and not self._kept_events:
            self._kept_events = [engine.scratch(self._events)]
            self._events = f"SELECT * FROM {self._kept_events[0]}"
        calendar = engine.upload(self._calendar())
        totals = "".join(f", {sql} AS {name}" for measure in self.measures for name, sql in self._totals(measure))
        engine.drop(*filter(None, [self._table]))
        self._table = engine.scratch(f"""
            SELECT * FROM {self.members} AS members LEFT JOIN (
                SELECT source{totals}
                FROM ({self._events}) AS events JOIN {calendar} AS calendar ON day = calendar_day GROUP BY source
            ) AS totals ON user_id = source
        """)
        engine.drop(calendar)

    def _calendar(self) -> pa.Table:
        """For each day of events and each yes-or-no measure, the bits of the days that such an event turns to yes."""
        event_days = days_between(self._first, self._days[-1])
        bits = {
            f"{self.column(measure)}_bits": [
                sum(
                    1 << n for n, day in enumerate(self._days) if 0 <= (day - event).days < (measure.window_days or inf)
                )
                for event in event_days
            ]
            for measure in self.measures
            if not isinstance(measure, Total)
        }
        return pa.table({"calendar_day": event_days, **bits})

    def _totals(self, measure: Measure) -> Iterator[tuple[str, str]]:
        """Aggregates over one user's events, with their names."""
        column, matches = self.column(measure), self.engine.among("behavior", measure.behaviors)
        if not isinstance(measure, Total):
            yield f"{column}_days", f"bit_or(CASE WHEN {matches} THEN {column}_bits ELSE 0 END)"
            return
        for number, day in enumerate(self._days):
            yield f"{column}_day{number}", measure.aggregate(f"day <= {self.engine.bind(day)} AND {matches}")

    def caps(self, values: str) -> dict[Measure, float | None]:
        """Each winsorised measure's percentile over all users in `values`. None where it is not above zero."""
        winsorised = [measure for measure in self.measures if measure.percentile]
        if not winsorised:
            return {}
        percentiles = ", ".join(
            f"CAST(percentile_disc({measure.percentile!r}) WITHIN GROUP (ORDER BY {self.column(measure)}) AS DOUBLE)"
            f" AS {self.column(measure)}"
            for measure in winsorised
        )
        [row] = self.engine.query(f"SELECT {percentiles} FROM {values}").to_pylist()
        return {measure: cap if (cap := row[self.column(measure)]) and cap > 0 else None for measure in winsorised}

    def terms(self, formula: Formula, caps: Caps) -> tuple[str, str]:
        """What a user of `on` adds to a metric's numerator and denominator. Both are NULL until it is defined."""
        defined = " AND ".join(f"{self.column(measure)} IS NOT NULL" for measure in formula.measures)
        parts = [capped(self.engine, self.column(measure), caps.get(measure)) for measure in formula.measures]
        numerator, denominator = (f"CASE WHEN {defined} THEN {part} END" for part in [*parts, "1"][:2])
        return numerator, denominator

    def close(self) -> None:
        self.engine.drop(*self._kept_events, *filter(None, [self._table]))
