"""Reads a file of ties or contacts: an edge list whose edges have a direction, and perhaps a weight and a time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.sources import Columns, FileFormat, Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import Nobody
from spillover_assets.sources.edges import notes_on_ends, weight_column
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.records import Records, first_true
from spillover_assets.sources.guessing.candidates import candidates, is_frame_index
from spillover_assets.sources.log import Log
from spillover_assets.sources.tables import SMALLEST_UNIX_TIME, TextTable
from spillover_assets.sources.vocabulary import WHOLE_NAME, likeness


def read_ties(path: Path, settings: FileFormat, time_format: str | None, warn: Callable[[str], None]) -> pa.Table:
    """`source`, `target`, and any `weight` and `time`. The first bad row is an error, and assumptions go to `warn`."""
    records = open_records(path, settings, (), str(path))
    if len(records.names) < 2:
        cause = "rows have one field, and a tie needs two. Set delimiter" if records.names else "the file is empty"
        raise SpilloverError(f"{records.label}: {cause}.")
    notes = notes_on_ends(records)
    at = _by_name(records, notes) if records.has_header else _by_position(records, settings.decimal, notes)
    table = TextTable(records, list(at.values()), settings.decimal)
    source = table.ids(at["source"] + 1, required=True)
    target, words = Nobody(except_for=source.unique().to_pylist()).take_out(table.ids(at["target"] + 1))
    if (row := first_true(words.is_valid())) is not None:
        notes.append(f'{table.place(row)}: the target "{words[row]}" is taken for nobody, here and below.')
    columns = {"source": source, "target": target}
    if "weight" in at:
        columns["weight"] = weights = table.numbers(at["weight"] + 1)
        if (row := first_true(pc.and_(columns["target"].is_valid(), pa.array(~(weights >= 0))))) is not None:
            cause = "missing" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
            raise SpilloverError(f"{table.place(row)}: the weight is {cause}. Give zero or more, or remove the row.")
    if "time" in at:
        columns["time"] = _times(path, settings, time_format, at)
    for note in notes:
        warn(note)
    return pa.table(columns)


def _by_name(records: Records, notes: list[str]) -> dict[str, int]:
    """Each role's column: the one of that name, or else the only one with a usual name for it, such as sender."""
    at = {role: records.find(role) for role in ("source", "target", "weight", "time")}
    for role in "source", "target", "time":
        alike = [index for index, name in enumerate(records.names) if likeness(name, role) > WHOLE_NAME]
        if at[role] is None and len(alike := [index for index in alike if index not in at.values()]) == 1:
            at[role] = alike[0]
            notes.append(f"{records.label}: {records.names[alike[0]]} is taken as the {role}.")
    for end in "source", "target":
        if at[end] is None:
            raise SpilloverError(
                f'{records.label}: there is no column "{end}", only {", ".join(records.names[:10])}. Spillover flows '
                "from source to target, so give the two ends those names."
            )
    unused = [name for n, name in enumerate(records.names) if n not in at.values() and not is_frame_index(records, n)]
    if any(unused):
        notes.append(f"{records.label}: {', '.join(unused[:5])} went unused. Only weight and time are read as well.")
    return {role: index for role, index in at.items() if index is not None}


def _by_position(records: Records, decimal: str | None, notes: list[str]) -> dict[str, int]:
    """The two ends, and after them a weight, a time or both."""
    at, rest = {"source": 0, "target": 1}, list(range(2, min(len(records.names), 4)))
    if rest and (batch := next(records.batches(rest), None)):
        for index, column in zip(rest, candidates(records, rest, batch), strict=True):
            if column.holds_dates or column.is_unix:
                at.setdefault("time", index)
        if at.get("time") != 2 and weight_column(records, [0, 1], decimal, []) is not None:
            at["weight"] = 2
    roles = ", ".join(
        f"column {index + 1} as the {role}" for role, index in sorted(at.items(), key=lambda each: each[1])
    )
    notes.append(f"{records.label} has no header, so it is read with {roles}.")
    return at


def _times(path: Path, settings: FileFormat, time_format: str | None, at: dict[str, int]) -> pa.ChunkedArray:
    """Each row's time, read as in a log and in UTC. Small numbers stay as they are, since they may count days."""
    columns = Columns(source=at["source"] + 1, time=at["time"] + 1)
    source = Source(path=str(path), columns=columns, behavior="tie", time_format=time_format, **settings.model_dump())
    log = Log(path, source, "UTC", str(path))
    events = pa.concat_tables(each.select(["time", "reason", "line"]) for each in log.events()).sort_by("line")
    if (row := first_true(events["reason"].is_valid())) is not None:
        raise SpilloverError(f"{log.records.place(events['line'][row].as_py())}: {events['reason'][row]}.")
    seconds = pc.divide(events["time"].cast(pa.int64()).cast(pa.float64(), safe=False), 1e6)
    return seconds if pc.max(pc.abs(seconds)).as_py() < SMALLEST_UNIX_TIME else events["time"]
