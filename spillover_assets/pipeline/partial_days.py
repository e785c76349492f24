"""Finds the days that have rows, but have only partly arrived. Each is compared with the days before it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from functools import reduce
from itertools import pairwise
from operator import and_
from statistics import fmean, median

from spillover_assets.config.project import DAY
from spillover_assets.pipeline.surveyed import Read
from spillover_assets.sources.places.base import PART_OF

BUSY_ROWS = 50
"""A source that usually has this many rows a day does not have none by chance."""

_FEWEST_DAYS = 3
"""With fewer days before it, nothing says what is usual for a day."""
_DEVIATIONS = 3
"""A thin day is under the lowest of two weeks by so many of the usual changes from day to day."""
_MOST_OF_A_DAY, _MOST_OF_A_LAST_DAY = 0.6, 0.85
"""It also has at most this share of that lowest day's rows."""
_SILENT_HOURS = 3
"""Files cut at midnight UTC leave a hole of hours, not of a day, in a project that keeps another time."""


def usual_rows(rows: Mapping[date, int], day: date) -> float:
    """The median number of rows on the seven days before `day`."""
    return median(rows.get(day - n * DAY, 0) for n in range(1, 8))


def _before(series: Mapping[date, int], day: date, days: int) -> list[int]:
    return [series[each] for each in (day - n * DAY for n in range(1, days + 1)) if each in series]


def is_thin(rows: Mapping[date, int], day: date, is_last: bool = True) -> bool:
    """Whether a day has far fewer rows than the source's own ups and downs explain.

    A fall that the next day shares is a new level, as when a harmful feature starts, unless under a quarter is left.
    It takes less to doubt a day that `is_last`, of the source or of an experiment.
    """
    earlier = _before(rows, day, 14)
    if day not in rows or len(earlier) < _FEWEST_DAYS or median(earlier) < BUSY_ROWS:
        return False
    changes = fmean(math.log(one / other) ** 2 for one, other in pairwise(earlier))
    by_chance = _DEVIATIONS * math.sqrt(max(changes, 2 / median(earlier)))
    kept = min(math.exp(-by_chance), _MOST_OF_A_LAST_DAY if is_last else _MOST_OF_A_DAY)
    is_new_level = rows[day] >= max(kept * rows.get(day + DAY, math.inf), min(earlier) / 4)
    return rows[day] < kept * min(earlier) and not is_new_level


def too_few(rows: Mapping[date, int], day: date) -> str:
    return f"{rows[day]:,} rows for {day}, against its usual {usual_rows(rows, day):,.0f}"


def silent_hours(rows: Mapping[date, int], hours: Mapping[date, int], day: date) -> int:
    """How many hours of a day are empty that never were in the week before, or 0 if chance explains them."""
    if day not in hours:
        return 0
    silent = reduce(and_, _before(hours, day, 7), ~hours[day] & (2**24 - 1)).bit_count()
    return silent if silent >= _SILENT_HOURS and usual_rows(rows, day) * silent / 24 >= BUSY_ROWS else 0


class FileSeries:
    """The files of each source, by series: those whose names differ only in their numbers, as 01-eu.csv and 02-eu.csv.

    A file is usual for a day if it has at least ten rows of it, and a thirtieth of what it has of any day.
    That leaves out the few late rows of a day that come in the next day's file.
    """

    def __init__(self, read: Read, first: date) -> None:
        self._series: dict[str, dict[str, dict[str, dict[date, int]]]] = defaultdict(dict)
        sql = f"""
            SELECT source_key, series, day, sum(rows) AS rows, count(*) AS files,
                count(*) FILTER (rows >= greatest(10, largest / 30)) AS usual_files
            FROM (
                SELECT source_key, day, split_part(file, '{PART_OF}', 1) AS name, sum(rows) AS rows,
                    regexp_replace(name, '[0-9a-f]{{8,}}(-[0-9a-f]{{4,}})*|[0-9]+', '*', 'g') AS series,
                    max(sum(rows)) OVER (PARTITION BY source_key, name) AS largest
                FROM bookkeeping.file_days WHERE day >= $first GROUP BY source_key, day, name
            ) GROUP BY ALL ORDER BY series
        """
        for row in read(sql, first=first):
            counts = self._series[row["source_key"]].setdefault(row["series"], defaultdict(dict))
            for column in ("rows", "files", "usual_files"):
                counts[column][row["day"]] = row[column]

    def lacking(self, key: str, day: date, source_rows: Mapping[date, int], is_last: bool) -> Iterator[str]:
        """Yields what each series of a source lacks of a day, unless its files have new names on that day."""
        week = [each for each in (day - n * DAY for n in range(1, 8)) if each in source_rows]
        series = self._series[key]
        is_renamed = any(
            day in each["rows"]
            and each["rows"][day] >= usual_rows(source_rows, day) / 10
            and not _before(each["rows"], day, 7)
            for each in series.values()
        )
        if len(week) < _FEWEST_DAYS or is_renamed:
            return
        for name, counts in series.items():
            usual, files = {counts["usual_files"].get(each, 0) for each in week}, counts["files"].get(day, 0)
            if len(usual) == 1 and files < min(usual):
                yield f"{files} of its usual {min(usual)} files like {name}"
            elif len(series) > 1 and is_thin(counts["rows"], day, is_last):
                yield f"{too_few(counts['rows'], day)} in {name}"
