"""What a log holds: its days, behaviors and users."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date

import duckdb
import pyarrow as pa

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.cells.ids import VISITOR
from spillover_assets.sources.cells.readings import Readings
from spillover_assets.sources.events import Evidence, open_events
from spillover_assets.sources.places.base import Part
from spillover_assets.sources.vocabulary import words
from spillover_assets.stages.assignments.things import Events, Things, things_among
from spillover_assets.store.record import HASHED
from spillover_assets.studies.init.people import People
from spillover_assets.warehouse.engine import Engine, silent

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
_FIRSTS = """
    WITH acts AS (SELECT source AS id, min(time) AS first_act FROM pairs GROUP BY id),
        mentions AS (SELECT target AS id, min(time) AS first_mention FROM pairs GROUP BY id)
    SELECT behavior, avg((time = own.first_act)::INTEGER) AS sources,
        avg((time = least(first_mention, other.first_act))::INTEGER) AS targets
    FROM pairs JOIN acts AS own ON source = own.id JOIN mentions ON target = mentions.id
        LEFT JOIN acts AS other ON target = other.id
    WHERE source <> target GROUP BY behavior HAVING count(*) >= 5 ORDER BY sources DESC, behavior
"""
_RECRUITING = r"\b(invit|refer|recruit|sign(ed)? ?up|regist|join|account creat|creat\w* account)"
_MOSTLY, _NEARLY_ALL = 0.5, 0.9


@dataclass(frozen=True)
class Recruiting:
    """A behavior between two users that is mostly the first event of the user at one end."""

    behavior: str
    end: str
    """source or target."""
    share: float
    is_named: bool
    """Whether it is also named like an invitation or a sign-up."""


@dataclass
class Survey:
    days: Counter[date] = field(default_factory=Counter)
    behaviors: Counter[str] = field(default_factory=Counter)
    social: Counter[str] = field(default_factory=Counter)  # events between two users or in a group, by behavior
    valued: Counter[str] = field(default_factory=Counter)  # events with a value, by behavior
    users: int = 0  # roughly, in the file that has most
    rejected: int = 0
    first_rejection: str | None = None
    nobody: set[str] = field(default_factory=set)  # the targets that were taken for nobody
    targets_act: bool = True  # whether any target is also a source
    sources_repeat: bool = True
    copies: tuple[str, str, int] | None = None  # the two files that share most events, and how many
    spellings: list[str] = field(default_factory=list)  # of one id, if many differ only in case or by a name
    targeted: set[str] = field(default_factory=set)  # the behaviors that have another user as their target
    things: list[Things] = field(default_factory=list)  # those among them whose targets are no users after all
    recruiting: list[Recruiting] = field(default_factory=list)
    people: People | None = None  # what the users file holds, if there is one


def survey(
    parts: Sequence[Part],
    source: Source,
    timezone: str,
    say: Callable[[str], None],
    read_users: Callable[[pa.Array], People] | None,
) -> Survey:
    """Reads every file exactly as a run will. `read_users` is called with the ids of the senders."""
    found, readings = Survey(), Readings()
    evidence = Evidence([(part.path, part.reading(source), part.label) for part in parts])
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("""CREATE TABLE pairs (
            source VARCHAR, target VARCHAR, behavior VARCHAR, time TIMESTAMPTZ, file INTEGER, event UBIGINT
        )""")
        for number, part in enumerate(parts):
            say(f"Reading {part.label}")
            opened = open_events(connection, part.path, part.reading(source), timezone, part.label, evidence)
            with _perhaps_another_file(len(parts) > 1 and part.kind != "table"), opened as events:
                readings.add(events.readings)
                room = max(0, _COMPARED_ROWS - found.days.total())
                sound = f"{events.relation} WHERE reason IS NULL"
                kept = f"nullif(source, {literal(VISITOR)}), target, behavior, time, {number}, {HASHED}"
                connection.execute(f"INSERT INTO pairs SELECT {kept} FROM {sound} LIMIT {room}")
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
        engine = Engine(connection, silent)
        if read_users:
            senders = engine.query("SELECT DISTINCT source FROM pairs WHERE source IS NOT NULL ORDER BY source")
            found.people = read_users(senders["source"].combine_chunks())
        listed = engine.upload(pa.table({"user_id": found.people.ids if found.people else pa.array([], pa.string())}))
        ties = engine.scratch("SELECT DISTINCT source, target FROM pairs")
        found.things = things_among(engine, source, Events("pairs WHERE true", "pairs WHERE true", ties, listed, {}))
        found.recruiting = _recruiting(connection, found)
    return found


def _recruiting(connection: duckdb.DuckDBPyConnection, found: Survey) -> list[Recruiting]:
    """Returns the behaviors that look like invitations or sign-ups, the sign-ups first.

    In a short log most events are someone's first. So without such a name, a behavior must stand out from another.
    """
    things, firsts = {each.behavior for each in found.things}, []
    for behavior, of_sources, of_targets in connection.execute(_FIRSTS).fetchall():
        end, share = ("source", of_sources) if of_sources > of_targets else ("target", of_targets)
        if behavior not in things:
            firsts.append(Recruiting(behavior, end, share, bool(re.search(_RECRUITING, " ".join(words(behavior))))))
    named = [each for each in firsts if each.is_named and each.share > _MOSTLY]
    can_stand_out = any(each.share < _MOSTLY for each in firsts)
    return named or [each for each in firsts if can_stand_out and each.share > _NEARLY_ALL]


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
        f"""SELECT day, behavior, count(*), count(*) FILTER (source <> target),
                   count(group_id) FILTER (target IS NULL), count(value)
            FROM {relation} WHERE reason IS NULL GROUP BY ALL ORDER BY ALL"""
    )
    for day, behavior, events, targeted, grouped, valued in groups.fetchall():
        found.days[day] += events
        found.behaviors[behavior] += events
        found.social[behavior] += targeted + grouped
        found.targeted.update([behavior] if targeted else [])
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
