"""Which days before an experiment stand in for it.

A rehearsal pretends that the experiment ran on the last known days. It clusters the graph of the days before those,
so that every figure comes from events that the clustering did not see.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta


@dataclass(frozen=True)
class Rehearsal:
    """Past days that stand in for the experiment. The graph's window precedes the outcomes, which begin on `start`."""

    graph_start: date
    graph_end: date
    start: date
    days: int

    def last_day(self, days: int) -> date:
        return self.start + timedelta(min(days, self.days) - 1)

    def earlier(self, first: date, window_days: int) -> "Rehearsal | None":
        """The rehearsal one period earlier, or None if the days from `first` on leave it under half a graph window."""
        shift = timedelta(self.days)
        graph_start, graph_end = max(first, self.graph_start - shift), self.graph_end - shift
        if (graph_end - graph_start).days + 1 < window_days / 2:
            return None
        return Rehearsal(graph_start, graph_end, self.start - shift, self.days)


def rehearsals(
    first: date, last: date, window_days: int, snapshot_age: int, own_days: int, durations: Collection[int]
) -> dict[int, Rehearsal]:
    """Each duration's rehearsal, within the known days from `first` to `last`, of which there are at least two.

    The experiment's own duration gets the latest days, with a shortened graph window if need be. Longer durations
    share an earlier rehearsal if it leaves a whole window. `snapshot_age` is the days from a snapshot to the start.
    """
    known = (last - first).days + 1
    spare = known - window_days

    def ending_on_the_last_day(days: int) -> Rehearsal:
        start = last - timedelta(days - 1)
        snapshot = start - timedelta(min(snapshot_age, max(spare - days, 0)))
        return Rehearsal(max(first, snapshot - timedelta(window_days)), snapshot - timedelta(1), start, days)

    own = ending_on_the_last_day(_whole_weeks(own_days, max(spare, known // 2)))
    longest = ending_on_the_last_day(max(own.days, _whole_weeks(max(durations), max(spare, 1))))
    return {days: own if days <= own_days else longest for days in durations}


def _whole_weeks(wanted: int, most: int) -> int:
    """Returns the days wanted if there are that many, or else the most whole weeks, since weekends differ."""
    return wanted if wanted <= most else most // 7 * 7 or most
