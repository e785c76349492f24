"""SQL that converts between UTC and a zone's local (wall-clock) time, both in microseconds since 1970.

DuckDB's own conversion costs about 150 ns a row. Around the year in which a file's times lie, a comparison with
the zone's few changes of offset gives the same answer for a tenth of that.
"""

from bisect import bisect_left
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

from spillover_assets.sources.formats.records import literal

SECOND = 1_000_000
DAY = 86_400 * SECOND


def to_wall(instant: str, zone: str, year: int) -> str:
    if zone == "UTC":
        return instant
    slow = f"epoch_us(timezone({literal(zone)}, make_timestamptz({instant})))"
    (start, _), *periods = _periods(zone, year)
    cases = " ".join(f"WHEN {instant} < {end} THEN {instant} + {offset}" for end, offset in periods)
    return f"CASE WHEN {instant} < {start} THEN {slow} {cases} ELSE {slow} END"


def to_instant(wall: str, zone: str, year: int) -> str:
    """SQL from local time to UTC. A repeated hour is read as the later one; a skipped one keeps the old offset."""
    if zone == "UTC":
        return wall
    slow = f"epoch_us(timezone({literal(zone)}, make_timestamp({wall})))"
    (start, _), *periods = _periods(zone, year)
    following = [offset for _, offset in (*periods[1:], periods[-1])]
    cases = " ".join(
        f"WHEN {wall} < {end + after} THEN {wall} - ({offset})"
        for (end, offset), after in zip(periods, following, strict=True)
    )
    return f"CASE WHEN {wall} < {start + DAY} THEN {slow} {cases} ELSE {slow} END"


@cache
def _periods(zone: str, year: int) -> list[tuple[int, int]]:
    """Each period of constant UTC offset, as (end, offset), in the three years around `year`. The first is empty."""

    def offset(second: int) -> int:
        shift = datetime.fromtimestamp(second, ZoneInfo(zone)).utcoffset()
        return round(shift.total_seconds()) if shift else 0

    def change_within(day: int) -> int:
        return day + bisect_left(range(day, day + 86_400), True, key=lambda second: offset(second) != offset(day))

    start, end = (int(datetime(edge, 1, 15, tzinfo=UTC).timestamp()) for edge in (year - 1, year + 2))
    days = [day for day in range(start, end, 86_400) if offset(day) != offset(day + 86_400)]
    periods = [(start, 0), *((change_within(day), offset(day)) for day in days), (end, offset(end))]
    return [(moment * SECOND, shift * SECOND) for moment, shift in periods]
