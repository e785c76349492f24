"""Who reached whom, as SQL that both engines run.

An event with a target reaches that user. One with a group and no target reaches the last few other users who acted in
the group. Those contacts are inferred each time that they are read, so they follow every change to the events.
"""

from collections.abc import Sequence
from datetime import date, timedelta

from spillover_assets.warehouse.engine import EVENTS, Engine

Behaviors = Sequence[str] | None
"""None stands for every behavior."""

MOST_REACHED = 3
"""How many users an event in a group reaches. The bound keeps contacts linear in events, in a room of any size."""
LOOK_BACK = timedelta(days=7)
"""An event in a group reaches nobody who last acted there longer ago."""

_RANKS = range(1, MOST_REACHED + 1)
_SHARED = "day, time, source, behavior, value, properties, group_id"


def who_reached_whom(
    engine: Engine, first: date, last: date, behaviors: Behaviors = None, looks_back: bool = False
) -> str:
    """SQL for a relation: a row for each event of these days and behaviors, and each other user whom it reached.

    It has the columns of `with_inferred`, and takes its arguments.
    """
    events = with_inferred(engine, first, last, behaviors, looks_back)
    return f"(SELECT * FROM {events} AS events WHERE source <> target)"


def with_inferred(
    engine: Engine, first: date, last: date, behaviors: Behaviors = None, looks_back: bool = False
) -> str:
    """SQL for a relation: the stored events of these days and behaviors, followed by the `inferred_contacts`.

    It has the columns of `interactions`, with `is_first` and `is_inferred`.
    """
    days = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    stored = f"""
        SELECT {_SHARED}, target, is_first, false AS is_inferred FROM {EVENTS}
        WHERE {days} AND {engine.among("behavior", behaviors)}
    """
    inferred = inferred_contacts(engine, first, last, behaviors, looks_back)
    return f"({stored} UNION ALL {inferred})" if inferred else f"({stored})"


def inferred_contacts(
    engine: Engine, first: date, last: date, behaviors: Behaviors = None, looks_back: bool = False
) -> str | None:
    """SQL: each event with a group and no target, once for each `target` that it reached, or None if none is.

    Any event in a group is an act in it, whatever its behavior or target. Acts at one time are in the order of their
    sources' ids.

    Args:
        looks_back: Whether acts before `first` count, as they do for an experiment's days. They are those of its
            pre-period. A graph's window and the pre-period itself stand alone, and depend on no earlier day.
    """
    chosen = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)} AND {engine.among('behavior', behaviors)}"
    if not engine.read(f"SELECT day FROM bookkeeping.file_days WHERE with_group > 0 AND {chosen} LIMIT 1"):
        return None
    since = max(first - LOOK_BACK, engine.project.history_start(first)) if looks_back and engine.project else first
    acts = f"""(
        SELECT {_SHARED}, coalesce(target, excluded_target) AS target, {engine.micros} AS moment,
            row_number() OVER (PARTITION BY group_id ORDER BY time, source) AS place
        FROM {EVENTS} WHERE day BETWEEN {engine.bind(since)} AND {engine.bind(last)} AND group_id IS NOT NULL
    )"""
    places = " ".join(f"WHEN {rank} THEN greatest(before{rank}, {_pushed(rank)})" for rank in _RANKS)
    return f"""
        SELECT {_SHARED}, their_id AS target, false AS is_first, true AS is_inferred FROM (
            SELECT *, CASE rank {places} END AS reached_place FROM {_with_latest_users(acts)} AS acts
            CROSS JOIN (VALUES {", ".join(f"({rank})" for rank in _RANKS)}) AS ranks(rank)
            WHERE target IS NULL AND {chosen}
        ) AS sent JOIN (
            SELECT group_id AS their_group, place AS their_place, source AS their_id, moment AS their_moment
            FROM {acts} AS acts
        ) AS earlier ON group_id = their_group AND reached_place = their_place
        WHERE moment - their_moment <= {LOOK_BACK // timedelta(microseconds=1)}
    """


def _with_latest_users(acts: str) -> str:
    """SQL for a relation: each act, with the group's latest users as they stood just before it.

    Think of a list of the group's users, in which each act moves its source to the front, at rank 0. `before0`,
    `before1` and so on are the `place` of the last act of the user at each rank, and `own` is that of the source. The
    place at a rank never falls, so it is the greatest that was ever pushed there.
    """
    rows = f"""(
        SELECT *, place - 1 AS before0, lag(place, 1, 0) OVER (PARTITION BY group_id, source ORDER BY place) AS own
        FROM {acts} AS acts
    )"""
    so_far = "PARTITION BY group_id ORDER BY place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING"
    for rank in _RANKS:
        rows = f"(SELECT *, max({_pushed(rank)}) OVER ({so_far}) AS before{rank} FROM {rows} AS acts)"
    return rows


def _pushed(rank: int) -> str:
    """SQL: the place that an act pushes down to this rank, as it does unless its source stood above that rank."""
    return f"CASE WHEN own < before{rank - 1} THEN before{rank - 1} END"
