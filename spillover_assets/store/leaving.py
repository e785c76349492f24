"""The rules that say what it means when rows leave a source. docs/start/life.md gives an example of each.

They compare only counts of rows, and their only measure is "most". Nothing here reads a file or a table.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache
from math import inf
from operator import attrgetter
from typing import Any

from spillover_assets.store.pieces import (
    CORRECTION,
    EXPIRED,
    REPLACED,
    Tally,
    digest_of,
    grouped,
    rows_by_day,
    rows_in,
    share_hours,
)

UNDECIDED = "undecided"

_ADDITIVE = ("rows", "with_target", "with_group", "with_value", "digest", "property_digest")
_day, _holder, _behavior = attrgetter("day"), attrgetter("holder"), attrgetter("behavior")


@dataclass(frozen=True)
class Change:
    """What a survey found of one source."""

    went: list[Tally]
    came: list[Tally]
    kept: list[Tally]
    """The pieces that it had before and still has, under any name."""
    expired: list[Tally] = field(default_factory=list)
    """What earlier surveys took for expired."""
    present: Collection[str] = ()
    """The names of the files or tables that it has now."""
    is_edited: bool = False
    """Whether its path or its settings changed."""


def judge(change: Change) -> dict[str, list[Tally]]:
    """Returns the rows that went by what they are taken for: `EXPIRED`, `REPLACED`, `CORRECTION` or `UNDECIDED`."""
    case, ruling = _Case(change), defaultdict[str, list[Tally]](list)
    for holder, went in grouped(change.went, case.holder_now).items():
        for taken_for, some in case.rulings(holder, went):
            ruling[taken_for] += some
    return ruling


def restored(expired: list[Tally], came: list[Tally], known: Collection[str]) -> Iterator[Tally]:
    """Yields the expired rows whose place new ones take: the very same rows, or most of a file under its old name."""
    came_on = grouped(came, _day)
    for day, old in grouped(expired, _day).items():
        if digest_of(old) == digest_of(came_on[day]):
            yield from old
            continue
        for file, its in grouped(old, attrgetter("file")).items():
            back = rows_in(each for each in came_on[day] if each.file == file)
            if file not in known and not its[0].is_of_table and 2 * back >= rows_in(its):
                yield from its


class _Timeline:
    """The rows that a source, or one of its behaviors, had and has on each day."""

    def __init__(self, change: Change, behavior: str | None) -> None:
        self.had, self.has, self.expired = (
            rows_by_day(each for each in some if behavior in (None, each.behavior))
            for some in (change.went + change.kept, change.came + change.kept, change.expired)
        )
        self.ever = self.had + self.expired
        self._days = sorted(self.ever)

    def is_held(self, day: date) -> bool:
        return 2 * self.has[day] >= self.ever[day]

    def day_before(self, day: date) -> date | None:
        return self._days[place - 1] if (place := self._days.index(day)) else None

    def is_first(self, day: date, going: float = inf) -> bool:
        """Returns whether the source holds no day before this one.

        A day with under half the rows of this one does not count, since files often have a few rows with old times.
        Nor do the days before one that has mostly expired, or has lost half as many rows as are now `going`. So a file
        that retention skipped, or a series of files that is kept for less time, is asked about only once.
        """
        for earlier in reversed(self._days[: self._days.index(day)]):
            if self.expired[earlier] > self.had[earlier] or 2 * self.expired[earlier] >= going:
                break
            if self.is_held(earlier) and 2 * self.has[earlier] >= self.ever[day]:
                return False
        return True

    def is_old_end(self, day: date, going: float = inf) -> bool:
        """Returns whether the source holds no day before this one, and still holds a later one."""
        if not self.is_first(day, going):
            return False
        place = self._days.index(day)
        if not self.has[day] or (place and not self.has[self._days[place - 1]]):
            return max(self.has, default=day) > day
        return any(self.is_held(later) for later in self._days[place + 1 :])


class _Case:
    def __init__(self, change: Change) -> None:
        self._change = change
        self._timeline = cache(lambda behavior: _Timeline(change, behavior))
        self._whole = whole = self._timeline(None)
        self._went, self._came, self._kept = (grouped(some, _day) for some in (change.went, change.came, change.kept))
        self._came_to, self._kept_in = grouped(change.came, _holder), grouped(change.kept, _holder)
        self._last_to_shrink = max(whole.had - whole.has, default=date.min)
        self._heirs = dict(self._rolled_on())
        went = grouped(change.went, lambda each: (self.holder_now(each), each.day))
        came = grouped(change.came, attrgetter("holder", "day"))
        self._successors = {key: came[key] if share_hours(some, came[key]) else [] for key, some in went.items()}
        """The rows that each file or table now has in place of those of a day."""
        self._is_newer = cache(self._is_of_newer_day)
        self._replaced = set(filter(self._is_replaced, list(self._went)))

    def holder_now(self, went: Tally) -> str:
        return self._heirs.get(went.holder, went.holder)

    def _rolled_on(self) -> Iterator[tuple[str, str]]:
        """Yields each vanished file with the new one that goes on from it, as when an export has its date in its name.

        That one has rows of the same hours, and most of the source's rows of the next day.
        """
        now = cache(lambda holder: rows_by_day(self._came_to[holder] + self._kept_in[holder]))
        known = {each.holder for each in self._change.went}
        for (holder, day), went in grouped(self._change.went, attrgetter("holder", "day")).items():
            for heir, came in grouped(self._came[day], _holder).items() if holder not in self._change.present else ():
                after = min((each for each in self._whole.has if each > day), default=date.max)
                goes_on = 2 * now(heir)[after] > max(self._whole.has[after], self._whole.had[after])
                if heir not in known and goes_on and share_hours(went, came):
                    yield holder, heir

    def rulings(self, holder: str, went: list[Tally]) -> Iterator[tuple[str, list[Tally]]]:
        """Yields what the rows that left one file or table are taken for."""
        change, now = self._change, rows_in(self._came_to[holder] + self._kept_in[holder])
        is_read_anew = change.is_edited and holder in change.present and not self._kept_in[holder]
        if (holder not in change.present or self._has_rolled_past(holder, went)) and self._is_only_old(went):
            for day, some in grouped(went, _day).items():
                yield REPLACED if digest_of(self._went[day]) == digest_of(self._came[day]) else EXPIRED, some
            return
        replaced, short = list[Tally](), list[Tally]()
        for day, some in grouped(went, _day).items():
            is_whole = day in self._replaced or rows_in(self._successors[holder, day]) >= rows_in(some)
            (replaced if is_whole or (is_read_anew and now == rows_in(went)) else short).extend(some)
        yield REPLACED, replaced
        if short and self._has_left_behind(holder, short) and self._has_expired(short):
            yield EXPIRED, short
            return
        lost, cut = [], Counter[date]()
        for (day, behavior), some in grouped(short, attrgetter("day", "behavior")).items():
            left = [each for each in self._successors[holder, day] if each.behavior == behavior]
            if rows_in(left) >= rows_in(some):
                yield REPLACED, some
            elif not is_read_anew and self._is_cut(holder, day, behavior):
                cut[day] += rows_in(some) - rows_in(left)
                yield EXPIRED, _less(some, left)
            else:
                lost += some
        keeps_most = max(2 * now, rows_in(replaced)) >= rows_in(lost)
        for day, some in grouped(lost, _day).items():
            is_correction = keeps_most and 2 * self._whole.has[day] >= self._whole.had[day] - cut[day]
            yield CORRECTION if is_correction else UNDECIDED, some

    def _has_rolled_past(self, holder: str, went: list[Tally]) -> bool:
        """Returns whether a file of several days now begins within the last of them, and has more rows than it did."""
        days, came = grouped(went, _day), self._came_to[holder]
        goes_on = not self._kept_in[holder] and rows_in(came) > rows_in(days[max(days)])
        return len(days) > 1 and goes_on and _start(came) > _start(days[max(days)])

    def _has_left_behind(self, holder: str, went: list[Tally]) -> bool:
        """Returns whether a file is gone, or has only later rows than these, as when its name passes to a newer log."""
        start = _start(self._came_to[holder] + self._kept_in[holder])
        days = grouped(went, _day).items()
        return holder not in self._change.present or all(
            start > _start(some) and not self._successors[holder, day] for day, some in days
        )

    def _is_replaced(self, day: date) -> bool:
        """Returns whether other files gained at least half as many rows of this day as its files lost.

        The late rows in a file of a newer day do not count.
        """
        came = [each for each in self._came[day] if not self._is_newer(each.holder)]
        by_holder = grouped(self._went[day], self.holder_now).items()
        stayed = sum(min(rows_in(went), rows_in(self._successors[holder, day])) for holder, went in by_holder)
        gained, lost = rows_in(came) - stayed, rows_in(self._went[day]) - stayed
        return 2 * gained >= lost and share_hours(self._went[day], came)

    def _is_of_newer_day(self, holder: str) -> bool:
        """Returns whether a file is new, and mostly of a day that did not lose as many rows."""
        day = _middle_day(came := self._came_to[holder])
        is_new = not self._kept_in[holder] and all(holder != each for each, _ in self._successors)
        return is_new and 2 * rows_in(self._went[day]) < rows_by_day(came)[day]

    def _is_only_old(self, vanished: list[Tally]) -> bool:
        """Returns whether a file has expired, whatever late rows came for its days. A new export has later days too."""
        day = _middle_day(vanished)
        is_exported_again = day in self._replaced and max(self._replaced) > day
        return not is_exported_again and self._has_expired(vanished)

    def _has_expired(self, vanished: list[Tally]) -> bool:
        """Returns whether a vanished file was at the old end, and no smaller file came in place of several days."""
        day, whole = _middle_day(vanished), self._whole
        for new in (self._came_to[holder] for holder in {each.holder for each in self._came[day]}):
            if not whole.is_held(_middle_day(new)) and sum(not whole.is_held(each) for each in rows_by_day(new)) > 1:
                return False
        going, now = rows_by_day(vanished)[day], self._came[day] + self._kept[day]
        is_followed = bool(now) and _start(now) > _start(vanished) and not share_hours(vanished, now)
        return whole.is_old_end(day, going) or (is_followed and whole.is_first(day))

    def _is_cut(self, holder: str, day: date, behavior: str) -> bool:
        """Returns whether retention, of all rows or of this behavior's, took what a file or table lost on a day.

        On a day that keeps most of its rows, a few deleted users look much the same. So it takes two of three signs.
        """
        if not any(each.day > day for each in self._came_to[holder] + self._kept_in[holder]):
            return False
        for only in None, behavior:
            line = self._timeline(only)
            before = line.day_before(day)
            follows_expiry = before is not None and not line.is_held(before)
            signs = follows_expiry, self._begins_later(day, only), day >= self._last_to_shrink
            if line.is_old_end(day) and (not line.is_held(day) or sum(signs) >= 2):
                return True
        return False

    def _begins_later(self, day: date, only: str | None) -> bool:
        """Returns whether the day has lost the first row of a behavior."""
        was, now = (grouped(some + self._kept[day], _behavior) for some in (self._went[day], self._came[day]))
        return any(_start(now[each]) > _start(was[each]) for each in was if only in (None, each))


def _start(some: list[Tally]) -> float:
    return min((each.first_time or inf for each in some), default=inf)


def _middle_day(some: list[Tally]) -> date:
    """Returns the day of the median row, which a few rows with wrong times do not move."""
    rows, seen = rows_by_day(some), 0
    return next(day for day in sorted(rows) if (seen := seen + 2 * rows[day]) >= rows.total())


def _less(went: list[Tally], left: list[Tally]) -> list[Tally]:
    """Returns what went and did not stay. The day's sums are then as before, so nothing is redone for it."""
    if not left:
        return went
    sums: dict[str, Any] = {
        name: sum(getattr(each, name) for each in went) - sum(getattr(each, name) for each in left)
        for name in _ADDITIVE
    }
    none: dict[str, Any] = dict.fromkeys(_ADDITIVE, 0)
    return [replace(went[0], **sums), *(replace(each, **none) for each in went[1:])]
