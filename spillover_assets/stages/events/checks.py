"""Checks on what the files hold, from the survey of them."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import groupby

from spillover_assets.config.project import DAY, WEEK
from spillover_assets.errors import first_few, suggestion
from spillover_assets.metrics.base import Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.checks import Blocking, Consequence, Outcome
from spillover_assets.pipeline.partial_days import BUSY_ROWS, usual_rows
from spillover_assets.pipeline.scope import Scope, span
from spillover_assets.sources.cells.ids import taken_for_nobody
from spillover_assets.sources.places.base import UNDATED
from spillover_assets.stages.events.gaps import days_with_gaps
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.store.survey import words_for_nobody
from spillover_assets.warehouse.engine import Engine, Row

PARTIAL = "The figures may rest on part of the events."
COUNTING_NOTHING = "A metric may be counting nothing."
RETRIED_SHARE = 0.01
"""A retried delivery may get a new time. More of those than this suggest a counter, not an id."""
_ALIKE_BY_CHANCE = 0.1
"""A log that is cut into shards has some real repeats in different files, but not this share of a day's events."""
_LACKING = {"rows": "", "with_target": " with a target", "with_value": " with a value"}


@interactions.check(
    subject="Readable logs",
    failure="Too many rows of a log could not be read",
    risk=PARTIAL,
    blocking=Blocking.UP_TO_THE_STAGE,
)
def rejected_rows(engine: Engine, scope: Scope) -> Outcome:
    """In every file, few rows are unreadable."""
    # File by file, so that a long history does not hide a bad day. A table's rows with no time are of no day.
    files = engine.read(f"""
        FROM (
            SELECT source_key, file, sum(rows) FILTER (day IS NULL) AS rejected,
                if(file LIKE '%{UNDATED}', sum(sum(rows)) OVER (PARTITION BY source_key), sum(rows)) AS rows
            FROM bookkeeping.file_days GROUP BY source_key, file
        ) WHERE rejected > 0 ORDER BY rejected / rows DESC, file
    """)
    total, most = sum(file["rejected"] for file in files), scope.project.checks.max_rejected_share
    if not files:
        return Outcome(
            True, " ".join(["No row was rejected.", *taken_for_nobody(words_for_nobody(engine))]), {"rejected": 0}
        )
    worst = files[0]
    share = worst["rejected"] / worst["rows"]
    [example] = engine.read(
        "SELECT line, reason FROM rejected_rows WHERE source_key = $source_key AND file = $file ORDER BY line LIMIT 1",
        **worst,
    )
    description = (
        f"{worst['file']}: {worst['rejected']:,} of {worst['rows']:,} rows were rejected, "
        f"{'within' if share <= most else 'above'} the limit of {100 * most:g}%. The first is line {example['line']}: "
        f"{example['reason'].rstrip('.')}. The table rejected_rows lists all {total:,}."
    )
    return Outcome(share <= most, description, {"rejected": total, "worst_share": share})


@interactions.check(subject="Complete days", failure="Some days have too few events", risk=PARTIAL)
def volume(engine: Engine, scope: Scope) -> Outcome:
    """Every day has arrived, with a usual number of events."""
    arrival = Arrival(engine, scope.project)
    missing = [day for day in scope.days if arrival.why_missing(day)]
    reasons = {day: arrival.why_partial(day) or arrival.silent_hours(day) for day in scope.days if day not in missing}
    low = {day: reason for day, reason in reasons.items() if reason}
    problems = []
    if missing:
        problems.append(f"Data is missing on {first_few(missing)}: {arrival.why_missing(missing[0])}.")
    if low:
        problems.append(f"Rows may be missing on {first_few(list(low))}. {low[min(low)]}.")
    figures = {"missing_days": len(missing), "low_days": len(low)}
    return Outcome(not problems, " ".join(problems), figures)


@interactions.check(
    subject="Expired events",
    failure="A correction could not reach events whose files have expired",
    risk="The figures may rest on events as they were before the correction.",
)
def expired_events(engine: Engine, scope: Scope) -> Outcome:
    """The events that are kept from expired files agree with the rest."""
    sql = "SELECT DISTINCT day FROM bookkeeping.file_days WHERE read_differently AND day BETWEEN $first AND $last"
    days = sorted(row["day"] for row in engine.read(sql, first=scope.days[0], last=scope.day))
    description = (
        f"A source's settings changed after its files of {first_few(days)} expired, or a correction could not reach "
        "them, so those events stay as they were first read. Restore the expired files to have them read again."
    )
    return Outcome(not days, description if days else "")


@interactions.check(
    subject="Copies of files",
    failure="Two files hold the same events",
    risk="The figures may count those events twice.",
)
def copied_files(engine: Engine, scope: Scope) -> Outcome:
    """Few events look like one of another file, apart from the plain copies, which count once."""
    sql = """
        SELECT day, shared FROM bookkeeping.loaded_days JOIN bookkeeping.stored_pieces USING (day)
        WHERE day BETWEEN $first AND $last GROUP BY ALL HAVING shared > greatest(1, $most * sum(events)) ORDER BY day
    """
    found = engine.read(sql, first=scope.days[0], last=scope.day, most=_ALIKE_BY_CHANCE)
    description = (
        f"On {first_few([row['day'] for row in found])}, {sum(row['shared'] for row in found):,} events look like one "
        "of another file, and both count. Remove one of the files, or map an event_id. If they are different events, "
        "say so with spillover sources keep."
    )
    return Outcome(not found, description if found else "")


def has_event_ids(scope: Scope) -> bool:
    return any(source.columns.event_id for source in scope.project.sources)


def _repeats(engine: Engine, scope: Scope) -> Row:
    sql = """
        SELECT coalesce(sum(other_times), 0) AS other_times, (
            SELECT coalesce(sum(rows), 0) FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last
        ) AS rows FROM bookkeeping.loaded_days WHERE day BETWEEN $first AND $last
    """
    return engine.read(sql, first=scope.days[0], last=scope.day)[0]


@interactions.check(
    subject="Ids of the events",
    failure="Different events share an event_id",
    risk=PARTIAL,
    applies=has_event_ids,
)
def event_ids(engine: Engine, scope: Scope) -> Outcome:
    """The rows that were dropped as repeats are the same events as those that were kept."""
    found = _repeats(engine, scope)
    if found["other_times"] <= RETRIED_SHARE * found["rows"]:
        return Outcome(True)
    return Outcome(
        False,
        f"{found['other_times']:,} of {found['rows']:,} rows were dropped as repeats, though they differ in time from "
        "the event with their event_id. If that column is not unique to an event, remove it from columns.",
    )


@interactions.check(
    subject="Repeated deliveries",
    failure="Some events were delivered again with another time",
    risk="Each counts once, at its first time.",
    consequence=Consequence.UNCHANGED,
    applies=has_event_ids,
)
def repeated_times(engine: Engine, scope: Scope) -> Outcome:
    """A repeated delivery has the time of the first. More than a few that do not fail `event_ids` instead."""
    found = _repeats(engine, scope)
    if not 0 < found["other_times"] <= RETRIED_SHARE * found["rows"]:
        return Outcome(True)
    return Outcome(False, f"{found['other_times']:,} rows that were dropped as repeats differ from the first in time.")


@interactions.check(
    subject="Properties of the events",
    failure="A property could not be filled in for some days",
    risk="A metric whose condition reads it gets no figure over those days.",
    consequence=Consequence.UNCHANGED,
    applies=lambda scope: bool(scope.project.properties),
)
def properties_filled(engine: Engine, scope: Scope) -> Outcome:
    """Every event has the properties that its source names."""
    gaps = days_with_gaps(engine, scope) if scope.project.properties else {}
    found = [f"The property {name} could not be filled in for {_spans(days)}." for name, days in gaps.items()]
    cause = "Files of those days have expired, or lack the column. The table property_gaps lists them."
    return Outcome(not found, " ".join([*found, cause]) if found else "")


def _spans(days: list[date]) -> str:
    runs = ([day for _, day in run] for _, run in groupby(enumerate(days), lambda each: each[1] - each[0] * DAY))
    return first_few([span(run[0], run[-1]) for run in runs])


def letters(text: str) -> str:
    """Returns what the spellings of a word share: "Sign-up" and "sign_up" both give "signup"."""
    return "".join(filter(str.isalnum, text.casefold())) or text


@interactions.check(
    subject="Behaviors in the logs",
    failure="The logs lack something that the settings name",
    risk=COUNTING_NOTHING,
)
def behaviors(engine: Engine, scope: Scope) -> Outcome:
    """The data has every behavior that the project file names."""
    spillover = [name for each in scope.project.experiments.values() for name in each.spillover_behavior or ()]
    measures = measures_of(scope.formulas.values())
    named, seen = _named(scope, measures, spillover), _seen(engine)
    spellings = {letters(name): name for name in named if name in seen}
    problems = lacking_behaviors(engine, scope, measures, spillover) + [
        f'The data has "{other}" beside "{spellings[letters(other)]}". Only the second is named, so only it counts.'
        for other in seen
        if other not in named and letters(other) in spellings
    ]
    return Outcome(not problems, " ".join(problems))


def _seen(engine: Engine) -> dict[str, Row]:
    sql = """
        SELECT behavior, sum(with_target + with_group) > 0 AS targets, sum(with_value) > 0 AS has_values
        FROM bookkeeping.file_days WHERE day IS NOT NULL GROUP BY behavior ORDER BY sum(rows) DESC, 1 LIMIT 10000
    """
    return {row["behavior"]: row for row in engine.read(sql)}


def _named(scope: Scope, measures: list[Measure], spillover: Iterable[str]) -> list[str]:
    counted = (name for measure in measures for name in measure.behaviors or ())
    return [*(scope.project.graph.behaviors or ()), *spillover, *counted]


def lacking_behaviors(engine: Engine, scope: Scope, measures: list[Measure], spillover: Iterable[str]) -> list[str]:
    """Returns a sentence for each behavior, target or value that the graph, a metric or `spillover` needs in vain."""
    seen, named = _seen(engine), _named(scope, measures, spillover)
    social = [*(scope.project.graph.behaviors or ()), *spillover]
    problems = [
        f'spillover.yaml names the behavior "{name}", which the data lacks.{suggestion(name, seen)}'
        for name in dict.fromkeys(named)
        if name not in seen
    ]
    social += [name for measure in measures if measure.needs_targets for name in measure.behaviors or ()]
    problems += [
        f'No "{name}" event has a target, so it links no users. Map the target or the group column.'
        for name in dict.fromkeys(social)
        if name in seen and not seen[name]["targets"]
    ]
    for measure in measures:
        present = [name for name in measure.behaviors or seen if name in seen]
        if measure.reads_value and present and not any(seen[name]["has_values"] for name in present):
            problems.append(f"No event of {first_few(present)} has a value, so its sum is zero. Map the value column.")
    summed = [name for measure in measures if measure.reads_value for name in measure.behaviors or seen]
    return [*problems, *_lapses(engine, scope, {"rows": named, "with_target": social, "with_value": summed})]


def _lapses(engine: Engine, scope: Scope, needed: dict[str, list[str]]) -> Iterator[str]:
    """Finds a behavior, target or value that was common the week before and then stops, as when a field is renamed."""
    counts = engine.read(
        """
        SELECT day, behavior, sum(rows) AS rows, sum(with_target + with_group) AS with_target,
            sum(with_value) AS with_value
        FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last GROUP BY ALL
        """,
        first=scope.days[0] - WEEK,
        last=scope.day,
    )
    found = {(row["behavior"], row["day"]): row for row in counts}
    arrival = Arrival(engine, scope.project)
    days = [day for day in scope.days if not arrival.why_missing(day) and day not in scope.project.quiet_days]
    for name in dict.fromkeys(name for names in needed.values() for name in names):
        for column in (column for column, names in needed.items() if name in names):
            series = {day: found[name, day][column] for behavior, day in found if behavior == name}
            lapsed = (day for day in days if not series.get(day))
            if day := next((day for day in lapsed if usual_rows(series, day) >= BUSY_ROWS), None):
                yield f'On {day} there is no "{name}" event{_LACKING[column]}, unlike the week before.'
                break
