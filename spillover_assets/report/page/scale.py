"""The axis of a forest plot. On the page its rows are a table's, so that names wrap and figures can be copied."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median
from typing import Self

from spillover_assets.stages.decision.facts import Interval

_MARGIN = 0.06
_WIDEST = 4
"""An interval is cut off beyond this many times the usual one, so that one rare metric does not flatten the rest."""


@dataclass(frozen=True)
class Scale:
    low: float
    high: float

    @classmethod
    def around(cls, estimates: Iterable[tuple[float | None, Interval | None]]) -> Self:
        """Returns a scale that holds zero, and every estimate that has an interval."""
        drawn = [(point, bounds) for point, bounds in estimates if point is not None and bounds]
        if not drawn:
            return cls(-0.01, 0.01)
        usual = median(high - low for _, (low, high) in drawn)
        reach = max(_WIDEST * usual, *(abs(point) for point, _ in drawn))
        lowest = min(0, *(max(low, point - reach) for point, (low, _) in drawn))
        highest = max(0, *(min(high, point + reach) for point, (_, high) in drawn))
        margin = _MARGIN * (highest - lowest) or 0.01
        return cls(lowest - margin, highest + margin)

    def place(self, value: float) -> float:
        """Returns the value's place on the axis, from 0 at the left edge to 100 at the right."""
        return round(100 * min(max((value - self.low) / (self.high - self.low), 0), 1), 2)

    def ticks(self) -> list[float]:
        from matplotlib.ticker import MaxNLocator

        ticks = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(self.low, self.high)
        return [float(f"{tick:.6g}") for tick in ticks if 3 <= self.place(tick) <= 97]


def tick_label(share: float) -> str:
    return f"{100 * share:+,g}%" if abs(share) > 1e-12 else "0"
