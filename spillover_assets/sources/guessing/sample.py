"""The columns of a log, with the fields inside them, and their cells in a sample of its files."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import pyarrow as pa

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.nested import Nested, with_all_fields
from spillover_assets.sources.formats.packing import members
from spillover_assets.sources.guessing.candidates import Candidate, candidates, is_frame_index
from spillover_assets.sources.guessing.vendors import SNOWPLOW_FIELDS
from spillover_assets.sources.log import hive_partitions

File = tuple[Path, FileFormat, str]
"""A local file, how to read it, and its label."""

_ENOUGH_ROWS = 5000
_MOST_FILES = 50


def open_each(files: Iterable[File], wanted: Sequence[str | int]) -> Iterator[tuple[Path, Nested]]:
    """Each file, or each member of an archive. It can be read until the next is asked for."""
    for file, settings, label in files:
        for path, member in members(file, label, getattr(settings, "members", None)):
            name = f"{label}, {member}" if member else label
            records = open_records(path, settings, wanted, name)
            if len(records.names) == SNOWPLOW_FIELDS and not records.has_header and settings.quote is None:
                records = open_records(path, settings.model_copy(update={"quote": "none"}), wanted, name)
            yield path, with_all_fields(records, wanted)


def column_names(file: Path, settings: FileFormat, label: str) -> list[str]:
    return list(dict.fromkeys(name for _, each in open_each([(file, settings, label)], ()) for name in each.names))


def sample_columns(files: Iterable[File], wanted: Sequence[str | int]) -> tuple[list[Candidate], list[str | int]]:
    """The columns of the first files, joined end to end, and the keys of the first one's columns in its order.

    At least two files are read, since an id that only counts the rows of its file looks unique in one.
    """
    tables: list[dict[str | int, pa.Array]] = []
    names: list[str | int] = []
    label, rows = "", 0
    for path, records in islice(open_each(files, wanted), _MOST_FILES):
        label, positions = label or records.label, range(len(records.names))
        batch = next(records.batches(positions), None) if records.names else None
        if batch is None:
            continue
        if not batch.faults.null_count:
            records.refuse_faults(batch)
        for column in wanted if not tables else ():
            if isinstance(column, int) or not (records.omits_empty_columns or column in hive_partitions(path)):
                records.position(column)
        found = candidates(records, positions, batch)
        names = names or [each.key for each in found]
        table = {
            each.key: each.rows
            for at, each in enumerate(found)
            if not is_frame_index(records, at) or {at + 1, each.key} & {*wanted}
        }
        count = batch.faults.null_count
        for name, text in hive_partitions(path).items():
            if records.find(name) is None:
                table[name] = pa.repeat(pa.scalar(text, pa.string()), count)
        tables.append(table)
        if (rows := rows + count) >= _ENOUGH_ROWS and len(tables) > 1:
            break
    if not tables:
        raise SpilloverError(f"{label}: the file has no rows to guess from.")
    return [
        Candidate(key, _joined(tables, key)) for key in dict.fromkeys(key for each in tables for key in each)
    ], names


def _joined(tables: list[dict[str | int, pa.Array]], key: str | int) -> pa.Array:
    return pa.concat_arrays([each.get(key, pa.nulls(len(next(iter(each.values()))), pa.string())) for each in tables])
