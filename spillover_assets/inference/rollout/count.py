"""A metric that adds up events between users, and so has a twin at their other end."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import ENDS, Events

LEAST_BETWEEN_USERS = 0.9
"""The share of a metric that events between users must make up, for it to count as their sum."""
SAME_LEVEL = 1.05
"""The two ends are taken to have one level, if their own are within this factor."""
_TREATED_DISCOUNT = 50
"""In an end's usual level, this many events between treated users count as one between untreated users."""


@dataclass(frozen=True)
class End:
    """Each person's events at one end, scaled so that together they make up their value of the metric."""

    total: Floats
    across: Floats
    """The part that is with users of other units."""
    treated: Floats
    """The part of that which is with users of the treatment arm."""
    scaling: Floats
    by_unit: csr_array
    """The events before they are scaled, with a column for the unit at their other end."""

    @classmethod
    def of(cls, events: Events, end: int, values: Floats, arm: int) -> Self:
        totals = events.totals[end]
        scaling = np.divide(values, totals, out=np.zeros(len(values)), where=totals > 0)
        across, treated = totals - events.inside[end], events.with_others(end, events.arm == arm)
        return cls(values, across * scaling, treated * scaling, scaling, events.by_end[end])

    def times(self, factors: float | Floats, people: int | None = None, kind: DTypeLike = float) -> "End":
        """Returns the figures of the first `people`, or of all, times one factor or one for each."""
        figures = self.total, self.across, self.treated
        total, across, treated = ((each[:people] * factors).astype(kind, copy=False) for each in figures)
        return End(total, across, treated, self.scaling[:people] * factors, self.by_unit)


@dataclass(frozen=True)
class Count:
    """Says that a metric is the sum of some events at one of their ends."""

    events: Events
    end: int
    """The position of that end in `ENDS`."""
    values: Floats
    """Each member's value of the metric, which may be capped."""
    twin: Floats | None = None
    """Each member's value of the same metric at the other end, if that is a metric too."""
    gain: int = 1
    """1 if more is better, and -1 if less is."""

    def holds(self) -> bool:
        """Whether the metric is made of these events, and not of others, such as those with no target."""
        totals, values = self.events.totals[self.end, : len(self.values)], np.nan_to_num(self.values)
        is_amount = values.min() >= 0 and all(each.data.min(initial=0) >= 0 for each in self.events.by_end)
        return bool(is_amount and np.minimum(totals, values).sum() >= LEAST_BETWEEN_USERS * values.sum())

    def _at(self, end: int) -> Floats:
        """Returns each person's value of the metric at either end: the members', and then any newcomers'.

        If the metric is capped, as many members are capped at the other end.
        """
        values, members, totals = self.values, len(self.values), self.events.totals[end].copy()
        capped = np.count_nonzero(
            (values == np.nanmax(values)) & (values < self.events.totals[self.end, :members] * (1 - 1e-6))
        )
        if 0 < capped < members:
            totals = np.minimum(totals, np.partition(totals[:members], -capped - 1)[-capped - 1])
        given = values if end == self.end else self.twin
        if given is not None and np.array_equal(np.isnan(given), np.isnan(values)):
            totals[:members] = given
        return np.nan_to_num(totals)

    def ends(self, arm: int) -> list[End]:
        """Returns the sending and the receiving end for a comparison of this arm, both on the metric's own scale.

        A cap, or outsiders who only write to the members, can set the two apart. The other end then stands for a lift.
        """
        ends, other = [End.of(self.events, end, self._at(end), arm) for end in range(len(ENDS))], 1 - self.end
        levels = [self._usual_level(each, end, arm) for end, each in enumerate(ends)]
        if min(levels) > 0 and not is_same_level(*levels):
            ends[other] = ends[other].times(levels[self.end] / levels[other])
        return ends

    def _usual_level(self, found: End, end: int, arm: int) -> float:
        """Returns control's total if nobody had the feature, judged by the events between two untreated users.

        Those between two treated users count a little, for a behavior that only the feature makes possible.
        """
        is_control, inside = self.events.arm[:-1] == 0, found.total - found.across
        untreated = self.events.with_others(end, np.append(is_control / is_control.mean(), 1)) * found.scaling
        both_treated = (inside + found.treated) @ (self.events.arm[:-1] == arm)
        return float((inside + untreated) @ is_control + both_treated / _TREATED_DISCOUNT)


def is_same_level(one: float, other: float) -> bool:
    return max(one, other) < SAME_LEVEL * min(one, other)
