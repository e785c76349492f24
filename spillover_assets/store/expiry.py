"""Whether rows that left a source's files have expired, were replaced by other files, or were removed as a correction.

docs/start/life.md has the rules, each with an example. Nothing here reads a file or a table.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import reduce
from operator import or_
from statistics import median

EXPIRED, CORRECTION, REPLACED, NEVER_LOADED = "expired", "correction", "replaced", "never_loaded"

_ADDITIVE = ("rows", "with_target", "with_value", "digest", "property_digest")
_REPLACING_SHARE = 0.5
"""New files take the place of those that vanished with them, on a day of which they hold this share of the rows."""
_HELD_SHARE = 0.25
_STRAY_SHARE = 0.1
_LATE_SECONDS = 12 * 3600
"""Retention goes by a file's age, so a file that was delivered or corrected late outlives those of the next days."""


@dataclass(frozen=True)
class Piece:
    """The rows of one behavior that one file has for one day, as in `bookkeeping.file_days`."""

    file: str
    day: date
    behavior: str
    rows: int
    with_target: int
    with_value: int
    largest_value: float | None
    hours: int
    digest: int
    read_differently: bool = False
    property_digest: int = 0
    profiles: str | None = None
    first_time: int | None = None
    by_hour: str | None = None
    """For a part of a table, JSON with the rows and the digest of each hour."""
    refilled: bool = False
    """Whether these rows have expired, and the table then got many others for their hours."""

    @property
    def content(self) -> tuple[date, str, int, int]:
        return self.day, self.behavior, self.rows, self.digest

    def less(self, other: "Piece") -> "Piece":
        return replace(self, **{name: getattr(self, name) - getattr(other, name) for name in _ADDITIVE})

    def plus(self, other: "Piece") -> "Piece":
        sums = {name: getattr(self, name) + getattr(other, name) for name in _ADDITIVE}
        largest = max(self.largest_value, other.largest_value, key=lambda value: -1 if value is None else value)
        first = min(self.first_time, other.first_time, key=lambda time: float("inf") if time is None else time)
        return replace(self, **sums, hours=self.hours | other.hours, largest_value=largest, first_time=first)


@dataclass(frozen=True)
class Change:
    """What a survey found of one source."""

    before: list[Piece]
    """What the files that have changed or vanished used to hold."""
    fresh: list[Piece]
    """What the files that are new or changed hold."""
    untouched: list[Piece]
    expired: list[Piece]
    """What earlier surveys took for expired."""
    present: Collection[str]
    """The names of the source's files now."""
    written: Mapping[str, float]
    """When each of the files, present or not, was last written, in seconds."""


@dataclass
class Ruling:
    expired: list[Piece]
    """All that is expired now, from this survey and earlier ones."""
    files: dict[str, tuple[str, list[Piece]]] = field(default_factory=dict)
    """For each file that vanished or lost its oldest days: what that was taken for, and the rows concerned."""


def judge(change: Change) -> Ruling:
    before, expired, fresh = _without_moved(change)
    old, new = _by_file(change.before), _by_file(change.fresh)
    ruling = Ruling(_not_restored(expired, old, new))
    ruling.files = {file: (REPLACED, pieces) for file, pieces in old.items() if file not in change.present}
    came, went = _rows_by_day(fresh), _rows_by_day(before)
    replaced = {day for day, rows in went.items() if came[day] >= _REPLACING_SHARE * rows}
    held = _held_days(change)
    for file, pieces in _by_file(before).items():
        lost = [piece for piece in pieces if piece.day not in replaced]
        if file in change.present:
            rolling = any(piece.file == file for piece in expired)
            lost = _rolled_off(lost, old[file], new.get(file, []), rolling)
        if not lost:
            continue
        middle, written = _middle_day(lost), change.written[file]
        older_stay = any(day < middle and oldest < written + _LATE_SECONDS for day, oldest in held.items())
        if not older_stay and not _is_level_with(lost, change.untouched + change.fresh):
            ruling.expired += lost
            ruling.files[file] = EXPIRED, lost
        elif file not in change.present:
            ruling.files[file] = CORRECTION, lost
    return ruling


def _by_file(pieces: Iterable[Piece]) -> dict[str, list[Piece]]:
    files = defaultdict(list)
    for piece in pieces:
        files[piece.file].append(piece)
    return dict(files)


def _rows_by_day(pieces: Iterable[Piece]) -> Counter[date]:
    rows = Counter[date]()
    for piece in pieces:
        rows[piece.day] += piece.rows
    return rows


def _digest_by_day(pieces: Iterable[Piece]) -> Counter[date]:
    digests = Counter[date]()
    for piece in pieces:
        digests[piece.day] += piece.digest
    return digests


def _without_moved(change: Change) -> tuple[list[Piece], list[Piece], list[Piece]]:
    """`before`, `expired` and `fresh`, less the rows that only moved between files, as by renaming or compacting."""
    came = Counter(piece.content for piece in change.fresh)
    moved = came & Counter(piece.content for piece in change.before + change.expired)

    def rest(pieces: list[Piece], matches: Counter[tuple[date, str, int, int]]) -> list[Piece]:
        left = []
        for piece in pieces:
            matches[piece.content] -= 1
            if matches[piece.content] < 0:
                left.append(piece)
        return left

    fresh = rest(change.fresh, moved.copy())
    before, expired = rest(change.before, moved), rest(change.expired, moved)
    now, earlier = _digest_by_day(fresh), _digest_by_day(before + expired)
    whole = {day for day in now if now[day] == earlier[day]}
    before, expired, fresh = ([each for each in some if each.day not in whole] for some in (before, expired, fresh))
    return before, expired, fresh


def _not_restored(expired: list[Piece], old: dict[str, list[Piece]], new: dict[str, list[Piece]]) -> list[Piece]:
    """A file that comes back under its name is the truth again, for the days that it holds."""
    kept = []
    for file, pieces in _by_file(expired).items():
        rows, gained = _rows_by_day(pieces), _rows_by_day(new.get(file, [])) - _rows_by_day(old.get(file, []))
        least = _REPLACING_SHARE if file in old else 0
        kept += [piece for piece in pieces if gained[piece.day] <= least * rows[piece.day]]
    return kept


def _rolled_off(lost: list[Piece], old: list[Piece], new: list[Piece], rolling: bool) -> list[Piece]:
    """The rows that a rewritten file dropped from its old end, as an export of the last 30 days does.

    There are none if the file was emptied, or if every day that it still holds was changed: that is a correction.
    """
    was, now = _digest_by_day(old), _digest_by_day(new)
    shared = was.keys() & now.keys()
    if not new or (shared and all(was[day] != now[day] for day in shared)):
        return []
    first = min(now)
    dropped = [piece for piece in lost if piece.day < first]
    if dropped or rolling:  # the cut may fall inside a day
        left = {piece.behavior: piece for piece in new if piece.day == first}
        cut = (each.less(left[each.behavior]) if each.behavior in left else each for each in old if each.day == first)
        dropped += [piece for piece in cut if piece.rows > 0]
    return dropped


def _held_days(change: Change) -> dict[date, float]:
    """The days that the source's files still hold, each with the time when the oldest of its files was written.

    A few stray rows do not hold a day, since a new file often has some with old times.
    """
    present = change.untouched + change.fresh
    rows, gone = _rows_by_day(present), _rows_by_day(change.expired + change.before)
    strays = _STRAY_SHARE * median((rows | gone).values() or [0])
    held: dict[date, float] = {}
    for piece in present:
        if rows[piece.day] > max(_HELD_SHARE * (rows[piece.day] + gone[piece.day]), strays):
            held[piece.day] = min(held.get(piece.day, float("inf")), change.written[piece.file])
    return held


def _is_level_with(lost: list[Piece], present: list[Piece]) -> bool:
    """Whether the remaining rows are on the whole no newer, as when one of two exports of the same days is removed."""
    middle = _middle_day(lost)
    theirs, others = (reduce(or_, (each.hours for each in some if each.day == middle), 0) for some in (lost, present))
    return theirs & others == theirs and _middle_day(present) <= middle


def _middle_day(pieces: list[Piece]) -> date:
    """The day of the median row."""
    rows, seen = _rows_by_day(pieces), 0
    return next(day for day in sorted(rows) if (seen := seen + 2 * rows[day]) >= rows.total())
