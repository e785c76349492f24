"""Makes the stored events of some days those of the pieces that count. It reads only the pieces that it lacks."""

from collections import Counter, defaultdict
from collections.abc import Collection
from datetime import date
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING

from spillover_assets.config.project import ProjectFile, days_between
from spillover_assets.errors import SpilloverError, changed_meanwhile
from spillover_assets.store.answers import kept_parts
from spillover_assets.store.copies import count_once
from spillover_assets.store.doubled import known_copies, set_aside
from spillover_assets.store.erased import anyone_erased, without_erased
from spillover_assets.store.identities import identify, restore
from spillover_assets.store.pieces import (
    ASIDE,
    IS_DROPPED,
    NEVER_LOADED,
    STORED,
    Tally,
    grouped,
    of_days,
    rows_by_day,
    rows_in,
    tallies,
)
from spillover_assets.store.rewrite import COLUMNS, EVENT, batches, rewrite
from spillover_assets.store.source_files import (
    SourceFile,
    as_surveyed,
    fetched,
    read_together,
    source_files,
    source_key,
)
from spillover_assets.warehouse.engine import EVENTS, SET_ASIDE, Engine, Row

if TYPE_CHECKING:
    from spillover_assets.sources.events import Events

LOADED = "bookkeeping.loaded_days"


def unsettled_days(engine: Engine) -> set[date]:
    """Returns the loaded days whose events are no longer those of the pieces that count."""
    sql = f"SELECT day FROM {LOADED} AS loaded LEFT JOIN bookkeeping.wanted_days AS wanted USING (day)"
    return {row["day"] for row in engine.read(f"{sql} WHERE loaded.pieces IS DISTINCT FROM coalesce(wanted.pieces, 0)")}


def load(engine: Engine, project: ProjectFile, days: Collection[date]) -> None:
    """Brings the days up to date with the last survey.

    Raises:
        Undecided: Some rows may or may not be copies of others.
    """
    wanted = of_days(engine, days)
    stored = engine.read(f"FROM {STORED} WHERE {wanted}")
    loaded = {row["day"]: row for row in engine.read(f"FROM {LOADED} WHERE {wanted}")}
    unnamed = {row["day"] for row in stored if not row["is_named"]}
    pieces = {row["day"]: row["pieces"] for row in engine.read(f"FROM bookkeeping.wanted_days WHERE {wanted}")}
    due = {day for day in days if day not in loaded or loaded[day]["pieces"] != pieces.get(day, 0)} | unnamed
    counted = tallies(engine, wanted)
    restore(engine, days)
    later, shared = _store(engine, project, due, [each for each in counted if each.day in due], stored)
    events, rows = _count(engine, days, counted), rows_by_day(counted)
    identify(engine, project, days)
    engine.delete(LOADED, day=days)
    engine.write(
        LOADED,
        [
            {
                "day": day,
                "repeated": rows[day] - events[day],
                "other_times": later[day] if day in due else loaded[day]["other_times"],
                "shared": shared[day] if day in due else loaded[day]["shared"],
                "pieces": str(pieces.get(day, 0)),
            }
            for day in days
        ],
    )


def unload(engine: Engine, days: Collection[date]) -> None:
    """Sets aside the events of days that have left the project's calendar. Loading the days brings them back."""
    wanted = of_days(engine, days)
    restore(engine, days)
    engine.insert(SET_ASIDE, f"SELECT {COLUMNS} FROM {EVENTS} WHERE {wanted}")
    engine.execute(f"UPDATE {STORED} SET aside = aside + events, events = 0 WHERE {wanted}")
    for table in EVENTS, LOADED:
        engine.delete(table, day=days)


def checksums(engine: Engine, days: Collection[date]) -> dict[date, int]:
    """Returns a number for each day that changes with its events. Compare it only with one of the same transaction."""
    hashed = f"hash({EVENT}, properties, coalesce(is_first, true))"
    sql = f"SELECT day, sum({hashed}) AS n FROM {engine.stored_events} WHERE {of_days(engine, days)}"
    return {row["day"]: row["n"] for row in engine.query(f"{sql} GROUP BY day").to_pylist()}


def _store(
    engine: Engine, project: ProjectFile, days: set[date], counted: list[Tally], stored: list[Row]
) -> tuple[Counter[date], Counter[date]]:
    """Returns each day's deliveries with a later time than the first, and its events that look like another part's."""
    named = {row["piece"] for row in stored if row["is_named"]}
    new = [each for each in counted if not each.expired and each.piece not in named]
    with_ids = {source_key(project, source) for source in project.sources if source.columns.event_id}
    # The new rows of most days are simply added. Those of the others are first compared with what is stored.
    whole = named.intersection(each.piece for each in counted if not each.expired)
    mixed = days & {row["day"] for row in stored if row["aside"] or row["piece"] not in whole}
    mixed |= days if anyone_erased(engine) else {each.day for each in counted if each.source_key in with_ids}
    _read(engine, project, [each for each in new if each.day not in mixed], EVENTS)
    later, kept = Counter[date](), kept_parts(engine, {each.file for each in counted})
    if mixed:
        read = engine.scratch(f"SELECT {COLUMNS} FROM {SET_ASIDE} LIMIT 0")
        _read(engine, project, [each for each in new if each.day in mixed], read)
        allowed, on = without_erased(engine, read), grouped(counted, attrgetter("day"))
        for batch in batches({day: rows_in(on[day]) for day in mixed}):
            some = [each for day in batch for each in on[day]]
            copies = known_copies(engine, batch, some)
            later += rewrite(engine, batch, some, allowed, kept)
            if copies:
                set_aside(engine, copies)
        engine.drop(*{read, allowed})
    return later, count_once(engine, counted, with_ids, kept)


def _count(engine: Engine, days: Collection[date], counted: list[Tally]) -> Counter[date]:
    """Records how many rows each piece has in the two tables. Returns each day's number of events."""
    wanted, events = of_days(engine, days), Counter[date]()
    counts = defaultdict[tuple[date, int], dict[str, int]](lambda: {"events": 0, "aside": 0})
    for each in counted:
        counts[each.day, each.piece]["events"] = 0
    for column, table in ("events", engine.stored_events), ("aside", SET_ASIDE):
        sql = f"SELECT day, piece, count(*) AS n FROM {table} WHERE {wanted} GROUP BY day, piece"
        for row in engine.query(sql).to_pylist():
            counts[row["day"], row["piece"]][column] = row["n"]
            events[row["day"]] += row["n"] * (column == "events")
    engine.delete(STORED, day=days)
    engine.write(STORED, [{"day": day, "piece": piece, **its} for (day, piece), its in counts.items()], is_named=True)
    engine.execute(f"""
        DELETE FROM {ASIDE} WHERE {wanted} AND taken_for <> '{NEVER_LOADED}' AND NOT {IS_DROPPED}
            AND piece NOT IN (SELECT piece FROM {STORED} WHERE {wanted} AND aside > 0)
    """)
    return events


def _read(engine: Engine, project: ProjectFile, new: list[Tally], table: str) -> None:
    """Adds the rows of these pieces to a table, from the parts as the survey saw them."""
    if not new:
        return
    listed = as_surveyed(engine, source_files(project, ask=False, progress=engine.progress))
    present = {(file.source_key, file.label): file for parts in listed.values() for file in parts}
    for of_source in grouped(new, attrgetter("source_key")).values():
        by_file = grouped(of_source, attrgetter("file"))
        if changed := [label for label, its in by_file.items() if (its[0].source_key, label) not in present]:
            raise changed_meanwhile(changed[0])
        files = fetched(present[its[0].source_key, label] for label, its in by_file.items())
        pieces = {label: ({each.day: each.piece for each in its}, rows_in(its)) for label, its in by_file.items()}
        read_together(engine, project, "Loading", files, partial(_read_files, table, pieces))


def _read_files(
    table: str, pieces: dict[str, tuple[dict[date, int], int]], files: dict[SourceFile, "Events"], engine: Engine
) -> None:
    """`pieces` has, for each file, the number of each piece to read by its day, and the rows that those have in all."""
    rows, takes_integers = {}, engine.is_numbered
    columns = COLUMNS.replace("event_id", "md5(event_id) AS event_id")
    for file, events in files.items():
        relation = events.with_integer_ids if takes_integers and events.with_integer_ids else events.relation
        numbers, _ = pieces[file.label]
        listed = [numbers.get(day, 0) for day in days_between(min(numbers), max(numbers))]
        piece = f"{listed}[day - {engine.bind(min(numbers))} + 1]" if listed[1:] else str(listed[0])
        rows[file] = f"""
            SELECT {columns.replace("piece", f"{piece} AS piece")} FROM {relation}
            WHERE reason IS NULL AND {of_days(engine, numbers)}
        """
    if engine.insert(table, " UNION ALL ".join(rows.values())) == sum(pieces[file.label][1] for file in files):
        return
    for file in files:
        file.refuse_if_changed()
    counts = {file.label: engine.read(f"SELECT count(*) AS n FROM ({sql})")[0]["n"] for file, sql in rows.items()}
    label = max(counts, key=lambda label: counts[label] != pieces[label][1])
    raise SpilloverError(
        f"{label} gave {counts[label]:,} events where it gave {pieces[label][1]:,} before, though it looks unchanged. "
        "Touch the file, so that it is read afresh, and run again."
    )
