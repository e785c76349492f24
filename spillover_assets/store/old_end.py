"""Finds the hour up to which retention has taken a table's rows, from the counts of each hour."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from itertools import accumulate
from math import sqrt
from statistics import median_low

Hour = tuple[date, int]
"""A day, and an hour of it in hours since 1970. The hour 0 stands for the whole day."""

FEW = 0.1
_BY_CHANCE = 2
"""So many rows may be the oldest by chance, when a user is deleted."""


@dataclass(frozen=True)
class Timeline:
    had: Counter[Hour]
    lost: Counter[Hour]
    earlier: Counter[Hour]
    """The rows that had expired before."""

    def share_lost(self, hours: list[Hour]) -> float:
        return sum(self.lost[hour] for hour in hours) / max(1, sum(self.had[hour] for hour in hours))

    def last_expired(self, starts_later: bool, is_whole_table: bool = True) -> Hour | None:
        """The hour up to which most rows are gone. Some may be pinned, and later ones may have been deleted too.

        One behavior's rows may be few, so they need clearer evidence than those of the whole table.
        """
        gone, ever, live = self.lost + self.earlier, self.had + self.earlier, sorted(self.had)
        most = min(1 - FEW, (1 + self.share_lost(live[-len(live) // 10 :])) / 2)
        leftovers, first_whole = self._old_days(most)
        hours = [hour for hour in sorted(ever) if hour[0] not in leftovers]
        scores = [0.0, *accumulate(gone[hour] - most * ever[hour] for hour in hours if hour[0] <= first_whole)]
        count = scores.index(max(scores))
        later = self.share_lost(hours[(count + len(hours) + 1) // 2 :])
        is_clear = scores[count] > 1 + sqrt(sum(ever[hour] for hour in hours[:count])) / 2
        has_a_day = count == len(hours) or hours[count][0] > hours[0][0]
        if not (is_clear or (is_whole_table and (has_a_day or not later))):
            count = 0
        if count or self.earlier or (is_whole_table and (starts_later or leftovers)):
            count += self._cut_short(hours[count:], later)
        return hours[count - 1] if count else None

    def _old_days(self, most: float) -> tuple[set[date], date]:
        """The days that had only a few pinned rows when they were first read, and the first day that is all but whole.

        Expiry does not pass over a whole day: a gap after one is a correction.
        """
        gone, ever, lost = map(_by_day, (self.lost + self.earlier, self.had + self.earlier, self.lost))
        heaviest, leftovers = max(lost, key=lost.__getitem__), set[date]()
        usual = median_low([ever[day] for day in sorted(ever) if day >= heaviest][:7])
        for day in sorted(day for day in ever if gone[day] <= FEW * ever[day]):
            if ever[day] > (1 - most) * usual + sqrt(usual):
                return leftovers, day
            leftovers.add(day)
        return leftovers, date.max

    def _cut_short(self, hours: list[Hour], later: float) -> int:
        """How many of the next hours lost rows to the same cut, which falls inside an hour or among pinned rows."""
        count, whole = 0, 0
        for number, hour in enumerate(hours, start=1):
            if self.lost[hour] > (max(_BY_CHANCE, 2 * later * self.had[hour]) if later else 0):
                count = number
            elif (whole := whole + self.had[hour]) > _BY_CHANCE:
                break
        return count


def _by_day(rows: Counter[Hour]) -> Counter[date]:
    days = Counter[date]()
    for (day, _), count in rows.items():
        days[day] += count
    return days
