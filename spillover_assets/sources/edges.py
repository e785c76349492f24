"""Reads edge lists, which have a column for each end of an edge and optionally one for its weight."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import IdColumn, Nobody, as_text
from spillover_assets.sources.cells.numbers import NumberColumn
from spillover_assets.sources.cells.spellings import compact_pattern
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.records import Batch, Records, add_fault
from spillover_assets.sources.guessing.candidates import is_frame_index
from spillover_assets.sources.guessing.ends import end_columns
from spillover_assets.sources.tables import SMALLEST_UNIX_TIME

_ROWS_THAT_SHOW_ORDER = 100


@dataclass(frozen=True)
class EdgeList:
    """One entry for each row of the file. Repeated pairs, both directions and self-loops are kept."""

    users: pa.Array  # sorted
    first: NDArray[np.int32]  # indices into users
    second: NDArray[np.int32]
    weights: NDArray[np.float64] | None
    notes: list[str]  # what was assumed, for the user to see


def read_edges(
    path: Path,
    file_format: FileFormat | None = None,
    weight: str | int | None = None,
    ends: Sequence[str | int] = (),
) -> EdgeList:
    """Reads an edge list, and fails at the first bad row. Columns go by name or position; `weight` may be "none"."""
    settings = file_format or FileFormat()
    given = [*ends] if weight is None or str(weight).lower() == "none" else [*ends, weight]
    records = open_records(path, settings, given, str(path))
    if len(records.names) < 2:
        cause = "rows have one field, and an edge needs two. Set delimiter" if records.names else "the file is empty"
        raise SpilloverError(f"{records.label}: {cause}.")
    notes = notes_on_ends(records)
    positions = ([] if ends else end_columns(records, notes)) + [records.position(column) for column in given]
    if len(set(positions)) < len(positions):
        raise SpilloverError(
            f"{records.label}: column {max(positions, key=positions.count) + 1} has two roles. "
            "Give --source, --target and --weight a column each."
        )
    if weight is None and (found := weight_column(records, positions, settings.decimal, notes)) is not None:
        positions.append(found)
    edges = _read(records, positions, settings.decimal, notes)
    if weight is None and not records.has_header and _weights_matter(edges):
        notes.append(
            f"{records.label}: column {positions[2] + 1} is taken as the weight, and the rows of a pair add up. "
            "With --weight none, each pair counts once."
        )
    return edges


def _read(records: Records, positions: list[int], decimal: str | None, notes: list[str]) -> EdgeList:
    readers = [IdColumn(name) for name in ("first end", "second end")]
    numbers = NumberColumn(records, decimal)
    ids: list[pa.Array] = []
    weights = []
    for batch in records.batches(positions):
        faults = batch.faults
        for reader, column in zip(readers, batch.columns, strict=False):
            end, faults = reader.read(column, faults)
            faults = add_fault(faults, end.is_null(), "an end of the edge is empty")
            ids.append(end)
        if len(positions) > 2:
            values, faults = _read_weights(numbers, batch, ids[-2:], faults)
            weights.append(values)
        records.refuse_faults(Batch([], batch.lines, faults))
        ids[-2:] = map(_as_numbers, ids[-2:])
    if not ids:
        nobody = np.zeros(0, np.int32)
        return EdgeList(
            pa.array([], pa.string()), nobody, nobody, None, [f"{records.label} has a header but no edges."]
        )
    users, first, second = _number_users(ids)
    for word in Nobody().take_out(users)[1].drop_null().to_pylist():
        notes.append(f'{records.label}: "{word}" is taken for a user. If it stands for nobody, remove its rows.')
    return EdgeList(users, first, second, np.concatenate(weights) if weights else None, notes)


def _as_numbers(ids: pa.Array) -> pa.Array:
    """Casts ids to integers if that loses nothing. They take a third of the memory, and a tenth of the lookup time."""
    lengths = pc.binary_length(ids)
    is_padded = pc.and_(pc.starts_with(ids, "0"), pc.greater(lengths, 1))
    if pc.ascii_is_decimal(ids).false_count or is_padded.true_count or pc.greater(lengths, 9).true_count:
        return ids
    return ids.cast(pa.int32())


def _number_users(ends: list[pa.Array]) -> tuple[pa.Array, NDArray[np.int32], NDArray[np.int32]]:
    """Numbers the users in sorted order, which depends on neither the file's format nor the order of its rows."""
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


def notes_on_ends(records: Records) -> list[str]:
    if not isinstance(records, Delimited):
        return []
    layout, notes = records.layout, []
    if any(re.match(r"%\s*bip\b", comment) for comment in layout.comments):
        notes.append(f"{records.label} calls itself bipartite. The same id in both columns is taken as the same user.")
    first = layout.first_rows[:1] if not layout.lines_above_data and layout.dialect.delimiter == "," else []
    if len(records.names) > 2 and first == [[str(number) for number in range(len(records.names))]]:
        notes.append(f"{records.label}: line 1 is taken as data. Give --header if it only numbers the columns.")
    return notes


def weight_column(records: Records, ends: list[int], decimal: str | None, notes: list[str]) -> int | None:
    """Finds the column of weights, if any. With no header, the column after the ends may hold times or signs."""
    cure = "Each pair counts once, unless --weight names a column."
    if records.has_header:
        named = records.find("weight")
        others = [index for index in range(len(records.names)) if index not in ends]
        unused = [records.names[index] for index in others if not is_frame_index(records, index)]
        if named is None and unused:
            notes.append(f"{records.label}: no column is named weight, so {', '.join(unused[:5])} went unused. {cure}")
        return None if named in ends else named
    position = max(ends) + 1
    batch = next(records.batches([position]), None) if position < len(records.names) else None
    if batch is None or as_text(batch.columns[0]).null_count == len(batch):
        return None
    values = NumberColumn(records, decimal).read(batch.columns[0], batch.lines)[0].drop_null().to_numpy()
    instead = "dates" if compact_pattern(batch.columns[0][:200].to_pylist()) else _not_weights(values, len(batch))
    if instead:
        notes.append(f"{records.label}: column {position + 1} holds {instead}, not weights. {cure}")
    return None if instead else position


def _weights_matter(edges: EdgeList) -> bool:
    """Whether the weights change the graph. Weights of 1 do so only where a pair repeats, in either direction."""
    if edges.weights is None or (edges.weights != 1).any():
        return edges.weights is not None
    pairs = np.minimum(edges.first, edges.second).astype(np.int64) << 32 | np.maximum(edges.first, edges.second)
    pairs.sort()
    return bool((pairs[1:] == pairs[:-1]).any())


def _not_weights(values: NDArray[np.float64], rows: int) -> str | None:
    if len(values) * 2 <= rows:
        return "text"
    if values.min() < 0:
        return "negative numbers"
    is_clock = (
        len(np.unique(values)) >= _ROWS_THAT_SHOW_ORDER and (values % 1 == 0).all() and np.diff(values).min() >= 0
    )
    return "times" if is_clock or np.median(values) >= SMALLEST_UNIX_TIME else None


def _read_weights(
    numbers: NumberColumn, batch: Batch, ends: list[pa.Array], faults: pa.Array
) -> tuple[NDArray, pa.Array]:
    column = batch.columns[2]
    values = numbers.read(column, batch.lines)[0]
    wrong = pc.less(values, 0).fill_null(True)
    if wrong.true_count:
        cells = as_text(column).fill_null("")
        edge = '" of the edge between ', ends[0], " and ", ends[1]
        faults = add_fault(faults, wrong, 'the weight "', cells, *edge, " is not a number of zero or more")
    return values.to_numpy(zero_copy_only=False), faults
