"""Who brought each newcomer, and the events that `role: recruiter` credits to a member."""

from datetime import date

import pyarrow as pa

from spillover_assets.assignment.recruiters import Link, recruiters
from spillover_assets.warehouse.engine import EVENTS, Engine

RECRUITS = pa.schema(
    [("user_id", pa.string()), ("recruiter", pa.string()), ("top_recruiter", pa.string()), ("recruited", pa.date32())]
)
"""`top_recruiter` is at the top of the chain, and `recruited` is the day of the event that names the recruiter."""


def recruiting(engine: Engine) -> str:
    """SQL: whether an event is a recruiting one between two users."""
    behaviors = engine.project.recruiting if engine.project else None
    return f"{engine.among('behavior', behaviors or ())} AND source <> target"


def recruits_of(engine: Engine, known: str, first: date, last: date) -> pa.Table:
    """Returns the `RECRUITS` of these days, each after their recruiter. Nobody in the relation `known` is one.

    A day's recruits depend on no later day.
    """
    if not (engine.project and engine.project.recruiting):
        return RECRUITS.empty_table()
    events = f"{EVENTS} WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    ends = " UNION ALL ".join(
        f"SELECT {engine.micros} AS moment, day, {own} AS user_id, {other} AS other, {own == 'source'} AS is_source "
        f"FROM {events} AND {recruiting(engine)}"
        for own, other in (("source", "target"), ("target", "source"))
    )
    firsts = engine.scratch(f"""
        SELECT DISTINCT moment, day, user_id, other, is_source FROM (
            SELECT *, min(moment) OVER (PARTITION BY user_id) AS first_moment
            FROM ({ends}) AS ends ANTI JOIN {known} AS known USING (user_id)
        ) AS theirs WHERE moment = first_moment
    """)
    rows = engine.query(f"""
        SELECT moment, user_id, other, is_source, least(coalesce(acted, moment), moment) AS first_act, day
        FROM {firsts} AS firsts LEFT JOIN (
            SELECT source, min({engine.micros}) AS acted FROM {events} AND visitor IS NULL
                AND source IN (SELECT user_id FROM {firsts}) GROUP BY source
        ) AS acts ON user_id = source ORDER BY moment, user_id, other, is_source
    """)
    engine.drop(firsts)
    *columns, days = (column.to_pylist() for column in rows.columns)
    day_of, tops, found = dict(zip(columns[0], days, strict=True)), dict[str, str](), []
    for link, is_recruited in recruiters(map(Link._make, zip(*columns, strict=True))):
        if is_recruited:
            tops[link.user] = tops.get(link.other, link.other)
            found.append((link.user, link.other, tops[link.user], day_of[link.time]))
    return pa.table(list(zip(*found, strict=True)), RECRUITS) if found else RECRUITS.empty_table()


def with_recruiters(engine: Engine, events: str, recruits: str | None) -> str:
    """SQL for a relation: the events that count for a `recruiter`, given a relation of `RECRUITS`.

    They are a recruit's own events from the day of their recruitment, and the event that recruited them if its source
    is the member. A pre-period has no recruits. There, a user's recruiting events at either end stand in for them.
    """
    if recruits is None:
        parts = [
            f"SELECT *, {end} AS recruiter FROM {events} AS e WHERE {recruiting(engine)}"
            for end in ("source", "target")
        ]
    else:
        joined = f"SELECT e.*, top_recruiter AS recruiter FROM {events} AS e JOIN {recruits} AS recruits ON"
        parts = [
            f"{joined} source = user_id AND day >= recruited",
            f"{joined} target = user_id AND source = recruits.recruiter AND day = recruited "
            f"WHERE source = top_recruiter AND {recruiting(engine)}",
        ]
    return f"({' UNION ALL '.join(parts)})"
