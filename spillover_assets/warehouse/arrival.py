"""Which days' data has arrived. A day without rows is missing unless there is a reason to think it was quiet."""

from collections import defaultdict
from datetime import date
from statistics import median

from spillover_assets.config.project import DAY, Project, days_between
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.survey import source_key

BUSY_ROWS = 50
"""A source that usually has this many rows a day does not have none by chance."""


class Arrival:
    def __init__(self, engine: Engine, project: Project) -> None:
        self._project = project
        self._keys = [source_key(project, source) for source in project.sources]
        self._rows: dict[str, dict[date, int]] = defaultdict(dict)
        self._spans: dict[str, list[tuple[date, date]]] = defaultdict(list)
        self._content: dict[date, list[int]] = defaultdict(lambda: [0, 0, 0])
        self._read(engine)
        seen = [day for rows in self._rows.values() for day in rows]
        self.first_seen, self.last_seen = min(seen, default=date.max), max(seen, default=date.min)
        self._first_of = {key: min(rows) for key, rows in self._rows.items()}
        last = min(project.last_day(), max([self.last_seen, *project.quiet_days]))
        self.days = days_between(project.start, last)
        """Those of the project that are over, up to the last with any data."""
        self.missing = {day: absent for day in self.days if (absent := self._absent_sources(day))}
        self.frontier = max((day for day in self.days if day not in self.missing), default=date.min)
        """The last day that has arrived."""

    def _read(self, engine: Engine) -> None:
        # A row dated in the future says nothing of what has arrived.
        past = f"FROM bookkeeping.file_days WHERE day <= {engine.bind(self._project.today())}"
        for row in engine.read(f"SELECT source_key, day, sum(rows) AS rows, sum(digest) AS digest {past} GROUP BY ALL"):
            self._rows[row["source_key"]][row["day"]] = row["rows"]
            self._content[row["day"]][0] += row["rows"]
            self._content[row["day"]][1] += row["digest"]
        for row in engine.read("SELECT day, sum(hash(event_id)) AS digest FROM bookkeeping.redelivered GROUP BY day"):
            self._content[row["day"]][2] = row["digest"]
        for row in engine.read(
            f"SELECT source_key, min(day) AS first, max(day) AS last {past} "
            "GROUP BY source_key, file HAVING first < last"
        ):
            self._spans[row["source_key"]].append((row["first"], row["last"]))

    def refuse_if_out_of_range(self) -> None:
        """A mistyped year would otherwise empty the warehouse."""
        first, last = self._project.start, self._project.last_day()
        if self.first_seen <= self.last_seen and first <= last and not any(map(self.rows, days_between(first, last))):
            raise SpilloverError(
                f"No event falls between the project's start, {first}, and {last}. The sources run from "
                f"{self.first_seen} to {self.last_seen}. Check start and end in spillover.yaml."
            )

    def content(self, day: date) -> str:
        """Changes when the day's events do."""
        return digest(self._content[day])

    def rows(self, day: date) -> int:
        return self._content[day][0]

    def why_missing(self, day: date) -> str | None:
        """None if the day has arrived."""
        if day > self._project.last_day():
            return (
                f"{day} is not over yet" if day <= (self._project.end or day) else f"{day} is after the project's end"
            )
        if not self.days or day > self.days[-1]:
            return f"the data of {day} has not arrived"
        if day in self.missing:
            return (
                f"{', '.join(self.missing[day])} has no rows for {day}. If that day was quiet, add it to quiet_days, "
                "or set sparse: true for the source"
            )
        return None

    def _absent_sources(self, day: date) -> list[str]:
        if day in self._project.quiet_days:
            return []
        sources = zip(self._project.sources, self._keys, strict=True)
        return [source.path for source, key in sources if not self._has_come(source, key, day)]

    def _has_come(self, source: Source, key: str, day: date) -> bool:
        rows = self._rows[key]
        if day in rows:
            return True
        if not self.first_seen <= day <= self.last_seen:
            return False
        if source.sparse or day < self._first_of.get(key, date.min):  # a source may begin later than the others
            return True
        if not any(first < day < last for first, last in self._spans[key]):
            return False
        return (
            median(rows.get(day - n * DAY, 0) for n in range(1, 8) if day - n * DAY >= self._first_of[key]) < BUSY_ROWS
        )
