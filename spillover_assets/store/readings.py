"""Remembers how each part read its ambiguous numbers and dates, so that parts that arrive later are held to the same.

A part's readings are kept for as long as its events count, also after the part has expired.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from spillover_assets.sources.cells.readings import Reading, Readings
from spillover_assets.warehouse.engine import Engine, Row

if TYPE_CHECKING:
    from spillover_assets.sources.events import Events

_TABLE = "bookkeeping.readings"


def note_readings(engine: Engine, file: Row, events: "Events") -> None:
    """Stores the readings of a part that has just been read. `file` is its row of `bookkeeping.files`."""
    rows = [{"question": question, **reading._asdict()} for question, reading in events.readings.items()]
    engine.write(_TABLE, rows, source_key=file["source_key"], file=file["file"], stamp=file["stamp"])


def stored_readings(engine: Engine, source_key: str) -> Readings:
    """Returns the readings of a source's parts as one. Raises an error if two parts contradict each other."""
    readings = Readings()
    for row in engine.read(f"FROM {_TABLE} WHERE source_key = $key ORDER BY file, stamp, question", key=source_key):
        readings.add({row["question"]: Reading(*(row[name] for name in Reading._fields))})
    return readings


def settle_readings(engine: Engine, source_keys: Iterable[str]) -> None:
    """Deletes the readings of the parts whose events no longer count, and raises an error unless the rest agree."""
    engine.execute(f"""
        DELETE FROM {_TABLE}
        WHERE (source_key, file, stamp) NOT IN (SELECT source_key, file, stamp FROM bookkeeping.files)
            AND (source_key, file) NOT IN (SELECT source_key, file FROM bookkeeping.file_days WHERE expired)
    """)
    for key in source_keys:
        stored_readings(engine, key)
