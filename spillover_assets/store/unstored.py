"""Compares some hours of a table with the warehouse, row by row. In a count, a late row would hide an expired one."""

from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa

from spillover_assets.config.project import ProjectFile
from spillover_assets.sources.cells.zones import clocks_of
from spillover_assets.store.old_end import Hour
from spillover_assets.store.source_files import SourceFile
from spillover_assets.store.table_expiry import Cell
from spillover_assets.warehouse.engine import Engine

HASHED = "hash(hash(time, source), hash(target, behavior), hash(value, event_id))"
"""SQL for a row's part of every digest."""
HOUR = "epoch_us(time) // 3600000000"

_EVENT = "time, source, target, behavior, value"
_UNMATCHED = f"""
    SELECT hour, behavior, count(*), sum(digest) FROM rows
    ANTI JOIN stored ON {" AND ".join(f"rows.{name} IS NOT DISTINCT FROM stored.{name}" for name in _EVENT.split(", "))}
    WHERE day = $day GROUP BY ALL
"""


def unstored(
    engine: Engine, project: ProjectFile, files: Sequence[SourceFile], labels: Collection[str], hours: Collection[Hour]
) -> Iterator[tuple[Cell, int, int]]:
    """The count and the digest of the rows that match no stored event, in these hours of the labelled files."""
    from spillover_assets.sources.formats.records import scratch_connection

    with scratch_connection() as connection:
        connection.register("wanted", pa.Table.from_pylist([{"its_day": day, "hour": hour} for day, hour in hours]))
        for number, file in enumerate(file for file in files if file.label in labels):
            clocks = clocks_of(project.timezone, file.source.timezone)
            with file.events(connection, clocks) as events:
                connection.execute(f"""
                    {"INSERT INTO rows" if number else "CREATE TEMP TABLE rows AS"}
                    SELECT day, hour, {_EVENT}, {HASHED} AS digest FROM {events.relation}
                    JOIN wanted ON day = its_day AND (hour = 0 OR hour = {HOUR}) WHERE reason IS NULL
                """)
        for day in sorted({day for day, _ in hours}):
            clock = None if (day, 0) in hours else sorted({hour % 24 for each, hour in hours if each == day})
            of_hours = f"day = {engine.bind(day)} AND {engine.among('hour(time)', clock)}"
            connection.register("stored", engine.query(f"SELECT {_EVENT} FROM interactions WHERE {of_hours}"))
            for hour, behavior, count, digest in connection.execute(_UNMATCHED, {"day": day}).fetchall():
                yield ((day, hour), behavior), count, digest
