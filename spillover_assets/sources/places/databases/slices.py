"""Cuts a database's rows into days by the plain values of their time column, so that an index on it serves.

Such a day need not be a day of the project: its rows are read like those of a file. Days are numbered from 1970. The
day None has all rows whose time is empty or out of the ordinary.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from statistics import median

import pyarrow as pa

from spillover_assets.config.sources import UNIX_UNIT_BELOW
from spillover_assets.sources.cells.ids import as_text
from spillover_assets.sources.places.databases.session import Session

Day = int | None
Span = tuple[int, int]
"""The first day, and the one after the last."""

_EPOCH = date(1970, 1, 1)
_JULIAN_EPOCH = 2_440_587.5
_ISO = "'____-__-__%'"
_SAMPLED_TIMES = 20


def number_of(day: date) -> int:
    return (day - _EPOCH).days


def date_of(number: int) -> date:
    return _EPOCH + timedelta(days=number)


ALL: Span = number_of(date(1990, 1, 1)), number_of(date(2200, 1, 1))


@dataclass(frozen=True)
class Slicer:
    """Writes the SQL by which a database tells the day of a row, and chooses the rows of some days."""

    column: str = ""
    """As the database's SQL names it."""
    kind: str = "none"
    """instant, clock, number, or text in ISO's form. With none, all rows are in the day None."""
    per_day: int = 86_400
    epoch: float = 0
    """The number that stands for the start of 1970."""

    @property
    def key(self) -> str:
        """SQL for a row's day, as a date or a number that `day_of` reads."""
        time = self.column
        keys = {"number": f"floor(({time} - {self.epoch}) / {self.per_day})", "text": f"substr({time}, 1, 10)"}
        return f"CASE WHEN {self.within(ALL)} THEN {keys.get(self.kind, f'CAST({time} AS DATE)') if time else 0} END"

    def day_of(self, key: object) -> Day:
        """Returns the day that a value of `key` stands for. Text such as 2026-02-30 stands for none."""
        try:
            day = int(float(str(key))) if self.kind == "number" else number_of(date.fromisoformat(str(key)))
        except ValueError:
            return None
        return day if self.kind == "number" or str(date_of(day)) == str(key) else None

    def within(self, span: Span) -> str:
        """Returns the condition that a row's time is in the span."""
        if self.kind == "none":
            return "1 = 0"
        time, (first, end) = self.column, map(self._bound, span)
        return f"{time} >= {first} AND {time} < {end}" + f" AND {time} LIKE {_ISO}" * (self.kind == "text")

    def or_undated(self, span: Span) -> str:
        """Returns the condition that a row's time is in the span, or is in no span at all."""
        if self.kind == "none":
            return "1 = 1"
        time, (first, end) = self.column, map(self._bound, ALL)
        unusual = f" OR {time} NOT LIKE {_ISO}" * (self.kind == "text")
        return f"{self.within(span)} OR {time} IS NULL OR {time} < {first} OR {time} >= {end}{unusual}"

    def other_than(self, days: Iterable[int]) -> str:
        """Returns the condition that a row is in none of these days."""
        keys = ", ".join(str(day) if self.kind == "number" else f"'{date_of(day)}'" for day in sorted(days))
        return f"{self.key} IS NULL OR {self.key} NOT IN ({keys})" if keys else "1 = 1"

    def _bound(self, day: int) -> str:
        if self.kind == "number":
            return str(day * self.per_day + self.epoch)
        return f"'{date_of(day)}{' 00:00:00+00:00' * (self.kind == 'instant')}'"


def slicer_for(session: Session, relation: str, field: pa.Field | None) -> Slicer:
    """Returns the slicer for a time column. It looks at a few times if their type does not say what they are."""
    if field is None:
        return Slicer()
    column = session.quoted(field.name)
    if pa.types.is_timestamp(field.type) or pa.types.is_date(field.type):
        return Slicer(column, "instant" if getattr(field.type, "tz", None) else "clock")
    sample = session.read(
        f"SELECT {session.cell(field)} FROM {relation} WHERE {column} IS NOT NULL LIMIT {_SAMPLED_TIMES}"
    )
    times: list[str] = as_text(sample.column(0).combine_chunks()).drop_null().to_pylist()
    numbers = [float(each) for each in times if re.fullmatch(r"\d+(\.\d*)?(e\+?\d+)?", each)]
    if numbers and session.holds_numbers(field, relation):
        if ALL[0] <= median(numbers) - _JULIAN_EPOCH < ALL[1]:
            return Slicer(column, "number", 1, _JULIAN_EPOCH)
        return Slicer(column, "number", 86_400 * 1000 ** sum(median(numbers) >= limit for limit in UNIX_UNIT_BELOW))
    return Slicer(column, "text") if any(re.match(r"\d{4}-\d\d-\d\d", each) for each in times) else Slicer()
