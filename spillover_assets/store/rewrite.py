"""Decides again which rows of some days count, and moves them between `EVENTS` and `SET_ASIDE`.

A row is left out of both only if a newer version of its part has the very same row.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from operator import attrgetter

import pyarrow as pa

from spillover_assets.store.deliveries import DELIVERY
from spillover_assets.store.pieces import ASIDE, STORED, Tally, grouped, of_days, rows_by_day, share_hours, tallies
from spillover_assets.store.questions import Question, ask, days_of, parts_of
from spillover_assets.warehouse.engine import EVENTS, SET_ASIDE, Engine

HAPPENING = "day, time, source, visitor, target, behavior"
EVENT = f"{HAPPENING}, value, group_id"
COLUMNS = f"{EVENT}, properties, piece, is_first, event_id"

_NEW, _GONE, _EXPIRED, _PRESENT = range(4)
"""Where a row is from: it was just read, or it was stored and its piece is now set aside, expired or still there."""
_ROWS_AT_ONCE = 4_000_000


def batches(rows: Mapping[date, int]) -> Iterator[list[date]]:
    """Yields the days in order, a few million rows at a time, which bounds the memory that comparing them takes."""
    batch, held = list[date](), 0
    for day in sorted(rows):
        if batch and held + rows[day] > _ROWS_AT_ONCE:
            yield batch
            batch, held = [], 0
        batch.append(day)
        held += rows[day]
    yield from filter(None, [batch])


def all_stored(engine: Engine, days: list[date]) -> str:
    """Returns a relation of the days' rows, whether they count or not. `is_copy` is true or NULL."""
    rows = f"SELECT {COLUMNS}, {{}} FROM {{}} WHERE {of_days(engine, days)}"
    return f"({rows.format('NULL AS is_copy', EVENTS)} UNION ALL {rows.format('is_copy', SET_ASIDE)}) AS stored"


def replace_days(engine: Engine, days: list[date], judged: str, are_copies: bool = False) -> None:
    """Stores the rows of a scratch table in place of the days' events, or sets them aside, by its column `counts`.

    The table has the rows that were set aside before too, unless those that do not count `are_copies`.
    """
    for table in [EVENTS] if are_copies else [EVENTS, SET_ASIDE]:
        engine.delete(table, day=days)
    engine.insert(EVENTS, f"SELECT {COLUMNS} FROM {judged} WHERE counts ORDER BY day")
    engine.insert(SET_ASIDE, f"SELECT {COLUMNS}{', true AS is_copy' * are_copies} FROM {judged} WHERE NOT counts")
    engine.drop(judged)


def rewrite(engine: Engine, days: list[date], counted: list[Tally], new: str, kept: Collection[str]) -> Counter[date]:
    """Merges the rows of the relation `new` with those that are stored for the days.

    `counted` has the days' pieces, and `kept` the parts that the user has said are no copies. Returns each day's
    number of repeated deliveries with another time than the first.
    """
    scratches = [origins := _origins(engine, counted)]
    rows = f"""(
        SELECT {COLUMNS}, coalesce(origin, {_GONE}) AS origin, false AS is_matched
        FROM ({_stored(engine, days, counted, scratches)}) AS stored LEFT JOIN {origins} USING (piece, behavior)
        UNION ALL SELECT {COLUMNS}, {_NEW}, false FROM {new} WHERE {of_days(engine, days)}
    )"""
    has_properties = any(each.property_digest for each in counted)
    is_stored = bool(engine.read(f"FROM {STORED} WHERE {of_days(engine, days)} LIMIT 1"))
    for key in [f"{EVENT}, properties"] * has_properties + [EVENT] if is_stored else []:
        matched = _matched(rows, key, has_properties)
        rows = f"(SELECT * FROM {matched} AS matched WHERE origin = {_NEW} OR NOT is_matched)"
    if any(each.expired for each in counted):
        # An expired event that comes back with another value or group is set aside for good, under no piece. So is one
        # that an update has changed in any way but its time, on a day that retention has just cut.
        rows = _matched(rows, HAPPENING, has_properties, f"origin = {_EXPIRED}")
        if cut := _just_cut(engine, days, counted):
            rows = _matched(rows, "day, time", False, f"origin = {_EXPIRED} AND {engine.among('day', cut)}")
        columns = COLUMNS.replace("piece", f"CASE WHEN is_matched AND origin <> {_NEW} THEN 0 ELSE piece END AS piece")
        scratches.append(rows := engine.scratch(f"SELECT {columns}, origin, is_matched FROM {rows} AS matched"))
        _refuse_refills(engine, rows, [each for each in counted if each.file not in kept])
    judged = _with_firsts(engine, _first_deliveries(engine, days, rows, scratches), scratches)
    later = engine.query(f"SELECT day, count(*) AS n FROM {judged} WHERE is_later GROUP BY day").to_pylist()
    replace_days(engine, days, judged)
    engine.drop(*scratches)
    return Counter({row["day"]: row["n"] for row in later})


def _just_cut(engine: Engine, days: list[date], counted: list[Tally]) -> list[date]:
    """Returns the days whose expired pieces have more stored rows than have expired, since their part has the rest."""
    expired = [each for each in counted if each.expired]
    pieces, stored = {each.piece for each in expired}, Counter[date]()
    for row in engine.read(f"FROM {STORED} WHERE {of_days(engine, days)}"):
        stored[row["day"]] += (row["events"] + row["aside"]) * (row["piece"] in pieces)
    return list(stored - rows_by_day(expired))


def _origins(engine: Engine, counted: list[Tally]) -> str:
    rows = [(each.piece, each.behavior, _EXPIRED if each.expired else _PRESENT) for each in counted]
    return _uploaded(engine, rows, piece=pa.int32(), behavior=pa.string(), origin=pa.int32())


def _uploaded(engine: Engine, rows: Collection[tuple[object, ...]], **types: pa.DataType) -> str:
    records = [dict(zip(types, row, strict=True)) for row in rows]
    return engine.upload(pa.Table.from_pylist(records, pa.schema(types.items())))


def _stored(engine: Engine, days: list[date], counted: list[Tally], scratches: list[str]) -> str:
    """Returns SQL for the days' rows. One that names no piece gets a piece that has left with its behavior and hour.

    Such rows are from before format 8. Those of parts that are still there have just been read again. If
    the day has no such part, the behavior is enough.
    """
    wanted, rows = of_days(engine, days), f"SELECT {COLUMNS} FROM {all_stored(engine, days)}"
    if not (unnamed := {row["piece"] for row in engine.read(f"FROM {STORED} WHERE {wanted} AND NOT is_named")}):
        return rows
    left = tallies(engine, wanted, ASIDE) + [each for each in counted if each.expired]
    present = {each.day for each in counted if not each.expired}
    owners = {
        (each.day, each.behavior, hour): each.piece
        for has_hour in (False, True)
        for each in left
        for hour in range(24)
        if each.piece in unnamed and (each.hours >> hour & 1 if has_hour else each.day not in present)
    }
    types = {"its_day": pa.date32(), "its_behavior": pa.string(), "its_hour": pa.int32(), "owner": pa.int32()}
    scratches.append(table := _uploaded(engine, [(*key, piece) for key, piece in owners.items()], **types))
    return f"""
        SELECT {COLUMNS.replace("piece", "coalesce(piece, owner, 0) AS piece")} FROM ({rows}) AS stored
        LEFT JOIN {table} ON day = its_day AND behavior = its_behavior AND hour(time) = its_hour
    """


def _matched(rows: str, key: str, has_properties: bool, is_old: str = f"origin IN ({_GONE}, {_EXPIRED})") -> str:
    """Returns the relation with `is_matched` set for new rows and old ones that agree in the key, one for one."""
    # An expired event with properties does not give way to a copy that has none.
    are_known = f"count(CASE WHEN origin = {_NEW} THEN properties END) OVER (PARTITION BY {key}) > 0"
    is_old += f" AND (origin = {_GONE} OR properties IS NULL OR {are_known})" * has_properties
    side = f"CASE WHEN is_matched THEN 0 WHEN origin = {_NEW} THEN 1 WHEN {is_old} THEN 2 ELSE 0 END"
    rest, new, old = (f"count(CASE WHEN side = {each} THEN 1 END) OVER (PARTITION BY {key})" for each in range(3))
    place = f"row_number() OVER (PARTITION BY {key} ORDER BY side, origin, value, group_id, properties, piece)"
    return f"""(
        SELECT {COLUMNS}, origin,
            is_matched OR (side > 0 AND {place} - {rest} - (side - 1) * {new} <= least({new}, {old})) AS is_matched
        FROM (SELECT *, {side} AS side FROM {rows} AS all_rows) AS sided
    )"""


def _refuse_refills(engine: Engine, rows: str, counted: list[Tally]) -> None:
    """Stops if a day that has mostly expired would grow by over half. The new rows may be the old in another form.

    Rows that go on from where the expired ones end are not.
    """
    expired_until = f"max(CASE WHEN origin = {_EXPIRED} AND NOT is_matched THEN time END) OVER (PARTITION BY day)"
    sql = f"""
        SELECT piece, origin, is_matched, count(*) AS n FROM (SELECT *, {expired_until} AS ended FROM {rows}) AS timed
        WHERE origin <> {_GONE} GROUP BY 1, 2, 3 HAVING origin <> {_NEW} OR is_matched OR bool_or(time <= ended)
    """
    counts = Counter[tuple[int, int]]()
    for row in engine.query(sql).to_pylist():
        counts[row["piece"], _PRESENT if row["is_matched"] else row["origin"]] += row["n"]

    def total(some: list[Tally], origin: int) -> int:
        return sum(counts[piece, origin] for piece in {each.piece for each in some})

    questions = []
    for its in grouped(counted, attrgetter("day", "source_key")).values():
        expired = [each for each in its if each.expired]
        new = [
            each
            for piece in grouped(its, attrgetter("piece")).values()
            if total(piece, _NEW) and share_hours(piece, expired)
            for each in piece
            if any(each.behavior == old.behavior for old in expired)
        ]
        if total(new, _NEW) > 1 and 2 * total(new, _NEW) > total(expired, _EXPIRED) > total(its, _PRESENT):
            is_rewritten = {each.holder for each in new} <= {each.holder for each in expired}
            questions += [Question(each, is_rewritten) for each in (expired if is_rewritten else new)]
    if questions:
        some = [each.rows for each in questions]
        raise ask(
            questions,
            f"Many rows came for {days_of(some)} after that had expired, and they are not the stored ones: "
            f"{parts_of(some)}.",
            keep="they are late, and should count beside the stored events",
            drop="they replace the stored events" if questions[0].has_left else "they are the same events again",
        )


def _with_firsts(engine: Engine, judged: str, scratches: list[str]) -> str:
    """Returns the scratch table with `is_first` set where an erasure, or an earlier format, has left a row without it.

    Events that differ in nothing but their target may be of one row. If none is first, that of the least target is.
    Before format 8 they may as well have been a row each, so `is_first` stays NULL unless they have one target.
    """
    if not len(engine.query(f"SELECT day FROM {judged} WHERE is_first IS NOT TRUE LIMIT 1")):
        return judged
    scratches.append(judged)
    row = "OVER (PARTITION BY day, time, source, visitor, behavior, value, group_id, properties, piece)"
    is_first = f"""CASE
        WHEN is_first IS NULL THEN nullif(target IS NULL OR min(target) {row} = max(target) {row}, false)
        ELSE is_first OR (NOT bool_or(is_first) {row} AND target = min(target) {row}) END AS is_first"""
    return engine.scratch(f"SELECT {COLUMNS.replace('is_first', is_first)}, counts, is_later FROM {judged}")


def _first_deliveries(engine: Engine, days: list[date], rows: str, scratches: list[str]) -> str:
    """Returns a scratch table that says whether each row `counts`, and if not whether it `is_later` than one that does.

    Rows are deliveries of one event if they agree in event_id, source, target, behavior and group. An id that
    several senders have is a placeholder, so its rows must agree in time too. An anonymous row is the same event
    as one with its event_id and time that names a user, since some vendors fill that in later.
    """
    counts = f"origin <> {_GONE} AND piece > 0"
    rows = engine.scratch(f"SELECT {COLUMNS}, {counts} AS counts, false AS is_later FROM {rows} AS merged")
    sql = "SELECT DISTINCT day AS its_day, event_id AS delivery FROM bookkeeping.redelivered"
    scratches.append(again := engine.upload(earlier := engine.read_arrow(f"{sql} WHERE {of_days(engine, days)}")))
    # Sorting is slow, so only the few ids that came more than once go through the windows.
    ids = f"SELECT day, event_id, true AS is_repeated FROM {rows} WHERE counts AND event_id IS NOT NULL"
    of_earlier = f" UNION {ids} AND event_id IN (SELECT split_part(delivery, chr(30), 1) FROM {again})"
    repeated = engine.scratch(f"{ids} GROUP BY day, event_id HAVING count(*) > 1" + of_earlier * bool(len(earlier)))
    scratches.append(repeated)
    if not len(engine.query(f"SELECT day FROM {repeated} LIMIT 1")):
        return rows
    scratches.append(rows)
    marked = f"{rows} LEFT JOIN {repeated} USING (day, event_id)"
    of_id = "OVER (PARTITION BY day, event_id)"
    named = "min(CASE WHEN visitor IS NULL THEN source END) OVER (PARTITION BY day, event_id, time)"
    sender = f"CASE WHEN visitor IS NULL THEN source ELSE coalesce({named}, concat(source, visitor)) END"
    event = "day, event_id, sender, target, behavior, group_id, moment"
    of_event = f"OVER (PARTITION BY {event} ORDER BY time, visitor NULLS FIRST, value, properties, piece)"
    return engine.scratch(f"""
        SELECT {COLUMNS}, NOT came_before AND row_number() {of_event} = 1 AS counts,
            came_before OR time <> first_value(time) {of_event} AS is_later
        FROM (
            SELECT *, CASE WHEN min(sender) {of_id} <> max(sender) {of_id} THEN time END AS moment,
                delivery IS NOT NULL AND min(sender) {of_id} = max(sender) {of_id} AS came_before
            FROM (SELECT *, {sender} AS sender FROM {marked} WHERE counts AND is_repeated) AS repeats
            LEFT JOIN {again} ON day = its_day AND delivery = {DELIVERY.format("event_id")}
        ) AS delivered
        UNION ALL SELECT {COLUMNS}, counts, false FROM {marked} WHERE NOT counts OR is_repeated IS NULL
    """)
