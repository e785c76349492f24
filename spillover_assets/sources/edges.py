"""Edge lists: the first two columns are the ends, and a weight is optional."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.delimited import Delimited
from spillover_assets.sources.formats import open_records
from spillover_assets.sources.ids import IdColumn, as_text
from spillover_assets.sources.numbers import NumberColumn
from spillover_assets.sources.records import Batch, Records, add_fault, fold
from spillover_assets.sources.vocabulary import WHOLE_NAME, likeness

_SMALLEST_UNIX_TIME = 1e8
_ROWS_THAT_SHOW_ORDER = 100


@dataclass(frozen=True)
class EdgeList:
    """One entry a row of the file: repeats, both directions and self-loops are all still there."""

    users: pa.Array  # sorted
    first: NDArray[np.int32]  # indices into users
    second: NDArray[np.int32]
    weights: NDArray[np.float64] | None
    notes: list[str]  # what was assumed, for the user to see


def read_edges(
    path: Path, file_format: FileFormat | None = None, weight: str | int | None = None, label: str | None = None
) -> EdgeList:
    """`weight` is a column's name or position, or "none". A malformed row is an error."""
    settings = file_format or FileFormat()
    is_unweighted = str(weight).lower() == "none" and weight is not None
    records = open_records(path, settings, [] if weight is None or is_unweighted else [weight], label or str(path))
    if len(records.names) < 2:
        cause = "rows have one field, and an edge needs two. Set delimiter" if records.names else "the file is empty"
        raise SpilloverError(f"{records.label}: {cause}.")
    ends = _end_columns(records)
    notes = notes_on_ends(records)
    position = None if weight is None or is_unweighted else records.position(weight)
    if weight is None:
        position = _weight_column(records, ends, settings.decimal, notes)

    readers = [IdColumn(name, records.label) for name in ("first end", "second end")]
    numbers = NumberColumn(records, settings.decimal)
    ids: list[pa.Array] = []
    weights = []
    for batch in records.batches(ends if position is None else [*ends, position]):
        faults = batch.faults
        for reader, column in zip(readers, batch.columns, strict=False):
            end, faults = reader.read(column, faults)
            faults = add_fault(faults, end.is_null(), "an end of the edge is empty")
            ids.append(end)
        if position is not None:
            values, faults = _read_weights(numbers, batch, ids[-2:], faults, records.label)
            weights.append(values)
        records.refuse_faults(Batch([], batch.lines, faults))
        ids[-2:] = map(_as_numbers, ids[-2:])
    if not ids:
        nobody = np.zeros(0, np.int32)
        return EdgeList(
            pa.array([], pa.string()), nobody, nobody, None, [f"{records.label} has a header but no edges."]
        )
    return EdgeList(*_number_users(ids), np.concatenate(weights) if weights else None, notes)


def _as_numbers(ids: pa.Array) -> pa.Array:
    """Where nothing is lost by it. Numbers take a third of the memory of text, and a tenth of the time to look up."""
    lengths = pc.binary_length(ids)
    is_padded = pc.and_(pc.starts_with(ids, "0"), pc.greater(lengths, 1))
    if pc.ascii_is_decimal(ids).false_count or is_padded.true_count or pc.greater(lengths, 9).true_count:
        return ids
    return ids.cast(pa.int32())


def _number_users(ends: list[pa.Array]) -> tuple[pa.Array, NDArray[np.int32], NDArray[np.int32]]:
    """In sorted order, which depends on neither the file's format nor the order of its rows."""
    if all(end.type == pa.int32() for end in ends) and _highest(ends) < 4 * sum(map(len, ends)):
        codes = [end.to_numpy() for end in ends]
        seen = np.zeros(_highest(ends) + 1, bool)
        for chunk in codes:
            seen[chunk] = True
        used = np.flatnonzero(seen)
        users = pa.array(used).cast(pa.string())
    else:
        coded = pa.chunked_array([end.cast(pa.string()) for end in ends]).dictionary_encode().chunks
        codes, users = [chunk.indices.to_numpy() for chunk in coded], coded[-1].dictionary
        used = np.arange(len(users))
    ends.clear()
    order = pc.sort_indices(users).to_numpy()
    rank = np.empty(used[-1] + 1, np.int32)
    rank[used[order]] = np.arange(len(users))
    first, second = (np.concatenate([rank[chunk] for chunk in codes[side::2]]) for side in (0, 1))
    return users.take(order), first, second


def _highest(ends: list[pa.Array]) -> int:
    return int(pc.max(pa.chunked_array(ends)).as_py())


def _end_columns(records: Records) -> list[int]:
    """Columns named source and target, or else the first two, unless their names say that they are not users."""
    names = [fold(name) for name in records.names]
    if "source" in names and "target" in names:
        return [names.index("source"), names.index("target")]
    skipped = ("", "unnamed:0", "weight") if records.has_header else ()
    others = [index for index, name in enumerate(names) if name not in skipped]
    if len(others) < 2 and "weight" in names[:2]:
        raise SpilloverError(f"{records.label}: there is one column besides the weight, and an edge needs two.")
    if any(_is_no_end(records.names[index]) for index in others[:2]):
        sources, targets = (
            [index for index in others if likeness(records.names[index], role) > WHOLE_NAME]
            for role in ("source", "target")
        )
        if sources and targets and sources[0] != targets[0]:
            return [sources[0], targets[0]]
    return others[:2] if len(others) > 1 else [0, 1]


def _is_no_end(name: str) -> bool:
    is_key = fold(name) in ("id", "edgeid", "index")
    roles = ("time", "behavior", "value", "event_id") if len(name) > 1 else ()  # t is as often the target
    return is_key or any(likeness(name, role) > WHOLE_NAME for role in roles)


def notes_on_ends(records: Records) -> list[str]:
    comments = records.layout.comments if isinstance(records, Delimited) else []
    if any(re.match(r"%\s*bip\b", comment) for comment in comments):
        return [f"{records.label} calls itself bipartite. The same id in both columns is taken as the same user."]
    return []


def _weight_column(records: Records, ends: list[int], decimal: str | None, notes: list[str]) -> int | None:
    """Published lists with no header keep weights, times or signs in their third column."""
    if records.has_header:
        named = records.find("weight")
        unused = [name for index, name in enumerate(records.names) if name and index not in ends]
        if named is None and unused:
            notes.append(f"{records.label}: no column is named weight, so {', '.join(unused[:5])} went unused.")
        return None if named in ends else named
    if len(records.names) == 2:
        return None
    batch = next(records.batches([2]), None)
    if batch is not None and pc.equal(batch.columns[0], "{'weight':").true_count:  # as networkx writes it
        return 3
    if batch is None or as_text(batch.columns[0], records.label).null_count == len(batch):
        return None
    values = NumberColumn(records, decimal).read(batch.columns[0], batch.lines)[0].drop_null().to_numpy()
    instead = _not_weights(values, len(batch))
    if instead:
        notes.append(f"{records.label}: column 3 holds {instead}, so each row counts 1. Set weight to choose a column.")
        return None
    if (values != 1).any():
        notes.append(f'{records.label}: column 3 is taken as the weight. Set weight to "none" if it is not.')
    return 2


def _not_weights(values: NDArray[np.float64], rows: int) -> str | None:
    if len(values) * 2 <= rows:
        return "text"
    if values.min() < 0:
        return "negative numbers"
    is_clock = (
        len(np.unique(values)) >= _ROWS_THAT_SHOW_ORDER and (values % 1 == 0).all() and np.diff(values).min() >= 0
    )
    return "times" if is_clock or np.median(values) >= _SMALLEST_UNIX_TIME else None


def _read_weights(
    numbers: NumberColumn, batch: Batch, ends: list[pa.Array], faults: pa.Array, label: str
) -> tuple[NDArray, pa.Array]:
    column = batch.columns[2]
    values = numbers.read(pc.ascii_rtrim(column, ",}") if column.type == pa.string() else column, batch.lines)[0]
    wrong = pc.less(values, 0).fill_null(True)
    if wrong.true_count:
        cells = as_text(column, label).fill_null("")
        edge = '" of the edge between ', ends[0], " and ", ends[1]
        faults = add_fault(faults, wrong, 'the weight "', cells, *edge, " is not a number of zero or more")
    return values.to_numpy(zero_copy_only=False), faults
