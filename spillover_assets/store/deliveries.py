"""Keeps the record of event ids, by which an event that is delivered again on a later day counts once."""

from collections.abc import Collection
from datetime import date

from spillover_assets.config.project import DAY, days_between
from spillover_assets.store.pieces import ASIDE, COUNTED, IS_DROPPED
from spillover_assets.warehouse.engine import Engine

REDELIVERY_DAYS = 30
"""How far back an `event_id` is looked for. A bound keeps a day's cost from growing with history."""

DELIVERY = """concat(
    {}, chr(30), substr(md5(concat_ws(chr(31), source, target, behavior, group_id, CAST(visitor AS VARCHAR))), 1, 12)
)"""
"""SQL for what all deliveries of an event share. Some vendors' ids are unique only to a user and a behavior.

Its blank takes the MD5 of the event_id. Only that hash is ever stored, since the id may hold an erased user's.
"""

IDS = "bookkeeping.event_ids"
_EXPIRED = "expired:"
"""With a day, it stands for the file of that day's expired ids, which later days are still compared with."""


class Deliveries:
    """Takes out the ids of the files that have changed or vanished. Call `settle` once the survey has judged them."""

    def __init__(self, engine: Engine, gone: Collection[tuple[str, str]]) -> None:
        self._engine, self._labels = engine, {label for _, label in gone}
        self._days, self._taken = set[date](), list[str]()
        for key in {key for key, _ in gone}:
            labels = [label for source, label in gone if source == key]
            rows = f"FROM {IDS} WHERE source_key = {engine.bind(key)} AND {engine.among('file', labels)}"
            if days := {row["day"] for row in engine.read(f"SELECT DISTINCT day {rows}")}:
                self._days |= days
                self._taken.append(engine.scratch(f"SELECT * {rows}"))
                engine.delete(IDS, source_key=[key], file=labels)

    def settle(self, fresh: Collection[str]) -> None:
        """Keeps the ids of what has expired, and looks for later deliveries. `fresh` names the new files with ids."""
        engine = self._engine
        for taken in self._taken:
            sql = f"SELECT DISTINCT file, day FROM {COUNTED} WHERE expired AND {engine.among('file', self._labels)}"
            expired = engine.upload(engine.read_arrow(sql))
            file = f"concat('{_EXPIRED}', CAST(day AS VARCHAR))"
            engine.insert(
                IDS, f"SELECT source_key, {file} AS file, day, event_id FROM {taken} JOIN {expired} USING (file, day)"
            )
            engine.drop(taken, expired)
        pass_over_dropped(engine, fresh)
        sql = f"SELECT DISTINCT day FROM {COUNTED} WHERE day IS NOT NULL AND {engine.among('file', fresh)}"
        if changed := self._days | {row["day"] for row in engine.read(sql)}:
            find_redeliveries(engine, changed)


def pass_over_dropped(engine: Engine, parts: Collection[str]) -> None:
    """Deletes the ids of the rows that were dropped from these parts, so that later deliveries of them count."""
    of_parts = f"SELECT file, day FROM {{}} WHERE {{}} AND {engine.among('file', parts)}"
    dropped = f"{of_parts.format(ASIDE, IS_DROPPED)} EXCEPT {of_parts.format(COUNTED, 'true')}"
    if parts and (found := engine.read(f"SELECT DISTINCT file, day FROM {IDS} JOIN ({dropped}) USING (file, day)")):
        for row in found:
            engine.delete_where(IDS, "file = $file AND day = $day", **row)
        find_redeliveries(engine, {row["day"] for row in found})


def forget_ids(engine: Engine, before: date) -> None:
    """Deletes the expired ids that no day from `before` on is compared with."""
    sql = f"SELECT DISTINCT file FROM {IDS} WHERE starts_with(file, $mark) AND day < $first"
    files = [row["file"] for row in engine.read(sql, mark=_EXPIRED, first=before - REDELIVERY_DAYS * DAY)]
    if files:
        engine.delete(IDS, file=files)


def find_redeliveries(engine: Engine, changed: Collection[date]) -> None:
    """Records the deliveries that also came on an earlier day, for every day that the changed days can affect.

    The ids of files that expired before format 8 lack what `DELIVERY` adds, and are compared within their source.
    """
    days = sorted({day for first in changed for day in days_between(first, first + REDELIVERY_DAYS * DAY)})
    engine.delete("bookkeeping.redelivered", day=days)
    bare = "earlier.source_key = later.source_key AND md5(earlier.event_id) = split_part(later.event_id, chr(30), 1)"
    sql = " UNION ".join(
        f"""
        SELECT source_key, day, event_id FROM {IDS} AS later
        WHERE day BETWEEN $first AND $last AND {engine.among("day", days)} AND EXISTS (
            SELECT 1 FROM {IDS} AS earlier WHERE {is_same} AND earlier.day BETWEEN $earliest AND $last
                AND earlier.day BETWEEN later.day - {REDELIVERY_DAYS} AND later.day - 1
        )
        """
        for is_same in ("earlier.event_id = later.event_id", f"{bare} AND NOT contains(earlier.event_id, chr(30))")
    )
    again = engine.query(sql, first=days[0], last=days[-1], earliest=days[0] - REDELIVERY_DAYS * DAY)
    engine.write("bookkeeping.redelivered", again)
