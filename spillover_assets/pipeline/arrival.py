"""Which days' data has arrived. A day without rows is missing unless there is a reason to think it was quiet."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from datetime import date
from statistics import median

from spillover_assets.config.project import DAY, WEEK, ProjectFile, days_between
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.partial_days import BUSY_ROWS, FileSeries, is_thin, silent_hours, too_few
from spillover_assets.pipeline.retention import Retention
from spillover_assets.pipeline.surveyed import Read, survey_reader
from spillover_assets.pipeline.undated import file_spans
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.pieces import ASIDE, COPY
from spillover_assets.store.revisions import revisions
from spillover_assets.store.source_files import source_key
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine


class Arrival:
    """Which of the project's days have arrived, wholly or in part, according to the last survey of the sources."""

    def __init__(self, engine: Engine, project: ProjectFile) -> None:
        self._project, read = project, survey_reader(engine)
        self.retention = Retention(engine, project)
        self._keys = [source_key(project, source) for source in project.sources]
        self._rows: dict[str, dict[date, int]] = defaultdict(dict)
        self._spans: dict[str, list[tuple[date, date]]] = defaultdict(list)
        self._hours: dict[str, dict[date, int]] = defaultdict(dict)
        self._content: dict[date, list[int]] = defaultdict(lambda: [0, 0, 0])
        self._with_ids: dict[date, list[int]] = defaultdict(list)
        self._properties: dict[date, list[tuple[list[str], int]]] = defaultdict(list)
        self._read(read)
        for day, count in revisions(engine).items():
            self._content[day].append(count)
        for row in engine.read("SELECT day, sum(hash(event_id)) AS digest FROM bookkeeping.redelivered GROUP BY day"):
            self._content[row["day"]][2] = row["digest"]
        self._rejected = read(f"FROM {file_spans(project)} ORDER BY ALL")
        self._skipped = engine.read("FROM bookkeeping.skipped_days WHERE day IS NOT NULL ORDER BY ALL")
        seen = [day for rows in self._rows.values() for day in rows]
        self.first_seen, self.last_seen = min(seen, default=date.max), max(seen, default=date.min)
        last = min(project.last_day(), max([self.last_seen, *project.quiet_days]))
        self.days = days_between(max(project.start, self.retention.forgotten_before), last)
        """The project's days that are over and not forgotten, up to the last one that has any data."""
        self._series = FileSeries(read, min(self.days, default=project.start) - 2 * WEEK)
        self._elsewhere = self._days_elsewhere(engine)
        self.missing: dict[date, list[str]] = {}
        """The days that have not arrived, each with the paths of the sources that it waits for."""
        for source, key in zip(project.sources, self._keys, strict=True):
            for day in self._absent_days(source, key):
                self.missing.setdefault(day, []).append(source.name)
        self.frontier = max((day for day in self.days if day not in self.missing), default=date.min)
        """The last day that has arrived."""

    def _read(self, read: Read) -> None:
        # A row dated in the future says nothing of what has arrived.
        past, today = "FROM bookkeeping.file_days WHERE day <= $today", self._project.today()
        with_ids = {
            key for source, key in zip(self._project.sources, self._keys, strict=True) if source.columns.event_id
        }
        properties = {key: sorted(each.properties) for each, key in zip(self._project.sources, self._keys, strict=True)}
        for row in read(
            "SELECT source_key, day, sum(rows) AS rows, sum(digest) AS digest, bit_or(hours) AS hours, "
            f"sum(property_digest) AS property_digest {past} GROUP BY ALL",
            today=today,
        ):
            if names := properties.get(row["source_key"]):
                self._properties[row["day"]].append((names, row["property_digest"]))
            self._rows[row["source_key"]][row["day"]] = row["rows"]
            self._hours[row["source_key"]][row["day"]] = row["hours"]
            if row["source_key"] in with_ids:
                self._with_ids[row["day"]].append(row["digest"])
            self._content[row["day"]][0] += row["rows"]
            self._content[row["day"]][1] += row["digest"]
        for row in read(
            f"SELECT source_key, min(day) AS first, max(day) AS last {past} "
            f"GROUP BY source_key, split_part(file, '{PART_OF}', 1) HAVING first < last",
            today=today,
        ):
            self._spans[row["source_key"]].append((row["first"], row["last"]))

    def _days_elsewhere(self, engine: Engine) -> dict[str, set[date]]:
        """Returns the days that each source need not have, since their events are stored under another name.

        Those are the days of its parts that were dropped as copies, and the expired days of sources that were split.
        """
        inherited = {day for key, rows in self._rows.items() if key not in self._keys for day in rows}
        days = {key: {day for day in inherited if day < min(self._rows[key], default=day)} for key in self._keys}
        for row in engine.read(f"SELECT DISTINCT source_key, day FROM {ASIDE} WHERE taken_for = '{COPY}'"):
            days.get(row["source_key"], set()).add(row["day"])
        return days

    def refuse_if_out_of_range(self) -> None:
        """Refuses a calendar that holds no event, since a mistyped year would otherwise empty the warehouse."""
        first, last = self._project.start, self._project.last_day()
        if self.first_seen <= self.last_seen and first <= last and not any(map(self.rows, days_between(first, last))):
            raise SpilloverError(
                f"No event falls between the project's start, {first}, and {last}. The sources run from "
                f"{self.first_seen} to {self.last_seen}. Check start and end in spillover.yaml."
            )

    def content(self, day: date) -> str:
        """A digest of the day's events. It also changes if they move between sources, which drop repeats apart."""
        return digest(self._content[day], sorted(self._with_ids[day]), *sorted(self._properties[day]))

    def rows(self, day: date) -> int:
        return self._content[day][0]

    def reaches(self, day: date) -> bool:
        """Whether the logs have got as far as this day, even if it has no rows itself."""
        return bool(self.days) and day <= self.days[-1]

    def why_missing(self, day: date) -> str | None:
        """Why a day has not arrived, or None if it has."""
        if day < self.retention.forgotten_before:
            return self.retention.why_forgotten
        if day > self._project.last_day():
            return (
                f"{day} is not over yet" if day <= (self._project.end or day) else f"{day} is after the project's end"
            )
        if not self.reaches(day):
            return f"the data of {day} has not arrived"
        if day in self.missing:
            return (
                f"{', '.join(self.missing[day])} has no rows for {day}. If that day was quiet, add it to quiet_days, "
                "or set sparse: true for the source"
            )
        return None

    def why_wait(self, days: Sequence[date], gaps_allowed: bool) -> str | None:
        """Returns why work on these days must wait, or None. With gaps allowed, only the last day matters."""
        needed = [day for day in days[-1:] if day > self.frontier] if gaps_allowed else days
        return next(filter(None, map(self.why_missing, needed)), None)

    def rejected_between(self, first: date, last: date) -> str:
        """Returns a digest of the rows that may be of these days, and are part of no day's content.

        Those are the undated rows of the files that overlap the days or have no dated row, and the skipped rows.
        """
        skipped = [row for row in self._skipped if first <= row["day"] <= last]
        spans = (row | {"last": row["last"] or self.last_seen} for row in self._rejected)
        return digest([row for row in spans if (row["first"] or first) <= last and first <= row["last"]] + skipped)

    def why_partial(self, day: date) -> str | None:
        """Why a day that has rows seems to have only partly arrived, or None if it looks whole."""
        if day in self._project.quiet_days:
            return None
        for source, key in zip(self._project.sources, self._keys, strict=True):
            for lack in self._lacking(key, day) if day in self._rows[key] and not source.sparse else ():
                return (
                    f"{day} has only partly arrived: {source.name} has {lack}. If that day really was thin, add it to "
                    "quiet_days"
                )
        return None

    def silent_hours(self, day: date) -> str | None:
        """Says that a source has no rows for hours of the day that it always had the week before, if that is so."""
        for source, key in zip(self._project.sources, self._keys, strict=True):
            if day not in self._project.quiet_days and (hours := silent_hours(self._rows[key], self._hours[key], day)):
                return f"{source.name} has no rows for {hours} hours of {day} that are never empty in the week before"
        return None

    def _lacking(self, key: str, day: date) -> Iterator[str]:
        """Yields each sign that a source has only part of a day, as words that follow "has".

        Empty hours count only on the source's latest day. Earlier ones are an outage, since what came later is there.
        """
        rows = self._rows[key]
        is_latest = not any(count > rows[day] / 10 for later, count in rows.items() if later > day)
        is_last = is_latest or any(day == each.end for each in self._project.experiments.values())
        if is_latest and (hours := silent_hours(rows, self._hours[key], day)):
            yield f"no rows for {hours} hours of {day} that are never empty in the week before"
        yield from self._series.lacking(key, day, rows, is_last)
        if is_thin(rows, day, is_last):
            yield too_few(rows, day)

    def _absent_days(self, source: Source, key: str) -> Iterator[date]:
        rows, start, quiet = self._rows[key], min(self.days, default=self._project.start), set(self._project.quiet_days)
        first = min(rows, default=date.min)
        # Only days that have come, or a long outage would come to look like a thin log.
        recent = deque((rows.get(day, 0) for day in days_between(max(first, start - WEEK), start - DAY)), maxlen=7)
        for day in self.days:
            if day in rows:
                recent.append(rows[day])
            elif day in quiet or day in self._elsewhere[key]:
                continue
            elif not self.first_seen <= day <= self.last_seen:
                yield day
            elif source.sparse or (day < first and not self._begins_in_an_experiment(rows, first, day)):
                continue
            elif any(begins < day < ends for begins, ends in self._spans[key]) and median(recent or [0]) < BUSY_ROWS:
                recent.append(0)
            else:
                yield day

    def _begins_in_an_experiment(self, rows: dict[date, int], first: date, day: date) -> bool:
        """Whether a busy source's `first` day falls in an experiment that ran on `day`, as when files were lost."""
        experiments = self._project.experiments.values()
        if not any(each.start <= day and first <= (each.end or first) for each in experiments):
            return False
        return median(rows.get(n, 0) for n in days_between(first, min(first + 6 * DAY, max(rows)))) >= BUSY_ROWS
