"""Loads the events of some days from the files that the survey found them in."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from functools import partial
from typing import TYPE_CHECKING

from spillover_assets.errors import SpilloverError, changed_meanwhile
from spillover_assets.pipeline.checks import Blocked
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.gaps import write_gaps
from spillover_assets.stages.events.properties import refuse_misread_properties
from spillover_assets.store.erased import anyone_erased, without_erased
from spillover_assets.store.source_files import SourceFile, fetched, read_together, source_files
from spillover_assets.warehouse.engine import EVENTS, Engine, Row

if TYPE_CHECKING:
    from spillover_assets.sources.events import Events

_EVENT = "day, time, source, target, behavior, value"
_COLUMNS = f"{_EVENT}, properties"
_REPEATS = ("repeated", "other_events", "other_times")


def _clear(engine: Engine, scope: Scope) -> None:
    for table in EVENTS, *interactions.all_tables[1:]:
        engine.delete(table, day=scope.days)


@stage(
    per=Per.PROJECT_DAY,
    version=1,
    tables=["interactions", "bookkeeping.loaded_days", "property_gaps"],
    merges=True,
    clears=_clear,
    content=lambda scope, arrival: [scope.day, arrival.content(scope.day)],
    waits=lambda scope, arrival: None if arrival.reaches(scope.day) else arrival.why_missing(scope.day),
    guard=refuse_misread_properties,
)
def interactions(engine: Engine, scope: Scope) -> None:
    """One row for each event in the sources. Rows that cannot be read are in `rejected_rows`."""
    if failed := interactions.blockers(engine, scope):
        raise Blocked("No events were loaded.", failed)
    files = _files_with(engine, scope)
    counts = {day: Counter(dict.fromkeys(_REPEATS, 0)) for day in scope.days}
    with _keeping_expired(engine, scope) as merged:
        _clear(engine, scope)
        for key in dict.fromkeys(file.source_key for file in files):
            of_source = {file: rows for file, rows in files.items() if file.source_key == key}
            for row in _load_source(engine, scope, of_source):
                counts[row.pop("day")].update(row)
    for day, count in _not_stored(engine, merged).items():
        counts[day]["repeated"] = count
    engine.write("bookkeeping.loaded_days", [{"day": day, **repeats} for day, repeats in counts.items()])
    write_gaps(engine, scope.project, _wanted(engine, scope.days))


@contextmanager
def _keeping_expired(engine: Engine, scope: Scope) -> Iterator[list[date]]:
    """Puts back, after the block, the stored events that may have come from an expired file. Yields their days.

    An event does not name its file. So all are kept that have a behavior and an hour of an expired file, less those
    that the block has loaded again.
    """
    hours = engine.read_arrow(f"""
        SELECT DISTINCT day AS kept_day, behavior AS kept_behavior, hour::INTEGER AS kept_hour
        FROM bookkeeping.file_days, range(24) AS clock(hour)
        WHERE expired AND {_wanted(engine, scope.days)} AND (hours >> hour) & 1 = 1
    """)
    days = sorted(set(hours["kept_day"].to_pylist()))
    if not days:
        yield days
        return
    expired = engine.upload(hours)
    stored = f"""
        SELECT {_COLUMNS} FROM interactions
        JOIN {expired} ON day = kept_day AND behavior = kept_behavior AND hour(time) = kept_hour
        WHERE {_wanted(engine, tuple(days))}
    """
    kept = engine.scratch(stored)
    yield days
    engine.insert(EVENTS, _not_loaded_again(kept, f"({stored})"))
    engine.drop(expired, kept)


def _not_loaded_again(kept: str, loaded: str) -> str:
    """SQL: the events of the relation `kept` less the `loaded` ones, which may now have other properties.

    If some of several events that differ only in their properties come back changed, nothing tells which those were.
    The properties of the rest then count as not known. Two events without properties prove no match.
    """
    kept, loaded = (
        f"SELECT *, CASE WHEN properties IS NULL THEN {side} END AS side FROM {rows} AS events"
        for side, rows in enumerate([kept, loaded])
    )
    alike, before = f"OVER (PARTITION BY {_EVENT})", "CASE WHEN fresh = 0 THEN coalesce(properties, '') END"
    return f"""
        SELECT {_EVENT}, CASE WHEN loaded_again = 0 OR is_certain THEN properties END AS properties FROM (
            SELECT *, sum(fresh) {alike} AS loaded_again, min({before}) {alike} = max({before}) {alike} AS is_certain,
                row_number() OVER (PARTITION BY {_EVENT} ORDER BY fresh) AS place
            FROM (
                SELECT *, 0 AS fresh FROM ({kept} EXCEPT ALL {loaded}) AS not_loaded
                UNION ALL SELECT *, 1 FROM ({loaded} EXCEPT ALL {kept}) AS not_kept
            ) AS different
        ) AS ranked WHERE fresh = 0 AND place > loaded_again ORDER BY day
    """


def _not_stored(engine: Engine, days: list[date]) -> dict[date, int]:
    """Each day's rows less its events. It is negative where a correction could not remove events that were kept."""
    if not days:
        return {}
    wanted = _wanted(engine, tuple(days))
    stored = engine.query(f"SELECT day, count(*) AS n FROM interactions WHERE {wanted} GROUP BY day").to_pylist()
    events = {row["day"]: row["n"] for row in stored}
    read = engine.read(f"SELECT day, sum(rows) AS n FROM bookkeeping.file_days WHERE {wanted} GROUP BY day")
    return {row["day"]: row["n"] - events.get(row["day"], 0) for row in read}


def _wanted(engine: Engine, days: tuple[date, ...]) -> str:
    span = f"day BETWEEN {engine.bind(days[0])} AND {engine.bind(days[-1])}"
    return span if len(days) > (days[-1] - days[0]).days else f"{span} AND {engine.among('day', days)}"


def _files_with(engine: Engine, scope: Scope) -> dict[SourceFile, int]:
    """The files that hold the days, with the rows that the survey found in each."""
    listed = source_files(scope.project, ask=False, progress=engine.progress)
    present = {(file.source_key, file.label, file.part.stamp): file for file in listed}
    files = {}
    for row in engine.read(f"""
        SELECT source_key, file, stamp, sum(rows) AS rows
        FROM bookkeeping.file_days JOIN bookkeeping.files USING (source_key, file)
        WHERE NOT expired AND {_wanted(engine, scope.days)} GROUP BY ALL ORDER BY min(day), file
    """):
        file = present.get((row["source_key"], row["file"], row["stamp"]))
        if file is None:
            raise changed_meanwhile(row["file"])
        files[file] = row["rows"]
    return files


def _load_source(engine: Engine, scope: Scope, files: dict[SourceFile, int]) -> list[Row]:
    """Returns each day's counts of repeated deliveries."""
    first, table = next(iter(files)), EVENTS
    if first.source.columns.event_id or anyone_erased(engine):
        table = engine.scratch(f"SELECT {_COLUMNS}, CAST(NULL AS VARCHAR) AS event_id FROM interactions LIMIT 0")
    expected = {file.label: rows for file, rows in files.items()}
    read_together(engine, scope.project, "Loading", fetched(files), partial(_load_files, table, scope.days, expected))
    return [] if table == EVENTS else _keep_first_deliveries(engine, without_erased(engine, table), first.source_key)


def _load_files(
    table: str, days: tuple[date, ...], expected: dict[str, int], files: dict[SourceFile, "Events"], engine: Engine
) -> None:
    columns = _COLUMNS + (", event_id" if table != EVENTS else "")
    rows = {
        file: f"FROM {each.relation} WHERE reason IS NULL AND {_wanted(engine, days)}" for file, each in files.items()
    }
    loaded = engine.insert(table, " UNION ALL ".join(f"SELECT {columns} {sql}" for sql in rows.values()))
    if loaded == sum(expected[file.label] for file in files):
        return
    for file in files:
        file.refuse_if_changed()
    counts = {file.label: engine.read(f"SELECT count(*) AS n {sql}")[0]["n"] for file, sql in rows.items()}
    label = max(counts, key=lambda label: counts[label] != expected[label])
    raise SpilloverError(
        f"{label} gave {counts[label]:,} events where it gave {expected[label]:,} before, though it looks unchanged. "
        "Touch the file, so that it is read afresh, and run again."
    )


def _keep_first_deliveries(engine: Engine, delivered: str, key: str) -> list[Row]:
    sql = "SELECT day, event_id, true AS came_before FROM bookkeeping.redelivered WHERE source_key = $key"
    again = engine.upload(engine.read_arrow(sql, key=key))
    of_id = f"OVER (PARTITION BY day, event_id ORDER BY {_COLUMNS})"
    differs = {name: f"{name} IS DISTINCT FROM first_value({name}) {of_id}" for name in _EVENT.split(", ")}
    # Rows with no id are kept out of the windows, where they would all be one partition.
    judged = engine.scratch(f"""
        SELECT {_COLUMNS}, came_before IS NOT NULL OR row_number() {of_id} > 1 AS is_repeat,
            {differs["source"]} OR {differs["target"]} OR {differs["behavior"]} AS is_other,
            came_before IS NOT NULL OR {differs["time"]} AS is_later
        FROM {delivered} LEFT JOIN {again} USING (day, event_id) WHERE event_id IS NOT NULL
        UNION ALL SELECT {_COLUMNS}, false, false, false FROM {delivered} WHERE event_id IS NULL
    """)
    counts = engine.query(f"""
        SELECT day, count(*) AS repeated, count(CASE WHEN is_other THEN 1 END) AS other_events,
            count(CASE WHEN is_later AND NOT is_other THEN 1 END) AS other_times
        FROM {judged} WHERE is_repeat GROUP BY day
    """)
    engine.insert(EVENTS, f"SELECT {_COLUMNS} FROM {judged} WHERE NOT is_repeat ORDER BY day")
    engine.drop(delivered, judged, again)
    return counts.to_pylist()
