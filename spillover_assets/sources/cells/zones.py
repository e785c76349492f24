"""SQL that converts between UTC and a zone's local (wall-clock) time, both in microseconds since 1970.

Every offset comes from Python's `zoneinfo`, which Dagster's schedules and the project's calendar follow too. DuckDB has
time-zone data of its own, often of another date, so its conversions are never used.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

SECOND = 1_000_000

_DAY = 86_400
_YEAR = 31_556_952
_YEARS = 302
_START = int(datetime(1900, 1, 15, tzinfo=UTC).timestamp())


@dataclass(frozen=True)
class Zone:
    """A time zone's rules from 1900 to 2201, as plain numbers: a Spark executor can be given those of the driver."""

    changes: tuple[int, ...]
    """The Unix times at which the clocks change."""
    offsets: tuple[int, ...]
    """Seconds ahead of UTC: before the first change, and after each."""

    def to_wall(self, instant: str, dialect: str = "duckdb") -> str:
        """SQL from UTC to local time."""
        return f"{instant} + {self._offset(instant, self.changes, dialect)}" if any(self.offsets) else instant

    def to_instant(self, wall: str, dialect: str = "duckdb") -> str:
        """SQL from local time to UTC. A repeated hour is read as the later one; a skipped one keeps the old offset."""
        changes = tuple(change + after for change, after in zip(self.changes, self.offsets[1:], strict=True))
        return f"{wall} - {self._offset(wall, changes, dialect)}" if any(self.offsets) else wall

    def _offset(self, time: str, changes: tuple[int, ...], dialect: str) -> str:
        """SQL for the offset in microseconds. It compares the time with the few changes of its year."""
        firsts = [bisect_right(changes, _START + year * _YEAR) for year in range(_YEARS + 1)]
        most = max(firsts[year + 1] - firsts[year] for year in range(_YEARS))
        ends, offsets = (*changes, *[_START + _YEARS * _YEAR] * (most + 1)), (*self.offsets, *[0] * most)
        divided = "//" if dialect == "duckdb" else "div"

        def of_year(values: Iterable[int]) -> str:
            year = f"greatest(0, least({_YEARS - 1}, ({time} - ({_START * SECOND})) {divided} {_YEAR * SECOND}))"
            if dialect == "duckdb":
                return f"('[{','.join(map(str, values))}]'::BIGINT[])[{year} + 1] * {SECOND}"
            return f"from_json('[{','.join(map(str, values))}]', 'array<bigint>')[CAST({year} AS INT)] * {SECOND}"

        cases = " ".join(
            f"WHEN {time} < {of_year(ends[first + n] for first in firsts)} "
            f"THEN {of_year(offsets[first + n] for first in firsts)}"
            for n in range(most)
        )
        last = of_year(offsets[first + most] for first in firsts)
        return f"CASE {cases} ELSE {last} END" if cases else last


@dataclass(frozen=True)
class Clocks:
    """The zone whose midnight begins a day, and the zone of a source's times that name none."""

    project: Zone
    source: Zone


def clocks_of(project: str | Zone, source: str | None) -> Clocks:
    days = zone_named(project) if isinstance(project, str) else project
    return Clocks(days, zone_named(source) if source else days)


@cache
def zone_named(name: str) -> Zone:
    """The rules that `zoneinfo` has on this machine for a name such as Europe/Paris."""
    if name == "UTC":
        return Zone((), (0,))
    rules = ZoneInfo(name)

    def offset(second: int) -> timedelta | None:
        return rules.utcoffset(datetime.fromtimestamp(second, rules))

    def change_within(day: int) -> int:
        return day + bisect_left(range(day, day + _DAY), True, key=lambda second: offset(second) != offset(day))

    days = range(_START, _START + _YEARS * _YEAR, _DAY)
    daily = [offset(day) for day in days]
    changes = [change_within(day) for day, now, then in zip(days, daily, daily[1:], strict=False) if now != then]
    shifts = daily[0], *map(offset, changes)
    return Zone(tuple(changes), tuple(round(shift.total_seconds()) if shift else 0 for shift in shifts))
