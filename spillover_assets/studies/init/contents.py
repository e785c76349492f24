"""What a log holds: its days, behaviors and users."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date

import duckdb

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.readings import Readings
from spillover_assets.sources.events import Evidence, open_events
from spillover_assets.sources.places.base import Part
from spillover_assets.store.record import HASHED

_COMPARED_ROWS = 2_000_000
"""Sources and targets are compared in this many of the first rows."""
_COPIES = """
    SELECT one, other, count(*) AS shared FROM (
        SELECT min(file) AS one, max(file) AS other FROM pairs GROUP BY event HAVING one < other
    ) JOIN (SELECT file AS one, count(*) AS rows FROM pairs GROUP BY file) AS ones USING (one)
    JOIN (SELECT file AS other, count(*) AS rows FROM pairs GROUP BY file) AS others USING (other)
    GROUP BY one, other HAVING shared > 0.05 * least(min(ones.rows), min(others.rows)) ORDER BY shared DESC, one LIMIT 1
"""
_SPELLINGS = """
    SELECT spellings FROM (
        SELECT list(id ORDER BY id) AS spellings, avg((count(*) > 1)::INTEGER) OVER () AS share
        FROM (SELECT source AS id FROM pairs UNION SELECT target FROM pairs WHERE target IS NOT NULL)
        GROUP BY lower(regexp_replace(id, '^.*<(.+@.+)>$', '\\1'))
    ) WHERE share > 0.05 AND len(spellings) > 1 ORDER BY spellings LIMIT 1
"""


@dataclass
class Survey:
    days: Counter[date] = field(default_factory=Counter)
    behaviors: Counter[str] = field(default_factory=Counter)
    social: Counter[str] = field(default_factory=Counter)  # events between two users, by behavior
    valued: Counter[str] = field(default_factory=Counter)  # events with a value, by behavior
    users: int = 0  # roughly, in the file that has most
    rejected: int = 0
    first_rejection: str | None = None
    nobody: set[str] = field(default_factory=set)  # the targets that were taken for nobody
    targets_act: bool = True  # whether any target is also a source
    sources_repeat: bool = True
    copies: tuple[str, str, int] | None = None  # the two files that share most events, and how many
    spellings: list[str] = field(default_factory=list)  # of one id, if many differ only in case or by a name


def survey(parts: Sequence[Part], source: Source, timezone: str, say: Callable[[str], None]) -> Survey:
    """Reads every file exactly as a run will."""
    found, readings = Survey(), Readings()
    evidence = Evidence([(part.path, part.reading(source), part.label) for part in parts])
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("CREATE TABLE pairs (source VARCHAR, target VARCHAR, file INTEGER, event UBIGINT)")
        for number, part in enumerate(parts):
            say(f"Reading {part.label}")
            opened = open_events(connection, part.path, part.reading(source), timezone, part.label, evidence)
            with _perhaps_another_file(len(parts) > 1 and part.kind != "table"), opened as events:
                readings.add(events.readings)
                room = max(0, _COMPARED_ROWS - found.days.total())
                sound = f"{events.relation} WHERE reason IS NULL"
                connection.execute(
                    f"INSERT INTO pairs SELECT source, target, {number}, {HASHED} FROM {sound} LIMIT {room}"
                )
                _count(found, connection, events.relation, part.label)
        [(found.targets_act, found.sources_repeat)] = connection.execute(
            """SELECT EXISTS (FROM pairs WHERE target <> source AND target IN (SELECT source FROM pairs)),
                      count(DISTINCT source) < count(*) OR count(*) < 10 FROM pairs"""
        ).fetchall()
        for one, other, count in connection.execute(_COPIES).fetchall():
            found.copies = parts[one].label, parts[other].label, count
        found.spellings = next((each for (each,) in connection.execute(_SPELLINGS).fetchall()), [])
    if not found.days:
        raise SpilloverError(f"No row can be read. {found.first_rejection or 'The log is empty'}.")
    return found


@contextmanager
def _perhaps_another_file(has_others: bool) -> Iterator[None]:
    try:
        yield
    except SpilloverError as error:
        if has_others and "there is no column" in str(error):
            cure = 'If this file is no part of the log, give --from a pattern in quotes, such as "logs/*/*.json".'
            raise SpilloverError(f"{error} {cure}") from None
        raise


def _count(found: Survey, connection: duckdb.DuckDBPyConnection, relation: str, label: str) -> None:
    groups = connection.execute(
        f"""SELECT day, behavior, count(*), count(*) FILTER (source <> target), count(value)
            FROM {relation} WHERE reason IS NULL GROUP BY ALL ORDER BY ALL"""
    )
    for day, behavior, events, social, valued in groups.fetchall():
        found.days[day] += events
        found.behaviors[behavior] += events
        found.social[behavior] += social
        found.valued[behavior] += valued
    [(users, rejected, line, reason, nobody)] = connection.execute(
        f"""SELECT greatest(approx_count_distinct(source), approx_count_distinct(target)), count(reason),
                   min(line) FILTER (reason IS NOT NULL), arg_min(reason, line),
                   list(DISTINCT nobody) FILTER (nobody IS NOT NULL) FROM {relation}"""
    ).fetchall()
    found.users = max(found.users, users)
    found.rejected += rejected
    found.nobody.update(nobody or ())
    if rejected and found.first_rejection is None:
        found.first_rejection = f"{label}, line {line}: {reason}"
