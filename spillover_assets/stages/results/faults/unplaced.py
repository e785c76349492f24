"""Counts the faulty rows that cannot be put right, so that nothing tells which arm lost what.

Many logs always have some, such as the rows of visitors who are not signed in. Those cannot come from the feature,
so only a departure from the week before the start counts.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from operator import attrgetter
from statistics import fmean

from spillover_assets.config.project import DAY, WEEK, days_between
from spillover_assets.metrics.base import Measure
from spillover_assets.metrics.events import properties_in
from spillover_assets.pipeline.scope import Scope
from spillover_assets.pipeline.undated import file_spans, has_no_day, rejected_by_day
from spillover_assets.stages.events.checks import RETRIED_SHARE
from spillover_assets.stages.results.faults.repairs import events_since, first_day_read, measures
from spillover_assets.store.identities import IDENTIFIED
from spillover_assets.warehouse.engine import Engine, Row

Counts = Counter[tuple[str | None, date]]
"""Rows by behavior and day. Those whose behavior is not known are under None."""

_SELDOM_EMPTY = 0.01
"""A field that was empty more often than this before the start is optional, and a feature may change how often."""


@dataclass(frozen=True)
class Unplaced:
    """The rows with one fault, for the measures that it `touches`."""

    fault: str
    example: str
    counts: Counts
    touches: Callable[[Measure], bool] = lambda _: True
    is_empty_field: bool = False

    def lost(self, measure: Measure, rows: Counts, start: date, day: date) -> float:
        """How many of them a measure may have lost from `start` through `day`. `rows` are all that could be read."""
        wanted = {name for name, _ in self.counts if name is None or name in (measure.behaviors or [name])}
        return sum(self._departure(name, rows, start, day) for name in wanted) if self.touches(measure) else 0

    def _departure(self, behavior: str | None, rows: Counts, start: date, day: date) -> float:
        """How far the faulty rows are outside the range of the week before, both as a rate and as a daily count."""
        week = [each for each in days_between(start - WEEK, start - DAY) if rows[behavior, each]]
        before = [(self.counts[behavior, each], rows[behavior, each]) for each in week]
        if self.is_empty_field and (not week or fmean(faulty / read for faulty, read in before) > _SELDOM_EMPTY):
            return 0
        days = days_between(start, day)
        found, total = (sum(counts[behavior, each] for each in days) for counts in (self.counts, rows))
        usual = [faulty * scale for faulty, read in before for scale in (total / read, len(days))]
        return max(0, found - max(usual, default=0), min(usual, default=0) - found)


@dataclass(frozen=True)
class Visitors(Unplaced):
    """The rows that count for nobody because they name no user: skipped, rejected, or tied to none."""

    def lost(self, measure: Measure, rows: Counts, start: date, day: date) -> float:
        """Returns as many as there are, or were before the start. The check `visitors` judges how many moved."""
        week = [each for each in days_between(start - WEEK, start - DAY) if rows[None, each]]
        before, since = (by_day(self.counts, measure, days) for days in (week, days_between(start, day)))
        return max(sum(since), fmean(before or [0]) * len(since))


def by_day(counts: Counts, measure: Measure, days: Sequence[date]) -> list[int]:
    """Returns the rows of a measure's behaviors on each of the days."""
    names = measure.behaviors or {name for name, _ in counts if name is not None}
    return [sum(counts[name, day] for name in names) for day in days]


def visitors_rows(engine: Engine, scope: Scope) -> Visitors:
    """Counts the visitors' rows that no metric has, since the week before the start."""
    sql = f"""
        SELECT behavior, day, sum(rows) AS n FROM (
            SELECT behavior, day, rows FROM bookkeeping.skipped_days
            UNION ALL SELECT behavior, day, untied FROM {IDENTIFIED}
            UNION ALL SELECT behavior, day, 1 FROM rejected_rows WHERE source IS NULL
        ) WHERE day BETWEEN $first AND $last GROUP BY ALL
    """
    rows = engine.read(sql, first=first_day_read(scope), last=scope.day)
    return Visitors("visitors", "of visitors", as_counts(rows))


def as_counts(rows: list[Row], column: str = "n") -> Counts:
    """Returns one column of rows that have a `behavior` and a `day`."""
    return Counts({(row["behavior"], row["day"]): row[column] for row in rows if row[column]})


def readable_rows(engine: Engine, scope: Scope) -> Counts:
    """Each behavior's rows since the week before the start, and under None those of all behaviors."""
    sql = """
        SELECT behavior, day, sum(rows) AS n FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last
        GROUP BY GROUPING SETS ((behavior, day), (day))
    """
    return as_counts(engine.read(sql, first=first_day_read(scope), last=scope.day))


def unplaced_faults(engine: Engine, scope: Scope) -> Iterator[Unplaced]:
    span = {"first": first_day_read(scope), "last": scope.day}
    project, needs_targets = scope.project, attrgetter("needs_targets")
    rejected, unnamed = f"SELECT *, 1 AS n FROM {rejected_by_day(project)}", "source IS NULL OR behavior IS NULL"
    counts = _undated(engine, scope, f"{rejected} WHERE {unnamed}")
    yield Unplaced("rejected_rows", "whose user or behavior is not known", counts)
    counts = _undated(engine, scope, f"{rejected} WHERE NOT ({unnamed}) AND target IS NULL")
    yield Unplaced("rejected_rows", "whose target is not known", counts, needs_targets)
    misdated = f"""
        SELECT behavior, days.rows AS n, first AS first_day, last AS last_day
        FROM bookkeeping.file_days AS days JOIN {file_spans(project)} USING (source_key, file)
        WHERE day IS NOT NULL AND {has_no_day(project)}
    """
    yield Unplaced("rejected_rows", "dated before 1971 or over a year ahead", _undated(engine, scope, misdated))
    yield visitors_rows(engine, scope)
    sql = f"""
        SELECT NULL AS behavior, day, if(other_times > {RETRIED_SHARE} * sum(rows), other_times, 0) AS n
        FROM bookkeeping.loaded_days JOIN bookkeeping.file_days USING (day) WHERE day BETWEEN $first AND $last
        GROUP BY day, other_times
    """
    dropped = as_counts(engine.read(sql, **span))
    yield Unplaced("event_ids", "that have the event_id of another event", dropped)
    sql = """
        SELECT behavior, day, sum(rows - with_target - with_group) AS target, sum(rows - with_value) AS value
        FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last GROUP BY ALL
    """
    empty = engine.read(sql, **span)
    yield Unplaced("empty_fields", "with no target", as_counts(empty, "target"), needs_targets, True)
    yield Unplaced("empty_fields", "with no value", as_counts(empty, "value"), lambda each: each.reads_value, True)
    for name in sorted({name for measure in measures(scope) for name in properties_in(measure.where)}):
        yield _without_property(engine, scope, name)


def _without_property(engine: Engine, scope: Scope, name: str) -> Unplaced:
    rows = engine.query(f"""
        SELECT behavior, day, count(*) AS n FROM {events_since(engine, scope, first_day_read(scope))} AS events
        WHERE {engine.json_text("properties", name)} IS NULL GROUP BY behavior, day
    """).to_pylist()
    return Unplaced(
        "empty_fields", f"with no {name}", as_counts(rows), lambda each: name in properties_in(each.where), True
    )


def _undated(engine: Engine, scope: Scope, rows: str) -> Counts:
    """Counts each `n` on its `first_day`, or on the start if that lies between it and its `last_day`."""
    sql = f"""
        SELECT behavior, sum(n) AS n,
            CASE WHEN last_day < $start THEN first_day ELSE greatest(first_day, $start) END AS counted_on
        FROM ({rows}) GROUP BY ALL
    """
    return as_counts([row | {"day": row["counted_on"]} for row in engine.read(sql, start=scope.experiment.start)])
