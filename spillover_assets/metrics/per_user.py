"""SQL for each user's measures over a span of days.

`members` is always a relation with one row a user and the columns `user_id` and `entry`. A user's events count from
their entry on, and a member with no events counts as zero.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from math import inf

import pyarrow as pa

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.base import EXACT, Formula, Measure, Total
from spillover_assets.metrics.events import CountedEvents, is_tallied
from spillover_assets.metrics.recruits import recruits_of
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Tally
from spillover_assets.warehouse.engine import Engine

LARGEST_VALUE = 1e18

Caps = Mapping[Measure, float | None]

_TOTALS_PER_PASS = 32
"""Bounds the memory that a user takes. It is also the most days in a pass, whose bits must fit a BIGINT."""
_SUMS_PER_QUERY = 64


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


def as_measured(measure: Measure, total: str) -> str:
    """SQL: a user's number, from the SQL of their `aggregate`."""
    return total if isinstance(measure, Total) else f"CASE WHEN {total} >= {measure.least_events} THEN 1 ELSE 0 END"


def takes_one_event(measure: Measure) -> bool:
    """Whether a measure is yes or no, and any one event makes it yes."""
    return not isinstance(measure, Total) and measure.least_events == 1


class UserMetrics:
    """The measures of `members` on any day from `first` to `last`.

    Grouping events by user is the costly step, so one pass serves several days: it gives each user a running total for
    each of them, or one bit where any event makes a yes.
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
        before: bool = False,
        recruits: str | None = None,
        asked: Sequence[date] = (),
    ) -> None:
        """`all_entered` says that every entry is `first`, which saves looking up each event's user.

        With `before`, the days are a pre-period and only `last` is asked for. Members need no entry and all count, and
        a measure over a user's first days is taken over as many last ones.

        `recruits` is a relation of `RECRUITS`. Without it, anyone who is not among `members` can be a recruit.
        `asked` are the days that will be asked for, in order, if not all will be.
        """
        if events == "interactions":
            refuse_huge_values(engine, measures, first, last)
        self.engine, self.members, self.measures = engine, members, measures
        self._first, self._last, self._before = first, last, before
        self._asked = asked or days_between(first, last)
        self._columns = {measure: f"measure{number}" for number, measure in enumerate(measures)}
        self._since_entry = not (all_entered or before)
        self._in_sql = [measure for measure in measures if not is_tallied(measure, events, before)]
        entered = members if self._since_entry else None
        self._found_recruits: list[str] = []
        if not (before or recruits) and any(measure.role == "recruiter" for measure in measures):
            self._found_recruits = [recruits := engine.upload(recruits_of(engine, members, first, last))]
        self._counted = CountedEvents(engine, self._in_sql, first, last, events, entered, before, recruits)
        self._events = self._counted.sql
        self._kept_events: list[str] = []
        self._days: list[date] = []
        self._tally: list[str] = []
        """The table of the present pass, once there is one."""

    def column(self, measure: Measure) -> str:
        return self._columns[measure]

    def on(self, day: date) -> str:
        """SQL: the members who have entered by `day`, each with a `column` for every measure, not capped.

        A measure is NULL for a member who has not yet had all of its days. The SQL holds until the next call.
        """
        self._tally_from(day)
        values = "".join(f", {self._if_had(each, day, self._value(each, day))}" for each in self.measures)
        return f"SELECT tally.*{values} FROM {self._tally[0]} AS tally WHERE {self._has_had(1, day)}"

    def summed(
        self, days: Sequence[date], groups: Sequence[str], caps: Callable[[date], Caps] = lambda _: {}
    ) -> Iterator[tuple[date, str]]:
        """Each day with SQL as `on` gives, but capped, and added up by `groups` and `entry`, with a column `users`.

        One query serves several days. Each day's SQL holds until the next is asked for.
        """
        keys = ", ".join(dict.fromkeys([*groups, "entry"]))
        for some, sql in self._wide(days, keys, caps):
            table = self.engine.scratch(sql)
            for n, day in enumerate(some):
                values = "".join(f", {self._if_had(each, day, f'{self.column(each)}_{n}')}" for each in self.measures)
                yield day, f"SELECT {keys}, users{values} FROM {table} WHERE {self._has_had(1, day)}"
            self.engine.drop(table)

    def fetched(
        self, days: Sequence[date], groups: Sequence[str], caps: Callable[[date], Caps], places: str | None = None
    ) -> Iterator[tuple[date, pa.Table]]:
        """Yields each day's capped sums by `groups` as Arrow rows, with `users` and a `column` for every measure.

        Every member counts, even before their entry. With `places`, a relation that has `user_id` and the groups, a
        member counts for each of their rows in it.
        """
        columns = list(self._columns.values())
        for some, sql in self._wide(days, ", ".join(groups), caps, places):
            sums = "".join(f", CAST({each}_{n} AS DOUBLE) AS {each}_{n}" for n in range(len(some)) for each in columns)
            wide = self.engine.query(f"SELECT {', '.join(groups)}, users{sums} FROM ({sql}) AS wide")
            for n, day in enumerate(some):
                names = {f"{each}_{n}": each for each in columns}
                yield day, wide.select([*groups, "users", *names]).rename_columns(names)

    def _wide(
        self, days: Sequence[date], keys: str, caps: Callable[[date], Caps], places: str | None = None
    ) -> Iterator[tuple[list[date], str]]:
        """Yields a few days at a time, with SQL for each measure's sum on each of them, by `keys`."""
        left, joined = list(days), f"JOIN {places} AS places USING (user_id)" if places else ""
        while left:
            self._tally_from(left[0])
            some = [day for day in left if day in self._days][: max(1, _SUMS_PER_QUERY // len(self.measures))]
            sums = "".join(
                f", sum({capped(self.engine, self._value(each, day), limits.get(each))}) AS {self.column(each)}_{n}"
                for n, (day, limits) in enumerate((day, caps(day)) for day in some)
                for each in self.measures
            )
            yield some, f"SELECT {keys}, count(*) AS users{sums} FROM {self._tally[0]} {joined} GROUP BY {keys}"
            del left[: len(some)]

    def _value(self, measure: Measure, day: date) -> str:
        number, column = self._days.index(day), self.column(measure)
        total = f"({column}_days & {1 << number})" if takes_one_event(measure) else f"{column}_day{number}"
        return as_measured(measure, f"coalesce({total}, 0)")

    def _if_had(self, measure: Measure, day: date, value: str) -> str:
        return f"CASE WHEN {self._has_had(measure.days_needed, day)} THEN {value} END AS {self.column(measure)}"

    def _has_had(self, days: int, day: date) -> str:
        return "true" if self._before else f"entry <= {self.engine.bind(day - (days - 1) * DAY)}"

    def _latest_days(self, measure: Measure) -> int | None:
        """How many days up to the one asked for count, if not all. `CountedEvents` picks a user's first days."""
        return measure.span_days if self._before or not measure.within_days else None

    def _tally_from(self, start: date) -> None:
        """Makes a new pass, unless the present one has this day."""
        if start in self._days:
            return
        engine, members = self.engine, self.members
        width = max(1, _TOTALS_PER_PASS // max(1, sum(not takes_one_event(measure) for measure in self.measures)))
        self._days = [start, *(day for day in self._asked if day > start)][:width]
        engine.drop(*self._tally)
        self._tally = []
        if totals := dict(pair for each in self.measures if each not in self._in_sql for pair in self._by_day(each)):
            members = counts_of(engine, self._first, self._days[-1]).totals(members, totals, self._since_entry)
            self._tally = [members]
        if self._in_sql or not totals:
            joined = self._with_sql_totals(members)
            engine.drop(*self._tally)
            self._tally = [joined]

    def _with_sql_totals(self, members: str) -> str:
        engine = self.engine
        if self._days[-1] < self._last and not self._kept_events:
            self._kept_events = [engine.scratch(self._events)]
            self._events = f"SELECT * FROM {self._kept_events[0]}"
        bits = {f"{self.column(each)}_bits": self._bits(each) for each in self._in_sql if takes_one_event(each)}
        columns = {name: list(by_day.values()) for name, by_day in bits.items()}
        calendar = engine.upload(pa.table({"calendar_day": days_between(self._first, self._days[-1]), **columns}))
        totals = "".join(f", {sql} AS {name}" for measure in self._in_sql for name, sql in self._totals(measure))
        table = engine.scratch(f"""
            SELECT * FROM {members} AS members LEFT JOIN (
                SELECT source{totals}
                FROM ({self._events}) AS events JOIN {calendar} AS calendar ON day = calendar_day GROUP BY source
            ) AS totals ON user_id = source
        """)
        engine.drop(calendar)
        return table

    def _counts_on(self, measure: Measure, event: date, day: date) -> bool:
        return 0 <= (day - event).days < (self._latest_days(measure) or inf)

    def _bits(self, measure: Measure) -> dict[date, int]:
        """For each day of events, the bits of the days on which one turns the measure to yes."""
        return {
            event: sum(self._counts_on(measure, event, day) << n for n, day in enumerate(self._days))
            for event in days_between(self._first, self._days[-1])
        }

    def _by_day(self, measure: Measure) -> Iterator[tuple[str, Tally]]:
        """Yields the tallies of a measure that only counts events, under the names that `_totals` would give them."""
        column, events = self.column(measure), days_between(self._first, self._days[-1])
        if takes_one_event(measure):
            yield f"{column}_days", Tally(measure.behaviors, self._bits(measure), as_bits=True)
            return
        for number, day in enumerate(self._days):
            counted = {event: 1 for event in events if self._counts_on(measure, event, day)}
            yield f"{column}_day{number}", Tally(measure.behaviors, counted)

    def _totals(self, measure: Measure) -> Iterator[tuple[str, str]]:
        """Aggregates over one user's events, with their names."""
        column, matches = self.column(measure), self._counted.matches(measure)
        if takes_one_event(measure):
            yield f"{column}_days", f"bit_or(CASE WHEN {matches} THEN {column}_bits ELSE 0 END)"
            return
        bind, latest = self.engine.bind, self._latest_days(measure)
        for number, day in enumerate(self._days):
            recent = f"day > {bind(day - latest * DAY)} AND " if latest else ""
            yield f"{column}_day{number}", measure.aggregate(f"{recent}day <= {bind(day)} AND {matches}")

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

    def terms(self, formula: Formula, caps: Caps, users: str = "1") -> tuple[str, str]:
        """What a row of this many users adds to a metric's numerator and denominator, or NULL until it is defined."""
        defined = " AND ".join(f"{self.column(measure)} IS NOT NULL" for measure in formula.measures)
        parts = [capped(self.engine, self.column(measure), caps.get(measure)) for measure in formula.measures]
        numerator, denominator = (f"CASE WHEN {defined} THEN {part} END" for part in [*parts, users][:2])
        return numerator, denominator

    def close(self) -> None:
        self.engine.drop(*self._kept_events, *self._tally, *self._found_recruits)
