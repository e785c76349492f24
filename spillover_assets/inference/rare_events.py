"""The variance of an arm that has too few events to show its own.

An arm that expects two events often has none, and so no variance, and the t-test then takes its rate for certain.
"""

import numpy as np
from numpy.typing import NDArray

# An arm has few events if at least a third of its buckets have none, and fewer than 20 have any.
LEAST_EMPTY = 1 / 3
ENOUGH_WITH_EVENTS = 20
_Z = 1.96
_ROUNDING = 1e-9


def score_bound(events: float) -> float:
    """The upper end of the 95% score interval for a Poisson count: 3.84 for no events."""
    return float(events + _Z**2 / 2 + _Z * np.sqrt(events + _Z**2 / 4))


def allow_for_few_events(
    residuals: NDArray[np.float64],
    numerator: NDArray[np.float64],
    denominator: NDArray[np.float64],
    arms: NDArray[np.float64],
) -> NDArray[np.float64] | None:
    """The buckets' residuals, scaled to the variance of a score test. None unless an arm needs that.

    The arm with the lower rate gets the variance that it would have at the pooled rate, or at its own rate's upper
    bound if that is less, so a large effect stays plain. The effect's variance never falls. An event is any departure
    from the lowest or highest value of a bucket, so the users who miss a rate of nearly 100% are events too.
    """
    sizes = np.abs(denominator)
    ratios, totals = numerator[sizes > 0] / denominator[sizes > 0], sizes @ arms
    for usual, direction in (ratios.min(), -1), (ratios.max(), 1):
        events = np.abs(numerator - usual * denominator)
        events[events <= _ROUNDING * np.abs(numerator)] = 0
        counts, squares = events @ arms, residuals**2 @ arms
        low = int(np.argmin(counts / totals))
        inside = arms[:, low] > 0
        empty, filled = np.count_nonzero(inside & (sizes > 0) & (events == 0)), np.count_nonzero(events[inside])
        if empty < max(2, LEAST_EMPTY * (empty + filled)) or filled >= ENOUGH_WITH_EVENTS:
            continue
        share = totals[low] / totals.sum()
        missing, shortfall = share * counts.sum() - counts[low], share * squares.sum() - squares[low]
        if missing <= _ROUNDING * counts.sum() or shortfall <= _ROUNDING * squares.sum():
            continue
        event_size = squares.sum() / counts.sum()
        added = shortfall * min(1, (event_size * score_bound(counts[low] / event_size) - counts[low]) / missing)
        taken = added * min(1, (totals[1 - low] / totals[low]) ** 2)
        signs = np.where(np.abs(residuals) > _ROUNDING * np.sqrt(squares.sum()), np.sign(residuals), direction)
        raised = signs * np.sqrt(residuals**2 + added * sizes / totals[low])
        return np.where(inside, raised, residuals * np.sqrt(1 - taken / squares[1 - low]))
    return None
