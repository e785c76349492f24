"""What the cells of a file's first rows say about each column."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.cells import spellings
from spillover_assets.sources.cells.ids import IdColumn, Nobody, as_text, spelled_as_sources
from spillover_assets.sources.cells.lists import split_lists
from spillover_assets.sources.formats.records import Batch, Records, fold, no_faults
from spillover_assets.sources.vocabulary import likeness

_SAMPLE_ROWS = 2000
_NESTED_ROWS = 20_000
_ROWS_THAT_SHOW_COUNTING = 10
_DATED = re.compile(r'(?=.*(19|20)\d\d)(?=.*\d:\d\d)[^{"]{14,70}|/Date\(.*\)/')
_LONGEST_SCALE = 10  # of ratings


@dataclass(frozen=True, eq=False)
class Candidate:
    key: str | int  # as the project file would give it
    rows: pa.Array  # as text, and null where empty

    @cached_property
    def text(self) -> pa.Array:
        """The cells that are not empty."""
        return self.rows.drop_null()

    def likeness(self, role: str) -> float:
        return likeness(self.key, role) if isinstance(self.key, str) else 0

    def own_likeness(self, role: str) -> float:
        """As `likeness`, but the last parts of a field's name count too, such as recipient_id in about.recipient_id."""
        parts = str(self.key).split(".")
        return max(self.likeness(role), *(0.9 * likeness(".".join(parts[-n:]), role) for n in (1, 2)))

    def mostly(self, pattern: str) -> bool:
        return sum(bool(re.fullmatch(pattern, cell)) for cell in self.cells) > 0.8 * len(self.cells)

    @cached_property
    def cells(self) -> list[str]:
        """A sample of cells from across the rows, since the start of a sorted log is not typical of it."""
        return self.text[:: len(self.text) // _SAMPLE_ROWS + 1].to_pylist()

    @cached_property
    def distinct(self) -> pa.Array:
        return self.text.unique()

    @cached_property
    def numbers(self) -> list[float]:
        found = [float(cell) for cell in self.cells if re.fullmatch(spellings.NUMBER, cell)]
        return found if len(found) > 0.8 * len(self.cells) else []

    @property
    def never_repeats(self) -> bool:
        return len(self.distinct) == len(self.text) >= _ROWS_THAT_SHOW_COUNTING

    @property
    def is_constant(self) -> bool:
        return len(self.distinct) == 1 and len(self.text) >= _ROWS_THAT_SHOW_COUNTING

    def describes(self, users: "Candidate") -> bool:
        """Whether each user always has the same value here, as with the time of signing up."""
        return len(users.text) > 2 * len(users.distinct) and not users.exceptions([self])

    @cached_property
    def holds_objects(self) -> bool:
        if self.cells and self.mostly(r'(?s)\[\s*(\{\s*"\$oid".*)?\]'):  # MongoDB's list of ids
            return False
        return self.mostly(r"(?s)\[?\s*\{\s*(\}|.*[:=>].*)\]?|\[\]") and any("{" in cell for cell in self.cells)

    def users(self, sources: "Candidate") -> pa.Array:
        """The ids that the cells would name as targets: lists are split, and words for nobody left out."""
        cells, nobody = self.text[:_NESTED_ROWS], Nobody()
        items = (split_lists(cells, sources.ids, None, nobody.words) or [cells])[0]
        return nobody.take_out(spelled_as_sources(_repaired(items), sources.ids))[0].drop_null()

    @cached_property
    def ids(self) -> pa.Array:
        return _repaired(self.distinct)

    def reach(self, sources: "Candidate") -> float:
        """The share of the ids here that are also sources. It is 0 for a column that only repeats each row's source."""
        ids = self.users(sources).unique()
        is_echo = pc.equal(self.rows, sources.rows).true_count > 0.9 * len(self.text)
        return 0 if is_echo or not len(ids) else pc.is_in(ids, sources.ids).true_count / len(ids)

    def exceptions(self, columns: Iterable["Candidate"]) -> int:
        """Counts the distinct rows that repeat a value of this column, and yet differ in one of these columns."""
        rows = pa.table({str(number): each.rows for number, each in enumerate([self, *columns])})
        return len(rows.filter(self.rows.is_valid()).group_by(rows.column_names).aggregate([])) - len(self.distinct)

    @cached_property
    def is_rising(self) -> bool:
        return len(set(self.numbers)) > 2 and all(before <= after for before, after in pairwise(self.numbers))

    @cached_property
    def is_unix(self) -> bool:
        """Whether the numbers are the size of Unix times, as ids may be too."""
        numbers = sorted(filter(None, self.numbers))  # 0 often stands for an unknown time
        return bool(numbers) and any(3e8 < numbers[len(numbers) // 2] / 1000**power < 4.1e9 for power in range(4))

    @property
    def is_category(self) -> bool:
        is_few = 0 < len(set(self.cells)) <= min(5, len(self.cells) / 20)
        return is_few and (not self.mostly(r".*\d.*") or self.mostly("[01]"))

    @property
    def is_measure(self) -> bool:
        """Whether the cells are mostly fractions or times of day, which ids would not be."""
        return self.mostly(r"(?!\d{1,3},\d{3}$)-?\d+[.,]\d*[1-9]\d*|\d\d?:\d\d.*")

    @cached_property
    def holds_dates(self) -> bool:
        """Whether most cells are dates in a known spelling, or at least have a year and a time of day."""
        first = self.cells[:200]
        dated = [cell for cell in first if spellings.pattern_of(cell, "") is not None or _DATED.fullmatch(cell)]
        return len(dated) > 0.5 * len(first)

    @cached_property
    def has_time_of_day(self) -> bool:
        return self.mostly(r".*\d:\d\d.*")

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the numbers go up by one, but for rows that were removed."""
        rows = len(self.text)
        is_ascending = rows >= _ROWS_THAT_SHOW_COUNTING and self.is_rising and len(self.distinct) == rows
        return is_ascending and self.numbers[-1] - self.numbers[0] < 3 * rows

    def overlap(self, other: "Candidate") -> float:
        """The share of the two columns' values that both have."""
        both = self._shared(other)
        return both / max(1, len(self.distinct) + len(other.distinct) - both)

    def is_within(self, other: "Candidate") -> bool:
        return self._shared(other) >= 0.8 * len(self.distinct)

    def pairs_with(self, other: "Candidate", overlap: float = 0.5) -> bool:
        """Whether both columns look like ids of the same users: each has many values, and they share over `overlap`."""
        is_many = all(len(one.distinct) > _LONGEST_SCALE and not one.is_measure for one in (self, other))
        return is_many and self.overlap(other) > overlap

    def _shared(self, other: "Candidate") -> int:
        return pc.is_in(self.distinct, other.distinct).true_count


def _repaired(ids: pa.Array) -> pa.Array:
    return IdColumn("").read(ids, no_faults(len(ids)))[0]


def candidates(records: Records, positions: Sequence[int], batch: Batch) -> list[Candidate]:
    """Makes a candidate of each column of a batch that was read at these positions."""
    found = []
    for index, column in zip(positions, batch.columns, strict=True):
        name = records.names[index]
        sound = column.filter(batch.faults.is_null())
        if pa.types.is_nested(column.type):
            sound = pa.concat_arrays([as_text(sound[:_NESTED_ROWS]), pa.nulls(len(sound[_NESTED_ROWS:]), pa.string())])
        found.append(Candidate(name if name and records.names.count(name) == 1 else index + 1, as_text(sound)))
    return found


def is_frame_index(records: Records, position: int) -> bool:
    """Whether a column holds the row labels that pandas and R save."""
    name = records.names[position]
    return name in ("Unnamed: 0", "__index_level_0__") or (records.has_header and not name)


def is_row_number(columns: Sequence[Candidate]) -> bool:
    """Whether the first column numbers the rows. A tree's child ids count up too, but they recur as parents."""
    if len(columns) < 3:
        return False
    first, second, third = columns[:3]
    if first.likeness("source") or first.likeness("target"):
        return False
    if fold(str(first.key)) in ("index", "idx", "row", "rowid", "rownumber"):
        return True
    is_stranger = not second.is_within(first) and second.overlap(third) > 0
    return first.counts_rows and (is_stranger or second.pairs_with(third))
