"""Gives a visitor's events to the user who signed in, and takes the excluded users out of the events.

Both can be undone. Loading first puts a day's rows back as they were read, so the rules on copies and corrections
never depend on who is who, and it ends by identifying them again.
"""

from collections.abc import Collection
from datetime import date

import pyarrow as pa

from spillover_assets.config.project import ProjectFile
from spillover_assets.sources.cells.ids import VISITOR
from spillover_assets.store.erased import belongs_to
from spillover_assets.store.excluded import excluded_ids
from spillover_assets.store.pieces import COUNTED, of_days
from spillover_assets.store.revisions import reload
from spillover_assets.store.rewrite import COLUMNS
from spillover_assets.store.sign_ins import owners
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import EVENTS, SIGN_INS, UNCOUNTED, Engine

IDENTIFIED = "bookkeeping.identified_days"
_COMPARED = "bookkeeping.identities"


def has_identities(engine: Engine, project: ProjectFile) -> bool:
    """Returns whether the project maps anonymous ids or excludes users, or ever did."""
    is_set = project.exclude or any(source.columns.anonymous for source in project.sources)
    return bool(is_set or engine.read(f"FROM {_COMPARED}"))


def follow_identities(engine: Engine, project: ProjectFile) -> None:
    """Makes stale the days with an event that the sign-ins, or `exclude`, would now have stored otherwise."""
    if not has_identities(engine, project):
        return
    excluded, nobody = excluded_ids(project), engine.bind(VISITOR)
    surveyed = engine.read(f"SELECT sum(hash(piece, digest)), (SELECT count(*) FROM {SIGN_INS}) FROM {COUNTED}")
    now = {"sign_ins": digest(surveyed), "excluded": digest(excluded.to_pylist())}
    [before] = engine.read(f"FROM {_COMPARED}") or [{"sign_ins": "", "excluded": digest([])}]
    if before == now:
        return
    scratches, wrong = [], []
    if before["sign_ins"] != now["sign_ins"]:
        scratches.append(tied := owners(engine))
        differs = f"visitor IS NOT NULL AND source <> coalesce(owner, {nobody})"
        wrong += [f"{table} LEFT JOIN {tied} USING (visitor) WHERE {differs}" for table in (EVENTS, UNCOUNTED)]
    if before["excluded"] != now["excluded"]:
        scratches.append(ids := engine.upload(pa.table({"id": excluded})))
        wrong += [
            f"{EVENTS} WHERE {belongs_to(ids, ['source', 'target'])}",
            f"{EVENTS} WHERE excluded_target IS NOT NULL AND NOT {belongs_to(ids, ['excluded_target'])}",
            f"{UNCOUNTED} WHERE source <> {nobody} AND NOT {belongs_to(ids, ['source'])}",
        ]
    reload(engine, engine.query(" UNION ".join(f"SELECT DISTINCT day FROM {rows}" for rows in wrong))[0].to_pylist())
    engine.drop(*scratches)
    engine.delete(_COMPARED)
    engine.write(_COMPARED, [now])


def identify(engine: Engine, project: ProjectFile, days: Collection[date]) -> None:
    """Rewrites those of the days' events that have a visitor or an excluded user. They must be as they were read."""
    if not has_identities(engine, project):
        return
    excluded, nobody = excluded_ids(project), engine.bind(VISITOR)
    # If the users file has changed since the survey, the next one must compare the days again.
    engine.execute(f"UPDATE {_COMPARED} SET excluded = '' WHERE excluded <> $now", now=digest(excluded.to_pylist()))
    ids, tied = engine.upload(pa.table({"id": excluded})), owners(engine)
    affected = f"{of_days(engine, days)} AND (visitor IS NOT NULL OR {belongs_to(ids, ['source', 'target'])})"
    judged = engine.scratch(f"""
        SELECT events.*, source <> {nobody} AND senders.id IS NULL AS counts, recipients.id AS excluded_target FROM (
            SELECT {_columns(source="coalesce(owner, source)")}
            FROM (SELECT * FROM {EVENTS} WHERE {affected}) AS affected LEFT JOIN {tied} USING (visitor)
        ) AS events
        LEFT JOIN {ids} AS senders ON source = senders.id LEFT JOIN {ids} AS recipients ON target = recipients.id
    """)
    counts = engine.query(f"""
        SELECT day, behavior, count(CASE WHEN counts THEN visitor END) AS tied,
            count(CASE WHEN source = {nobody} THEN 1 END) AS untied,
            count(CASE WHEN source <> {nobody} AND NOT counts THEN 1 END) AS excluded
        FROM {judged} GROUP BY day, behavior
    """)
    if len(counts):
        engine.write(IDENTIFIED, counts)
        engine.delete_where(EVENTS, affected)
        columns = _columns(target="nullif(target, excluded_target)")
        engine.insert(EVENTS, f"SELECT {columns}, excluded_target FROM {judged} WHERE counts ORDER BY day")
        engine.insert(UNCOUNTED, f"SELECT {COLUMNS} FROM {judged} WHERE NOT counts")
    engine.drop(ids, tied, judged)


def restore(engine: Engine, days: Collection[date]) -> None:
    """Undoes `identify`, so that the days' events are as they were read."""
    wanted = of_days(engine, days)
    if not engine.read(f"FROM {IDENTIFIED} WHERE {wanted} LIMIT 1"):
        return
    changed = f"{wanted} AND (visitor IS NOT NULL OR excluded_target IS NOT NULL)"
    source = f"CASE WHEN visitor IS NULL THEN source ELSE {engine.bind(VISITOR)} END"
    rows = engine.scratch(f"""
        SELECT {_columns(source=source, target="coalesce(target, excluded_target)")} FROM {EVENTS} WHERE {changed}
        UNION ALL SELECT {_columns(source=source)} FROM {UNCOUNTED} WHERE {wanted}
    """)
    engine.delete_where(EVENTS, changed)
    for table in UNCOUNTED, IDENTIFIED:
        engine.delete(table, day=days)
    engine.insert(EVENTS, f"SELECT * FROM {rows} ORDER BY day")
    engine.drop(rows)


def _columns(**replaced: str) -> str:
    """Returns an event's columns for a SELECT, with other SQL in the place of some."""
    return ", ".join(f"{replaced[name]} AS {name}" if name in replaced else name for name in COLUMNS.split(", "))
