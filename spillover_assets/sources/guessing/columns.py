"""Guesses which column of a log is which, from the columns' names and a sample of their rows."""

import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

import pyarrow as pa

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.detect import open_records
from spillover_assets.sources.formats.records import Records
from spillover_assets.sources.guessing.candidates import Candidate, candidates, is_frame_index, is_row_number
from spillover_assets.sources.log import hive_partitions
from spillover_assets.sources.vocabulary import NAMES, WHOLE_NAME

_FEW_BEHAVIORS = 20
_DECADE = 10 * 365 * 86_400


def guess_columns(file: Path, settings: FileFormat, given: Mapping[str, str | int], label: str) -> dict[str, str | int]:
    """The column for each role that the file seems to have, with those `given` taken as they are."""
    records = open_records(file, settings, list(given.values()), label)
    partitions = {name: Candidate(name, pa.array([text or ""])) for name, text in hive_partitions(file).items()}
    columns = _sample(records) + [column for name, column in partitions.items() if records.find(name) is None]
    chosen = {role: partitions.get(str(column)) or columns[records.position(column)] for role, column in given.items()}
    labels = [columns[index] for index in range(len(records.names)) if is_frame_index(records, index)]
    columns = [column for column in columns if column not in labels]
    is_numbered = is_row_number(columns) and not _timeliness(columns[0]) and not columns[0].likeness("event_id")
    choosers = {
        "time": _time,
        "event_id": _event_id,
        "source": _source,
        "target": _target,
        "behavior": _behavior,
        "value": _value,
    }
    for role, choose in choosers.items():
        free = [column for column in columns[is_numbered:] if column not in chosen.values()]
        if role not in chosen and (found := choose(free, chosen)):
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
    positions = range(len(records.names))
    batch = next(records.batches(positions), None) if records.names else None
    if batch is None:
        raise SpilloverError(f"{records.label}: the file has no rows to guess from.")
    if not batch.faults.null_count:
        records.refuse_faults(batch)
    return candidates(records, positions, batch)


def _best_named(columns: list[Candidate], role: str, above: float = 0) -> Candidate | None:
    best = max(columns, key=lambda column: column.likeness(role), default=None)
    return best if best and best.likeness(role) > above else None


def _time(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    users = _numbered_users(columns)
    best = max((one for one in columns if one.likeness("time") or one not in users), key=_timeliness, default=None)
    return best if best and _timeliness(best) > 0 else _leading_clock(columns)


def _numbered_users(columns: list[Candidate]) -> tuple[Candidate, ...]:
    """The two adjacent numeric columns that share values, and so hold users, even if their ids resemble Unix times."""
    pairs = [(one, other) for one, other in pairwise(columns) if one.numbers and one.pairs_with(other, 0.3)]
    return pairs[0] if len(pairs) == 1 else ()


def _leading_clock(columns: list[Candidate]) -> Candidate | None:
    """The first column, if the rows are "seconds user user". A sorted edge list rises too, but its ids recur."""
    if len(columns) < 3 or isinstance(columns[0].key, str) or not columns[0].is_rising:
        return None
    clock, source, target = columns[:3]
    return clock if source.overlap(target) > 2 * clock.overlap(source) and len(set(target.cells)) > 5 else None


def _timeliness(column: Candidate) -> float:
    if column.holds_dates:
        return 5 + column.likeness("time") + column.mostly(r".*\d:\d\d.*") * 2
    numbers = sorted(filter(None, column.numbers))  # 0 often stands for an unknown time
    if not numbers:
        return 0
    is_unix, is_rising, spans_days = column.is_unix, column.is_rising, numbers[-1] > 86_400
    if column.likeness("time") > (0 if is_unix or spans_days else WHOLE_NAME):
        return 1 + column.likeness("time") + is_unix * 2 + spans_days * 2
    if isinstance(column.key, str):
        return is_unix * (0.5 + is_rising / 4) * (max(column.likeness(role) for role in NAMES) == 0)
    # With no header, the usual order is two ids, perhaps a weight, and the time.
    is_late = column.key > 2
    if is_unix:
        is_scattered = _DECADE < numbers[len(numbers) * 3 // 4] - numbers[len(numbers) // 4] < numbers[-1] < 1e10
        return 4 + is_late + is_rising / 2 - is_scattered * 2 + column.key / 100
    return (is_late and (is_rising or spans_days)) * (1 + column.key / 100)


def _event_id(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    """The column of event ids. Its values must mostly differ, or most of the log would be dropped as duplicates."""
    return _best_named([column for column in columns if column.is_varied], "event_id", WHOLE_NAME)


def _could_be_users(columns: list[Candidate]) -> list[Candidate]:
    return [
        column
        for column in columns
        if column.cells
        and not column.holds_dates
        and not column.is_measure
        and max(column.likeness(role) for role in ("behavior", "value", "event_id")) <= WHOLE_NAME
    ]


def _source(columns: list[Candidate], _: Mapping[str, Candidate]) -> Candidate | None:
    users = [column for column in _could_be_users(columns) if column.likeness("target") <= column.likeness("source")]
    # In product analytics, "source" is as often "web" or "ios" as it is the sender.
    varied = [column for column in users if not column.is_category] or users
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
        return named or next(iter([column for column in users if not column.is_category] + sharing), None)
    # Small numbers overlap by chance, so beside a plain user_id only a name will do.
    is_lone_user = chosen["source"].numbers and re.fullmatch(r"(?i)user.?(id)?", str(chosen["source"].key))
    return named or (None if is_lone_user else next((one for one in sharing if str(one.key).lower() != "id"), None))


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
