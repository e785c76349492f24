"""One comparison followed from day to day: from each day's estimate to the figures that hold despite daily looks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Estimate, Floats
from spillover_assets.inference.sequential import Spending, Threshold, whatever_came_before

FIXED, ALWAYS_VALID, PLANNED_END = "", "always_valid_", "planned_end_"
"""The three tests, as the names of their columns begin."""

_BOUNDS = ("ci_low", "ci_high", "relative_ci_low", "relative_ci_high")
NO_FIGURES: dict[str, float | None] = {
    test + name: None for test in (ALWAYS_VALID, PLANNED_END) for name in ("p_value", *_BOUNDS)
}


@dataclass(frozen=True)
class Look:
    """One day's estimate, reduced to what the next day needs in order to find its correlation with it."""

    correlation: float
    """The correlation with the look before, or 0 for the first look."""
    buckets: NDArray[np.int64]
    errors: Floats
    """Each bucket's contribution to the effect's error, scaled to a length of 1."""


class Looks:
    """The looks at one arm against control, on one metric and by one method.

    To go on from stored looks, give the day and correlation of each as `earlier`, and the whole of the `last`.
    """

    def __init__(self, earlier: Iterable[tuple[int, float]] = (), last: Look | None = None) -> None:
        self._spending, self.last = Spending(), last
        for day, correlation in earlier:
            self._spending.look(day, correlation)

    def add(
        self, day: int, buckets: NDArray[np.int64], estimate: Estimate, alpha: float, planned_end: bool = False
    ) -> dict[str, float | None]:
        """The sequential figures of the experiment's day number `day`, by column.

        `estimate` must have figures. `buckets` has a number for each of its buckets, which is the same on every day.
        """
        errors, correlation = estimate.errors / np.sqrt(np.square(estimate.errors).sum()), 0.0
        if self.last:  # a ramp adds buckets
            _, now, before = np.intersect1d(buckets, self.last.buckets, assume_unique=True, return_indices=True)
            correlation = float((errors[now] * self.last.errors[before]).sum())
        self.last = Look(correlation, buckets, errors)
        self._spending.look(day, correlation)
        figures = NO_FIGURES | _figures(ALWAYS_VALID, self._spending.daily(), estimate, alpha)
        return figures | _figures(PLANNED_END, self._spending.last(), estimate, alpha) if planned_end else figures


def alone(day: int, estimate: Estimate, alpha: float) -> dict[str, float | None]:
    """Returns always-valid figures for a comparison's day number `day` that are wider than those of `Looks`."""
    return NO_FIGURES | (_figures(ALWAYS_VALID, whatever_came_before(day), estimate, alpha) if estimate.fit else {})


def _figures(test: str, threshold: Threshold, estimate: Estimate, alpha: float) -> dict[str, float | None]:
    assert estimate.p_value is not None
    strict = estimate.at_level(threshold.level(alpha))
    bounds = {test + name: getattr(strict, name) for name in _BOUNDS}
    return {f"{test}p_value": threshold.p_value(estimate.p_value), **bounds}
