"""Finds a `target` column that holds things, such as threads or rooms, which would be assigned as if they were users.

Each behavior of each source is judged apart, once for each experiment, on the window that it is drawn from.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.vocabulary import is_done_to_people, names_people, names_things
from spillover_assets.store.pieces import COUNTED
from spillover_assets.store.source_files import source_key
from spillover_assets.warehouse.engine import EVENTS, Engine, Row
from spillover_assets.warehouse.numbered import BEHAVIOR_NUMBERS

THING_TARGETS = "bookkeeping.thing_targets"
CURE = (
    "In spillover.yaml, map that column as group in place of target, or leave it out. If it holds users in some rows, "
    "export the others in a column of their own. If all of them are users, set targets_are_users: true for the source."
)

_FIRST_LOOK = 500_000
"""The latest days are judged first, until they have this many events. Only a suspect log is then read in full."""
_LEAST_PAIRS, _LEAST_SENDERS, _LEAST_TARGETS, _LEAST_ROOMS, _LEAST_TURNS = 30, 20, 20, 3, 30
_FEW_ACT = 0.02
"""In four public logs of users, at least 20% of a behavior's targets act within a day."""
_FEW_ANSWER, _ABOVE_CHANCE = 0.1, 1.5
_SHARED = 1.5
"""The mean number of senders that a thing has at least. Someone who is invited or notified often has one."""
_MANY_TURNS = 0.03
"""A turn is a sender's quick return to a target after another sender. Turns are 10% to 14% of a week's events in
Gitter's rooms. In the public logs of users, those at targets who do not answer are at most 0.5%."""


@dataclass(frozen=True)
class Events:
    """The SQL through which the events of one source are read."""

    rows: str
    """A relation and its WHERE clause. Its users and behaviors may be numbers."""
    with_texts: str
    """The same, with their texts."""
    ties: str
    """A relation with each distinct `source` and `target` of all sources, spelled as in `rows`."""
    listed: str
    """A relation with each `user_id` of the users file."""
    names: Mapping[Any, str]
    """The text of each behavior that is a number."""


@dataclass(frozen=True)
class Things:
    """The evidence that the targets of one behavior are things."""

    behavior: str
    why: str
    hold_conversations: bool

    def __str__(self) -> str:
        return (
            f'the targets of "{self.behavior}" look like things, such as threads or posts, and not users. {self.why}.'
        )


def refuse_things(engine: Engine, project: ProjectFile, name: str, snapshot: date, is_first: bool) -> None:
    """Records the sources whose targets are things. For a project's first assignment, that is an error.

    A project that already serves arms must go on, so there the check `targets_are_users` fails instead.
    """
    first, last = project.window(snapshot)
    recent = _start_of_first_look(engine, first, last)
    found = list(_things(engine, project, recent, last))
    if found and recent > first:
        found = list(_things(engine, project, first, last))
    if found and is_first:
        raise SpilloverError(f'"{name}" was not assigned. {" ".join(row["evidence"] for row in found)} {CURE}')
    engine.write(THING_TARGETS, found or [{"source": None, "evidence": None}], experiment=name)


def examine_earlier_assignments(engine: Engine, project: ProjectFile) -> None:
    """Makes the record for each experiment that a release before 0.9.0 drew."""
    for row in engine.read(f"""
        SELECT experiment, snapshot FROM experiments ANTI JOIN {THING_TARGETS} USING (experiment)
        WHERE snapshot IS NOT NULL AND {engine.among("experiment", project.experiments)}
    """):
        refuse_things(engine, project, row["experiment"], row["snapshot"], is_first=False)


def _start_of_first_look(engine: Engine, first: date, last: date) -> date:
    sql = f"""
        SELECT day, sum(sum(with_target)) OVER (ORDER BY day DESC) AS events FROM {COUNTED}
        WHERE day BETWEEN $first AND $last GROUP BY day
    """
    rows = engine.read(sql, first=first, last=last)
    return max((row["day"] for row in rows if row["events"] >= _FIRST_LOOK), default=first)


def _things(engine: Engine, project: ProjectFile, first: date, last: date) -> Iterator[Row]:
    """Yields a `source` and the `evidence` for each source that has things as targets on these days."""
    days = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    ties = engine.scratch(f"SELECT DISTINCT source, target FROM {engine.stored_events} WHERE {days}")
    names = dict(engine.execute(f"SELECT number, text FROM {BEHAVIOR_NUMBERS}").fetchall())
    for source in (each for each in project.sources if not each.targets_are_users):
        sql = f"SELECT DISTINCT piece FROM {COUNTED} WHERE source_key = $key AND {days}"
        pieces = engine.upload(engine.read_arrow(sql, key=source_key(project, source)))
        own = days + f" AND piece IN (SELECT piece FROM {pieces})" * (len(project.sources) > 1)
        events = Events(f"{engine.stored_events} WHERE {own}", f"{EVENTS} WHERE {own}", ties, "users", names)
        for things in things_among(engine, source, events)[:1]:
            yield {"source": source.name, "evidence": f"{source.name}, {first} to {last}: {things}"}
        engine.drop(pieces)
    engine.drop(ties)


def things_among(engine: Engine, source: Source, events: Events) -> list[Things]:
    """Returns the behaviors of a source whose targets are things, the commonest first."""
    rows = _figures(engine, events)
    for row in rows:
        row["behavior"] = events.names.get(row["behavior"], row["behavior"])
    rows.sort(key=lambda row: (-row["events"], row["behavior"]))
    return list(filter(None, (_judged(engine, source, events, row) for row in rows if row["pairs"] >= _LEAST_PAIRS)))


def _judged(engine: Engine, source: Source, events: Events, row: Row) -> Things | None:
    """Judges the targets of one behavior by their `_figures` and their names. None means that they may be users."""
    columns = [str(column) for role, column in source.roles.items() if role.startswith("target")]
    is_unanswered = row["answered"] < _FEW_ANSWER * row["pairs"] + _ABOVE_CHANCE * row["by_chance"]
    named = next(filter(names_things, columns), None) if is_unanswered else None
    converse = row["rooms"] >= _LEAST_ROOMS and row["turns"] >= max(_LEAST_TURNS, _MANY_TURNS * row["events"])
    are_silent = row["acting"] <= _FEW_ACT * row["targets"] and row["targets"] >= _LEAST_TARGETS
    if not (named or converse or are_silent):
        return None
    own = f"{events.with_texts} AND source <> target AND behavior = {engine.bind(row['behavior'])}"
    sql = f"""
        SELECT target, user_id IS NOT NULL AS is_listed FROM (
            SELECT target FROM {own} GROUP BY target ORDER BY md5(target) LIMIT 1000
        ) AS sampled LEFT JOIN {events.listed} AS listed ON target = user_id ORDER BY target
    """
    ids, listed = engine.query(sql).to_pydict().values()
    are_listed = 2 * sum(listed) > len(ids)
    if are_listed and not all(map(str.isdigit, ids)):  # a thing's number may be a user's too
        return None
    [(prefix, count)] = Counter(re.split(r"[\d:]", each)[0] for each in ids).most_common(1)
    prefix = prefix if 2 * count > len(ids) else ""
    are_people = any(map(names_people, [*columns, prefix])) or is_done_to_people(row["behavior"])
    are_shared = row["pairs"] >= _SHARED * row["targets"]
    if named:
        why = f'The column is called "{named}", and {row["answered"]:,} of {row["pairs"]:,} ties to it go both ways'
    elif converse:
        why = f"Senders take turns at {row['rooms']:,} of them, as in a conversation, and get nothing back"
    elif not are_listed and (
        names_things(prefix) or (are_shared and not are_people and _has_many_senders(engine, own))
    ):
        why = f"Of the {row['targets']:,}, {row['acting']:,} ever act, and no users file lists them"
    else:
        return None
    return Things(row["behavior"], why, converse)


def _has_many_senders(engine: Engine, events: str) -> bool:
    """Whether more than a few accounts send these events. What a few send to many is an announcement."""
    return len(engine.query(f"SELECT DISTINCT source FROM {events} LIMIT {_LEAST_SENDERS}")) == _LEAST_SENDERS


def _figures(engine: Engine, events: Events) -> list[Row]:
    """Returns figures on the targets of each behavior.

    A pair is answered if its target sends anything to its source, and `by_chance` is how many would be if senders chose
    their targets at random. A turn is quick if it takes under a tenth of the mean time between the target's events.
    """
    own, ties = f"{events.rows} AND source <> target", events.ties
    targets = engine.scratch(f"""
        SELECT behavior, pairs.target, count(*) AS pairs, sum(events) AS events, count(back.source) AS answered,
            max(sent) AS sent, sum(least(1, coalesce(1e0 * sent * received / ties, 0))) AS by_chance,
            (max(latest) - min(earliest)) / sum(events) AS mean_gap
        FROM (
            SELECT behavior, source, target, count(*) AS events, min({engine.micros}) AS earliest,
                max({engine.micros}) AS latest
            FROM {own} GROUP BY behavior, source, target
        ) AS pairs
        LEFT JOIN {ties} AS back ON back.source = pairs.target AND back.target = pairs.source
        LEFT JOIN (SELECT source, count(target) AS sent FROM {ties} GROUP BY source) AS s ON s.source = pairs.target
        LEFT JOIN (SELECT target, count(*) AS received FROM {ties} GROUP BY target) AS r ON r.target = pairs.source
        CROSS JOIN (SELECT count(target) AS ties FROM {ties}) AS everyone
        GROUP BY behavior, pairs.target
    """)
    rows = engine.query(f"""
        WITH turns AS (
            SELECT behavior, count(*) AS turns, count(DISTINCT target) AS rooms FROM (
                SELECT behavior, target, mean_gap, source <> lag(source) OVER w AND source = lag(source, 2) OVER w
                    AND moment > lag(moment) OVER w AND lag(moment) OVER w > lag(moment, 2) OVER w AS is_turn,
                    moment - lag(moment, 2) OVER w AS gap
                FROM (SELECT behavior, source, target, {engine.micros} AS moment FROM {own}) AS events
                JOIN {targets} AS targets USING (behavior, target) WHERE pairs > 1 AND answered < {_FEW_ANSWER} * pairs
                WINDOW w AS (PARTITION BY behavior, target ORDER BY moment, source)
            ) AS sequences WHERE is_turn AND 10 * gap < mean_gap GROUP BY behavior
        )
        SELECT behavior, count(*) AS targets, count(sent) AS acting, CAST(sum(events) AS BIGINT) AS events,
            CAST(sum(pairs) AS BIGINT) AS pairs, CAST(sum(answered) AS BIGINT) AS answered, sum(by_chance) AS by_chance,
            coalesce(max(turns), 0) AS turns, coalesce(max(rooms), 0) AS rooms
        FROM {targets} AS targets LEFT JOIN turns USING (behavior) GROUP BY behavior
    """).to_pylist()
    engine.drop(targets)
    return rows
