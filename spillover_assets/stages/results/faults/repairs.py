"""For each fault whose rows name their user: the events that putting it right would add and remove.

Each function gives SQL for rows with `EVENT`'s columns, an `example` in words and `is_added`, or None if it has none.
It looks at the days from `first` through the scope's last.
"""

import json
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.conditions import event_condition
from spillover_assets.config.project import DAY
from spillover_assets.metrics.base import EXACT, Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.events import properties_in
from spillover_assets.metrics.per_user import LARGEST_VALUE
from spillover_assets.pipeline.scope import Scope
from spillover_assets.pipeline.undated import rejected_by_day
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.assignments.population import known_to
from spillover_assets.stages.events.checks import letters
from spillover_assets.stages.results.id_matches import lookalikes
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.reached import inferred_contacts, with_inferred
from spillover_assets.store.excluded import excluded_ids
from spillover_assets.store.source_files import source_key
from spillover_assets.warehouse.engine import Engine

EVENT = "day, source, target, behavior, value, properties, time, is_first, is_inferred"

_COARSE = 0.05
"""Where this share of events were alike before the start, times are too coarse to tell repeats from events."""
_HISTORY_DAYS = 3


def days_before(scope: Scope, most: int = 7) -> list[date]:
    """The last days of the pre-period, which show what the logs are like without the feature."""
    return scope.days_before(most)


def first_day_read(scope: Scope, most: int = 7) -> date:
    return min(days_before(scope, most), default=scope.experiment.start)


def measures(scope: Scope) -> list[Measure]:
    return measures_of(scope.formulas.values())


def counted_behaviors(scope: Scope) -> list[str] | None:
    """The behaviors that some metric counts, or None if one counts all."""
    named = [measure.behaviors for measure in measures(scope)]
    return None if None in named else sorted({name for names in named for name in names or ()})


def events_since(engine: Engine, scope: Scope, first: date) -> str:
    """SQL for a relation: the stored events from `first` through the scope's last day."""
    return f"(SELECT * FROM interactions WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(scope.day)})"


def measured_since(engine: Engine, scope: Scope, first: date) -> str:
    """SQL for a relation: those events with `EVENT`'s columns, and the contacts in groups if a metric counts them."""
    events = with_inferred(engine, first, scope.day, looks_back=True)
    return events if _needs_targets(scope) else f"(SELECT * FROM {events} AS events WHERE NOT is_inferred)"


def _needs_targets(scope: Scope) -> bool:
    return any(measure.needs_targets for measure in measures(scope))


def _rewritten(rows: str, example: str, **columns: str) -> str:
    """SQL that removes these rows, and adds them again with other values in some columns."""
    changed = ", ".join(columns.get(name, name) for name in EVENT.split(", "))
    return f"""
        SELECT {EVENT}, {example} AS example, false AS is_added FROM {rows}
        UNION ALL SELECT {changed}, CAST(NULL AS VARCHAR), true FROM {rows}
    """


def rejected_rows(engine: Engine, scope: Scope, first: date) -> str | None:
    """Adds the rejected rows that have a source and a behavior.

    Rows with no time are dealt over their file's days in the experiment. One with no value gets its behavior's mean.
    """
    rows = engine.read_arrow(
        f"""
        SELECT (low + (coalesce(line, 0) % (high - low + 1))::INTEGER) AS day, source, target, behavior, properties,
            CASE WHEN abs(value) < {LARGEST_VALUE} THEN value END AS value, NULL::TIMESTAMPTZ AS time,
            format('{{}}, line {{}}: {{}}', file, coalesce(line, 0), reason) AS example
        FROM (
            SELECT *, greatest(first_day, $start) AS low, least(
                coalesce(last_day, (SELECT max(day) FROM bookkeeping.file_days WHERE day <= $today)), $end
            ) AS high FROM {rejected_by_day(scope.project)}
        ) WHERE low <= high AND source IS NOT NULL AND behavior IS NOT NULL
            AND {engine.among("behavior", counted_behaviors(scope))}
        """,
        start=scope.experiment.start,
        end=scope.experiment.end or date.max,
        today=scope.project.today(),
    )
    rows = rows.filter(pc.invert(pc.is_in(rows["source"], excluded_ids(scope.project)))) if len(rows) else rows
    if not len(rows):
        return None
    means = f"""
        SELECT behavior, CAST(sum(CAST(value AS {EXACT})) AS DOUBLE) / count(*) AS mean FROM interactions
        WHERE day BETWEEN {engine.bind(first_day_read(scope))} AND {engine.bind(scope.experiment.start)}
            AND abs(value) < {LARGEST_VALUE} AND {any(each.reads_value for each in measures(scope))!s}
        GROUP BY behavior
    """
    return f"""
        SELECT day, source, target, behavior, coalesce(value, mean) AS value, properties, time,
            true AS is_first, false AS is_inferred, example, true AS is_added
        FROM {engine.upload(rows)} AS rejected LEFT JOIN ({means}) AS means USING (behavior)
        WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(scope.day)}
    """


def repeated_events(engine: Engine, scope: Scope, first: date) -> str | None:
    """Removes all but one of the events that are alike in everything, their time included.

    A behavior is left alone if its events have an `event_id`, or were often alike before the start.
    """
    project, start = scope.project, scope.experiment.start
    keys = [source_key(project, source) for source in project.sources if not source.columns.event_id]
    sql = f"SELECT DISTINCT behavior FROM bookkeeping.file_days WHERE {engine.among('source_key', keys)}"
    found = engine.read(
        f"{sql} AND day >= $first AND {engine.among('behavior', counted_behaviors(scope))}", first=first
    )
    behaviors = [row["behavior"] for row in found]
    repeats = counts_of(engine, first, scope.day).repeats(behaviors)
    if not len(engine.query(f"SELECT day FROM {repeats} LIMIT 1")):
        return None
    fine = _finely_timed(engine, behaviors, first_day_read(scope, _HISTORY_DAYS), start - DAY)
    alike = "day, source, behavior, value, properties, time"
    rows = f"SELECT {alike}, target, is_first, false AS is_inferred FROM {repeats}"
    if _needs_targets(scope) and (inferred := inferred_contacts(engine, first, scope.day, fine, looks_back=True)):
        # An event that is alike in everything reaches the same users.
        rows += f"""
            UNION ALL SELECT {alike}, target, is_first, is_inferred FROM (
                SELECT *, row_number() OVER (PARTITION BY {alike}, group_id, target ORDER BY time) AS place
                FROM ({inferred}) AS inferred
            ) AS placed WHERE place > 1
        """
    return f"""
        SELECT {EVENT}, concat('"', behavior, '" by "', source, '" on ', CAST(day AS VARCHAR)) AS example,
            false AS is_added
        FROM ({rows}) AS repeats WHERE {engine.among("behavior", fine)}
    """


def _finely_timed(engine: Engine, behaviors: list[str], first: date, last: date) -> list[str]:
    """The behaviors whose events were seldom alike on these days. One that had none is judged by all the others."""
    alike = counts_of(engine, first, last).repeats(behaviors)
    counts = f"SELECT behavior, count(*) AS n FROM {alike} GROUP BY behavior"
    repeats = {row["behavior"]: row["n"] for row in engine.query(counts).to_pylist()}
    sql = "SELECT behavior, sum(rows) AS n FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last GROUP BY 1"
    rows = {row["behavior"]: row["n"] for row in engine.read(sql, first=first, last=last)}
    overall = sum(repeats.values()) / max(1, sum(rows.get(name, 0) for name in behaviors))
    return [name for name in behaviors if (repeats.get(name, 0) / rows[name] if name in rows else overall) < _COARSE]


def ids_matched(engine: Engine, scope: Scope, first: date) -> str | None:
    """Gives a member the events of an id that the experiment does not know, and that is another spelling of theirs."""
    events, assigned = measured_since(engine, scope, first), members(engine, scope.name)
    ends = ["source", "target"] if _needs_targets(scope) else ["source"]
    known = f"SELECT user_id FROM {assigned} AS m UNION ALL SELECT user_id FROM ({known_to(engine, scope.name)}) AS k"
    strangers = counts_of(engine, first, scope.day).first_seen(ends, but=f"({known})")
    if not len(engine.query(f"SELECT user_id FROM {strangers} LIMIT 1")):
        return None
    meant = engine.scratch(f"""
        SELECT lookalike, min(user_id) AS member FROM ({lookalikes(engine, assigned, strangers)}) AS pairs
        GROUP BY lookalike
    """)
    if not len(engine.query(f"SELECT member FROM {meant} LIMIT 1")):
        return None
    rows = f"""
        {events} AS events LEFT JOIN {meant} AS sender ON source = sender.lookalike
            LEFT JOIN {meant} AS receiver ON target = receiver.lookalike
        WHERE sender.member IS NOT NULL OR receiver.member IS NOT NULL
    """
    written, member = (f"coalesce(sender.{column}, receiver.{column})" for column in ("lookalike", "member"))
    example = f"""concat('"', {written}, '" for "', {member}, '"')"""
    return f"""
        SELECT {EVENT}, CAST(NULL AS VARCHAR) AS example, false AS is_added FROM {rows}
        UNION ALL SELECT day, coalesce(sender.member, source), coalesce(receiver.member, target), behavior, value,
            properties, time, is_first, is_inferred, {example}, true FROM {rows}
    """


def spellings(engine: Engine, scope: Scope, first: date) -> str | None:
    """Writes a behavior or a property's value as the metrics do, where it differs only in case, spaces or hyphens."""
    texts: dict[str, set[str]] = {"behavior": {name for each in measures(scope) for name in each.behaviors or ()}}
    for where in filter(None, (measure.where for measure in measures(scope))):
        for column in {"behavior", *properties_in(where)}.intersection(event_condition(where).columns):
            texts.setdefault(column, set()).update(event_condition(where).texts)
    events, named = events_since(engine, scope, first), texts.pop("behavior")
    seen = engine.read("SELECT DISTINCT behavior FROM bookkeeping.file_days WHERE day >= $first", first=first)
    behaviors = _variants([row["behavior"] for row in seen], named)
    values = {name: _variants_of(engine, events, name, written) for name, written in texts.items()}
    suspect = [engine.among(engine.json_text("properties", name), found) for name, found in values.items() if found]
    if not (behaviors or suspect):
        return None
    misspelt = " OR ".join([engine.among("behavior", behaviors), *suspect])
    sql = f"SELECT DISTINCT behavior, coalesce(properties, '{{}}') AS properties FROM {events} AS e WHERE {misspelt}"
    respelt = [_respelt(row, behaviors, values) for row in engine.query(sql).to_pylist()]
    if not respelt:
        return None
    table = engine.upload(pa.Table.from_pylist(respelt))
    events = measured_since(engine, scope, first)
    rows = (
        f"{events} AS e JOIN {table} AS r ON behavior = old_behavior AND coalesce(properties, '{{}}') = old_properties"
    )
    return _rewritten(rows, "example", behavior="new_behavior", properties="new_properties")


def _variants(seen: list[str], named: set[str]) -> dict[str, str]:
    """The texts that are not named but read like one that is, each with that one."""
    by_letters = {letters(name): name for name in sorted(named)}
    return {text: by_letters[letters(text)] for text in seen if text not in named and letters(text) in by_letters}


def _variants_of(engine: Engine, events: str, name: str, named: set[str]) -> dict[str, str]:
    """As `_variants`, for a property. Numbers and dates are left alone, since 1.5 is not 15."""
    named, text = {each for each in named if any(map(str.isalpha, each))}, engine.json_text("properties", name)
    if not named:
        return {}
    plain = engine.among(f"translate(lower({text}), ' _-', '')", {each.lower().translate(_GAPS) for each in named})
    seen = engine.query(f"SELECT DISTINCT {text} AS text FROM {events} AS events WHERE {plain}")
    return _variants(seen["text"].to_pylist(), named)


_GAPS = str.maketrans("", "", " _-")


def _respelt(row: dict[str, str], behaviors: dict[str, str], values: dict[str, dict[str, str]]) -> dict[str, str]:
    old = json.loads(row["properties"]) | {"behavior": row["behavior"]}
    fixes = {
        name: found[old[name]] for name, found in ({"behavior": behaviors} | values).items() if old.get(name) in found
    }
    name, new = min(fixes), old | fixes
    return {
        "old_behavior": row["behavior"],
        "old_properties": row["properties"],
        "new_behavior": new.pop("behavior"),
        "new_properties": json.dumps(new),
        "example": f'the {name} "{old[name]}" for "{fixes[name]}"',
    }


REPAIRS = (rejected_rows, repeated_events, ids_matched, spellings)
