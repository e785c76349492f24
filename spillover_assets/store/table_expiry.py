"""Whether rows that left a table have expired or were deleted. A table's files mean nothing, so only its hours count.

docs/start/life.md has the rules, each with an example. Nothing here reads a file or a table.
"""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from itertools import groupby
from operator import attrgetter
from typing import Self

from spillover_assets.store.expiry import EXPIRED, Change, Piece, Ruling
from spillover_assets.store.old_end import FEW, Hour, Timeline

Cell = tuple[Hour, str]
"""An hour and a behavior."""
Unstored = Callable[[Collection[str], Collection[Hour]], Iterable[tuple[Cell, int, int]]]
"""For some files and hours: the count and the digest of each cell's rows that the warehouse does not have."""

_REFILLED_SHARE = 0.5


@dataclass(frozen=True)
class _Tally:
    rows: Counter[Cell]
    digests: Counter[Cell]

    @classmethod
    def of(cls, pieces: Iterable[Piece], whole_days: Collection[date]) -> Self:
        tally = cls(Counter(), Counter())
        for piece in pieces:
            is_whole = piece.day in whole_days or not piece.by_hour
            hours = {0: (piece.rows, piece.digest)} if is_whole else json.loads(piece.by_hour or "")
            for hour, (rows, digest) in hours.items():
                tally.rows[cell := ((piece.day, int(hour)), piece.behavior)] += rows
                tally.digests[cell] += int(digest)
        return tally


def judge_table(change: Change, name: str, unstored: Unstored, settled: date = date.min) -> Ruling:
    """What a table lost at its old end has expired, or at that of one behavior. From there on, it is the truth.

    The days before `settled` are not open to correction, so whatever they lost has expired.
    """
    was = change.before + change.untouched
    whole_days = {each.day for each in was + change.expired if not each.by_hour}
    before, fresh = _Tally.of(change.before, whole_days), _Tally.of(change.fresh, whole_days)
    kept = list(_not_restored(change.expired, before, fresh, whole_days))
    if not before.rows - fresh.rows:
        return Ruling(kept)
    had = _Tally.of(was, whole_days).rows
    starts_later = _start(change.fresh + change.untouched) > _start(was)
    if _is_rewritten(had, before.rows, fresh.rows):
        starts_later, whole_days = False, {each.day for each in was + change.fresh + change.expired}
        before, fresh = _Tally.of(change.before, whole_days), _Tally.of(change.fresh, whole_days)
        had = _Tally.of(was, whole_days).rows
    lost, earlier = before.rows - fresh.rows, _Tally.of(kept, whole_days).rows
    if not lost:
        return Ruling(kept)
    end = Timeline(*map(_by_hour, (had, lost, earlier))).last_expired(starts_later)
    ends = dict(_ends_of_behaviors(had, lost, earlier))

    def has_expired(cell: Cell) -> bool:
        is_old = any(each and cell[0] <= each for each in (end, ends.get(cell[1])))
        if cell in lost:
            return is_old or cell[0][0] < settled
        return is_old and cell not in earlier and before.digests[cell] != fresh.digests[cell]

    expired = list(filter(has_expired, before.rows))
    if mixed := {hour for hour, behavior in expired if fresh.rows[hour, behavior]}:
        days = {day for day, _ in mixed}
        for cell, rows, digest in unstored({each.file for each in change.fresh if each.day in days}, mixed):
            fresh.rows[cell] -= rows
            fresh.digests[cell] -= digest
    expired = [cell for cell in expired if before.rows[cell] > fresh.rows[cell]]
    pieces = [replace(each, file=name) for each in _pieces(change, expired, before, fresh)]
    return Ruling(kept + pieces, {name: (EXPIRED, pieces)} if pieces else {})


def _ends_of_behaviors(had: Counter[Cell], lost: Counter[Cell], earlier: Counter[Cell]) -> Iterator[tuple[str, Hour]]:
    """A behavior may have its own retention. One that left the newest hours too was deleted or renamed."""
    for behavior in {behavior for _, behavior in lost}:
        own = Timeline(*(_by_hour(cells, behavior) for cells in (had, lost, earlier)))
        end = own.last_expired(starts_later=False, is_whole_table=False)
        if end and own.share_lost([hour for hour in own.had if hour > end]) < 1 - FEW and end < max(own.had):
            yield behavior, end


def _by_hour(cells: Counter[Cell], only: str | None = None) -> Counter[Hour]:
    rows = Counter[Hour]()
    for (hour, behavior), count in cells.items():
        if only in (None, behavior):
            rows[hour] += count
    return rows


def _start(pieces: list[Piece]) -> float:
    return min((each.first_time for each in pieces if each.first_time is not None), default=float("inf"))


def _is_rewritten(had: Counter[Cell], before: Counter[Cell], fresh: Counter[Cell]) -> bool:
    """Whether the newer days both lost and gained many rows, so that hours cannot be compared."""
    days = sorted({day for (day, _), _ in had})
    newer = set(days[(len(days) - 1) // 2 : -1])
    rows, lost, gained = (
        sum(count for ((day, _), _), count in cells.items() if day in newer)
        for cells in (had, before - fresh, fresh - before)
    )
    return min(lost, gained) > FEW * rows


def _not_restored(expired: list[Piece], before: _Tally, fresh: _Tally, whole_days: Collection[date]) -> Iterator[Piece]:
    """Expired rows are the table's own again once just those are back. Other rows in their hours are late ones."""
    gained = fresh.rows - before.rows
    days, key = {day for (day, _), _ in gained}, attrgetter("day", "behavior")
    for (day, _), group in groupby(sorted(expired, key=key), key):
        if day not in days:
            yield from group
            continue
        gone = _Tally.of(pieces := list(group), whole_days)
        if sum(fresh.digests[cell] - before.digests[cell] for cell in gone.rows) != gone.digests.total():
            is_refilled = (gone.rows & gained).total() > max(2, _REFILLED_SHARE * gone.rows.total())
            yield from (replace(each, refilled=True) for each in pieces) if is_refilled else pieces


def _pieces(change: Change, expired: list[Cell], before: _Tally, fresh: _Tally) -> Iterator[Piece]:
    """What these cells lost, for each day and behavior."""
    was, now = _totals(change.before), _totals(change.fresh)
    for key, group in groupby(sorted(expired, key=_day_and_behavior), _day_and_behavior):
        hours = {
            cell[0][1]: (before.rows[cell] - fresh.rows[cell], before.digests[cell] - fresh.digests[cell])
            for cell in sorted(group)
        }
        lost = was[key].less(now[key]) if key in now else was[key]
        rows, digest = map(sum, zip(*hours.values(), strict=True))
        counts = {name: min(max(getattr(lost, name), 0), rows) for name in ("with_target", "with_value")}
        clock = {"hours": sum({1 << hour % 24 for hour in hours}), "by_hour": json.dumps(hours)}
        yield replace(lost, rows=rows, digest=digest, **counts | ({"by_hour": None} if 0 in hours else clock))


def _day_and_behavior(cell: Cell) -> tuple[date, str]:
    return cell[0][0], cell[1]


def _totals(pieces: list[Piece]) -> dict[tuple[date, str], Piece]:
    key = attrgetter("day", "behavior")
    return {each: reduce(Piece.plus, group) for each, group in groupby(sorted(pieces, key=key), key)}
