"""Guesses which column of a log is which, from the columns' names and a sample of their rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import pyarrow as pa

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources import spellings
from spillover_assets.sources.formats import open_records
from spillover_assets.sources.ids import as_text
from spillover_assets.sources.log import hive_partitions
from spillover_assets.sources.records import Records
from spillover_assets.sources.vocabulary import NAMES, WHOLE_NAME, likeness

_SAMPLE_ROWS = 2000
_FEW_BEHAVIORS = 20


@dataclass(frozen=True, eq=False)
class Candidate:
    key: str | int  # as the project file would give it
    cells: list[str]  # those that are not empty
    is_varied: bool = False  # whether most of the first rows differ

    def likeness(self, role: str) -> float:
        return likeness(self.key, role) if isinstance(self.key, str) else 0

    def mostly(self, pattern: str) -> bool:
        return sum(bool(re.fullmatch(pattern, cell)) for cell in self.cells) > 0.8 * len(self.cells)

    @cached_property
    def numbers(self) -> list[float]:
        found = [float(cell) for cell in self.cells if re.fullmatch(spellings.NUMBER, cell)]
        return found if len(found) > 0.8 * len(self.cells) else []

    @cached_property
    def is_rising(self) -> bool:
        return len(set(self.numbers)) > 2 and all(before <= after for before, after in pairwise(self.numbers))

    def overlap(self, other: "Candidate") -> float:
        """The share of the two columns' values that both have."""
        ours, theirs = set(self.cells), set(other.cells)
        return len(ours & theirs) / max(1, len(ours | theirs))

    @cached_property
    def holds_dates(self) -> bool:
        first = self.cells[:200]
        return sum(spellings.pattern_of(cell, "") is not None for cell in first) > 0.5 * len(first)


def guess_columns(file: Path, settings: FileFormat, given: Mapping[str, str | int], label: str) -> dict[str, str | int]:
    """The column for each role that the file seems to have, with those `given` taken as they are."""
    records = open_records(file, settings, list(given.values()), label)
    partitions = {name: Candidate(name, [text or ""]) for name, text in hive_partitions(file).items()}
    columns = _sample(records) + [column for name, column in partitions.items() if records.find(name) is None]
    chosen = {role: partitions.get(str(column)) or columns[records.position(column)] for role, column in given.items()}
    choosers = {
        "time": _time,
        "event_id": _event_id,
        "source": _source,
        "target": _target,
        "behavior": _behavior,
        "value": _value,
    }
    for role, choose in choosers.items():
        if role not in chosen and (found := choose([one for one in columns if one not in chosen.values()], chosen)):
            chosen[role] = found
    for role in "time", "source":
        if role not in chosen:
            aside = " For an edge list with no times, use spillover cluster." if role == "time" else ""
            shown = ", ".join(str(column.key) for column in columns[:30])
            raise SpilloverError(
                f"{label}: no column looks like the {role} (the columns are {shown}). Name it with --{role}.{aside}"
            )
    return {role: chosen[role].key for role in NAMES if role in chosen}


def _sample(records: Records) -> list[Candidate]:
    label = records.label
    batch = next(records.batches(range(len(records.names))), None) if records.names else None
    if batch is None:
        raise SpilloverError(f"{label}: the file has no rows to guess from.")
    if not batch.faults.null_count:
        records.refuse_faults(batch)
    columns = []
    for index, (name, column) in enumerate(zip(records.names, batch.columns, strict=True)):
        sound = column.filter(batch.faults.is_null())
        first = _cells(sound[:_SAMPLE_ROWS], label)
        spread = _cells(sound[:: len(sound) // _SAMPLE_ROWS + 1], label)  # a sorted log starts unlike the rest
        is_frame_index = records.has_header and name in ("", "Unnamed: 0", "__index_level_0__")
        key = name if name and records.names.count(name) == 1 else index + 1
        columns.append(Candidate(key, [] if is_frame_index else spread, len(set(first)) * 2 > len(first)))
    return columns


def _cells(column: pa.Array, label: str) -> list[str]:
    return [] if pa.types.is_nested(column.type) else as_text(column, label).drop_null().to_pylist()


def _best_named(columns: list[Candidate], role: str, above: float = 0) -> Candidate | None:
    best = max(columns, key=lambda column: column.likeness(role), default=None)
    return best if best and best.likeness(role) > above else None


def _time(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    best = max(columns, key=_timeliness, default=None)
    return best if best and _timeliness(best) > 0 else _leading_clock(columns)


def _leading_clock(columns: list[Candidate]) -> Candidate | None:
    """Contact logs are "seconds user user". In an edge list that is sorted, the first column holds users too."""
    if len(columns) < 3 or columns[0].key != 1 or not columns[0].is_rising:
        return None
    clock, source, target = columns[:3]
    return clock if source.overlap(target) > 2 * clock.overlap(source) and len(set(target.cells)) > 5 else None


def _timeliness(column: Candidate) -> float:
    if column.holds_dates:
        return 5 + column.likeness("time") + column.mostly(r".*\d:\d\d.*") * 2
    numbers = sorted(filter(None, column.numbers))  # 0 often stands for an unknown time
    if not numbers:
        return 0
    middle = numbers[len(numbers) // 2]
    is_unix = any(3e8 < middle / 1000**power < 4.1e9 for power in range(4))
    is_rising, spans_days = column.is_rising, numbers[-1] > 86_400
    if column.likeness("time") > (0 if is_unix or spans_days else WHOLE_NAME):
        return 1 + column.likeness("time") + is_unix * 2 + spans_days * 2
    if isinstance(column.key, str):
        return is_unix * (0.5 + is_rising / 4) * (max(column.likeness(role) for role in NAMES) == 0)
    # With no header, the usual order is two ids, perhaps a weight, and the time.
    is_late = column.key > 2
    if is_unix:
        return 4 + is_late + is_rising / 2 + column.key / 100
    return (is_late and (is_rising or spans_days)) * (1 + column.key / 100)


def _event_id(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    """A column that repeats much is something else, and would have most of the log dropped as repeats."""
    return _best_named([column for column in columns if column.is_varied], "event_id", WHOLE_NAME)


def _could_be_users(columns: list[Candidate]) -> list[Candidate]:
    return [
        column
        for column in columns
        if column.cells
        and not column.holds_dates
        and not column.mostly(r"(?!\d{1,3},\d{3}$)-?\d+[.,]\d*[1-9]\d*|\d\d?:\d\d.*")
        and max(column.likeness(role) for role in ("behavior", "value", "event_id")) <= WHOLE_NAME
    ]


def _source(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    users = [column for column in _could_be_users(columns) if column.likeness("target") <= column.likeness("source")]
    # In product analytics, "source" is as often "web" or "ios" as it is the sender.
    varied = [column for column in users if not _is_category(column)] or users
    unkeyed = [column for column in varied if str(column.key).lower() != "id"] or varied
    return _best_named(varied, "source") or next(iter(unkeyed), None)


def _target(columns: list[Candidate], chosen: Mapping[str, Candidate]) -> Candidate | None:
    if "source" not in chosen:
        return None
    users = _could_be_users(columns)
    named = _best_named([*users, *(column for column in columns if not column.cells)], "target")
    sources = set(chosen["source"].cells)
    sharing = [column for column in users if sources & set(column.cells)]
    if isinstance(chosen["source"].key, int):
        return named or next(iter([column for column in users if not _is_category(column)] + sharing), None)
    # Small numbers overlap by chance, so beside a plain user_id only a name will do.
    is_lone_user = chosen["source"].numbers and re.fullmatch(r"(?i)user.?(id)?", str(chosen["source"].key))
    return named or (None if is_lone_user else next((one for one in sharing if str(one.key).lower() != "id"), None))


def _is_category(column: Candidate) -> bool:
    kinds = len(set(column.cells))
    return 0 < kinds <= min(5, len(column.cells) / 20) and (not column.mostly(r".*\d.*") or column.mostly("[01]"))


def _behavior(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    kinds = {column: len(set(column.cells)) for column in columns if column.cells and not column.holds_dates}
    few = [column for column, count in kinds.items() if count <= _FEW_BEHAVIORS]
    repeating = [column for column, count in kinds.items() if count * 2 <= len(column.cells)]
    words = [column for column in few if column in repeating and column.mostly(r"(?!(?i:true|false)$)[^\W\d].{0,39}")]
    # Two columns of the same words describe the two users, not the event.
    words = [one for one in words if not any(one.overlap(other) > 0.5 for other in words if other is not one)]
    return (
        _best_named(few + repeating, "behavior", WHOLE_NAME) or _best_named(few, "behavior") or next(iter(words), None)
    )


def _value(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    numeric = [
        column for column in columns if not column.cells or column.mostly(r"[-+]?[\d.,\s$€£]+([eE][-+]?\d+)?|NA")
    ]
    return _best_named(numeric, "value")
