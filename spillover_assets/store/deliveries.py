"""Keeps the record of event ids, by which an event that was delivered again on a later day is dropped."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date

from spillover_assets.config.project import DAY, days_between
from spillover_assets.store.removals import FileKey
from spillover_assets.warehouse.engine import Engine

REDELIVERY_DAYS = 30
"""How far back an `event_id` is looked for. A bound keeps a day's cost from growing with history."""

_IDS = "bookkeeping.event_ids"
_EXPIRED = "expired:"
"""With a day, it stands for the file of that day's expired ids, which later days are still compared with."""


class Deliveries:
    """Sets aside the ids of the files that have changed or vanished. Call `settle` once the new files are read."""

    def __init__(self, engine: Engine, gone: Iterable[FileKey]) -> None:
        self._engine = engine
        self._touched: dict[str, set[date]] = defaultdict(set)
        self._aside: dict[str, str] = {}
        for key, labels in _by_source(gone).items():
            if self._touch(key, labels):
                self._aside[key] = engine.scratch(f"SELECT * FROM {_IDS} WHERE {self._of(key, labels)}")
                engine.delete(_IDS, source_key=[key], file=labels)

    def settle(self, fresh: Iterable[FileKey], expired: Mapping[FileKey, set[date]], heirs: Mapping[str, str]) -> None:
        engine = self._engine
        for old, heir in heirs.items():
            if engine.read(f"SELECT 1 FROM {_IDS} WHERE source_key = $old LIMIT 1", old=old):
                self._keep(heir, f"{_IDS} WHERE source_key = {engine.bind(old)}")
                engine.delete(_IDS, source_key=[old])
        for key, aside in self._aside.items():
            lost = {label: days for (source, label), days in expired.items() if source == key}
            if lost:
                days = engine.among("day", sorted(set[date]().union(*lost.values())))
                self._keep(heirs.get(key, key), f"{aside} WHERE {engine.among('file', lost)} AND {days}")
            engine.drop(aside)
        for key, labels in _by_source(fresh).items():
            self._touch(key, labels)
        for key, touched in self._touched.items():
            if touched:
                _find_redeliveries(engine, key, touched)

    def _of(self, key: str, labels: list[str]) -> str:
        return f"source_key = {self._engine.bind(key)} AND {self._engine.among('file', labels)}"

    def _touch(self, key: str, labels: list[str]) -> bool:
        rows = self._engine.read(f"SELECT DISTINCT day FROM {_IDS} WHERE {self._of(key, labels)}")
        self._touched[key].update(row["day"] for row in rows)
        return bool(rows)

    def _keep(self, key: str, rows: str) -> None:
        file = f"concat('{_EXPIRED}', CAST(day AS VARCHAR))"
        self._engine.insert(_IDS, f"SELECT $key AS source_key, {file} AS file, day, event_id FROM {rows}", key=key)


def forget_ids(engine: Engine, before: date) -> None:
    """Deletes the expired ids that no day from `before` on is compared with."""
    sql = f"SELECT DISTINCT file FROM {_IDS} WHERE starts_with(file, $mark) AND day < $first"
    files = [row["file"] for row in engine.read(sql, mark=_EXPIRED, first=before - REDELIVERY_DAYS * DAY)]
    engine.delete(_IDS, file=files)
    engine.execute("DELETE FROM bookkeeping.redelivered WHERE day < $before", before=before)


def _by_source(files: Iterable[FileKey]) -> dict[str, list[str]]:
    labels = defaultdict(list)
    for key, label in files:
        labels[key].append(label)
    return labels


def _find_redeliveries(engine: Engine, key: str, changed: set[date]) -> None:
    """Records the event ids that also came on an earlier day, for every day that the changed days can affect."""
    days = sorted({day for first in changed for day in days_between(first, first + REDELIVERY_DAYS * DAY)})
    engine.delete("bookkeeping.redelivered", source_key=[key], day=days)
    again = engine.query(
        f"""
        SELECT DISTINCT source_key, day, event_id FROM bookkeeping.event_ids AS later
        WHERE source_key = $key AND day BETWEEN $first AND $last AND {engine.among("day", days)} AND EXISTS (
            SELECT 1 FROM bookkeeping.event_ids AS earlier
            WHERE earlier.source_key = $key AND earlier.day BETWEEN $earliest AND $last
                AND earlier.event_id = later.event_id
                AND earlier.day BETWEEN later.day - {REDELIVERY_DAYS} AND later.day - 1
        )
        """,
        key=key,
        first=days[0],
        last=days[-1],
        earliest=days[0] - REDELIVERY_DAYS * DAY,
    )
    engine.write("bookkeeping.redelivered", again)
