"""Reads files into the survey's record: their counts and hashes by day and behavior, and their rejected rows."""

from datetime import date
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.conditions.kinds import profile_sql
from spillover_assets.store.deliveries import DELIVERY
from spillover_assets.store.readings import note_readings
from spillover_assets.store.source_files import SourceFile
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    from spillover_assets.sources.events import Events

HASHED = """xor(
    hash(hash(time, source), hash(target, behavior), hash(value, event_id)),
    CASE WHEN group_id IS NULL AND anonymous_id IS NULL THEN 0::UBIGINT ELSE hash(group_id, anonymous_id) END
)"""
"""SQL for a row's part of every digest. One with no group and no anonymous id has the same as before format 9."""


def record(sign_ins: str, files: dict[SourceFile, "Events"], engine: Engine) -> None:
    """Records some files of one source. The users who are seen with an anonymous id go to the table `sign_ins`."""
    days, source = _days(engine, files), next(iter(files)).source
    profiles = {file.label: _profiles(engine, events, list(source.properties)) for file, events in files.items()}
    keys = zip(*(days[name].to_pylist() for name in ("file", "day", "behavior")), strict=True)
    column = pa.array((profiles[label].get((day, behavior)) for label, day, behavior in keys), pa.string())
    engine.write(
        "bookkeeping.file_days", days.append_column("profiles", column), source_key=next(iter(files)).source_key
    )
    with_rejects = set(days["file"].filter(pc.is_null(days["day"])).to_pylist())
    for file, events in files.items():
        note_readings(engine, file.record, events)
        if file.label in with_rejects:
            engine.write("rejected_rows", events.rejected(), source_key=file.source_key, file=file.label)
        if source.skip_anonymous:
            engine.write("bookkeeping.skipped", events.skipped(), source_key=file.source_key, file=file.label)

    def selected(columns: str, condition: str) -> str:
        return " UNION ALL ".join(
            f"SELECT {engine.bind(file.source_key)} AS source_key, {engine.bind(file.label)} AS file, day, {columns} "
            f"FROM {events.relation} WHERE reason IS NULL AND {condition}"
            for file, events in files.items()
        )

    if source.columns.event_id:
        ids = selected(f"{DELIVERY.format('md5(event_id)')} AS event_id", "event_id IS NOT NULL")
        engine.insert("bookkeeping.event_ids", ids)
    if source.columns.anonymous:
        pairs = selected("anonymous_id AS visitor, source AS user_id", "anonymous_id IS NOT NULL AND visitor IS NULL")
        engine.insert(sign_ins, f"SELECT DISTINCT * FROM ({pairs})")
    absent = [None if events.absent is None else sorted(events.absent) for events in files.values()]
    rows = pa.Table.from_pylist([file.record for file in files])
    engine.write("bookkeeping.files", rows.append_column("lacks", pa.array(absent, pa.list_(pa.string()))))


def _days(engine: Engine, files: dict[SourceFile, "Events"]) -> pa.Table:
    """Rejected rows have no day and no behavior."""
    labels = [file.label for file in files]
    rows = " UNION ALL ".join(
        f"SELECT {n} AS place, * FROM {each.relation}" for n, each in enumerate(files.values(), 1)
    )
    of_properties = f"sum(hash({HASHED}, properties) >> 32)" if next(iter(files)).source.properties else "0"
    # How the events are divided into rows goes with the properties, since a change to either replaces no event.
    of_properties += f" + sum(CASE WHEN is_first THEN 0 ELSE {HASHED} >> 32 END)"
    # The innermost grouping meets every row, so it has only plain keys and aggregates.
    return engine.read_arrow(
        f"""
        SELECT $labels[place] AS file, CASE WHEN is_read THEN day END AS day,
            CASE WHEN is_read THEN behavior END AS behavior, sum(rows)::BIGINT AS rows,
            max(largest_value) AS largest_value, sum(with_target)::BIGINT AS with_target,
            sum(with_group)::BIGINT AS with_group, sum(with_value)::BIGINT AS with_value,
            bit_or(1 << ((hour % 24 + 24) % 24)::INTEGER) AS hours,
            sum(digest)::VARCHAR AS digest, sum(property_digest)::BIGINT AS property_digest,
            min(first_time) FILTER (is_read) AS first_time, list_sort(list_distinct(list(nobody))) AS nobody
        FROM (
            SELECT place, reason IS NULL AS is_read, day, behavior, epoch_us(time) // 3600000000 AS hour, nobody,
                count(*) AS rows, count(target) AS with_target, count(value) AS with_value,
                count(CASE WHEN target IS NULL THEN group_id END) AS with_group,
                max(abs(value)) AS largest_value, sum({HASHED}) AS digest, {of_properties} AS property_digest,
                min(epoch_us(time)) AS first_time
            FROM ({rows}) GROUP BY 1, 2, 3, 4, 5, 6
        ) GROUP BY 1, 2, 3
        """,
        labels=labels,
    )


def _profiles(engine: Engine, events: "Events", properties: list[str]) -> dict[tuple[date, str], str]:
    """For each day and behavior, the kinds of value of each of the properties that the file has, as JSON."""
    if not (told := [name for name in properties if f"property_{name}" not in (events.absent or ())]):
        return {}
    profiles = ", ".join(f"'{name}', {profile_sql(f'cells[{place}]')}" for place, name in enumerate(told, 1))
    rows = engine.read(f"""
        SELECT day, behavior, json_object({profiles})::VARCHAR AS profiles FROM (
            SELECT day, behavior, json_extract_string(properties, {[f"/{name}" for name in told]}) AS cells
            FROM (SELECT DISTINCT day, behavior, properties FROM {events.relation} WHERE reason IS NULL)
        ) GROUP BY day, behavior
    """)
    return {(row["day"], row["behavior"]): row["profiles"] for row in rows}
