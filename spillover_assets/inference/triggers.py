"""Whether the arms reach a feature at the same rate, and what an effect on those who reach it means for everyone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import NO_VARIANCE, Estimate, Fit, Floats, compare, linearise
from spillover_assets.inference.methods import Sums

TRIGGER_RATES_DIFFER = "trigger_rates_differ"
ALARM_LEVEL = 0.0005
"""For all of a day's comparisons together. Days are alike, so weeks of looks stay under 1% of false alarms."""
BUCKETS_PER_COVARIATE = 10


class RateGap(NamedTuple):
    difference: float | None = None
    """The treated arm's share of users who triggered, less control's."""
    p_value: float | None = None


def compare_rates(triggered: Floats, users: Floats, treated: NDArray[np.bool_], history: Floats) -> RateGap:
    """Compares the arms' shares of users who triggered, adjusted for activity before the start.

    Each array has a row for each bucket. `history` has a column for each covariate, the most useful first.
    """
    columns = history[:, : len(users) // BUCKETS_PER_COVARIATE]
    found = compare(triggered, users, treated, linearise(columns, users) if columns.size else None)
    if found.status == NO_VARIANCE and found.treatment_mean is not None and found.control_mean is not None:
        # All of one arm may have triggered, and none of the other. Two of all the ways to deal the buckets do that.
        difference = found.treatment_mean - found.control_mean
        return RateGap(difference, min(1.0, 2.0 ** (2 - len(users))) if difference else 1.0)
    return RateGap(found.effect, found.p_value)


def excess_per_user(triggered: Sums, level: float) -> Sums:
    """A ratio's sums as those of a mean: each user's numerator, less `level` times their denominator.

    Its effect is what moves the ratio among everyone, whose `level` that is. The triggered users' own ratio is not:
    if it is the higher one, a feature that doubles both of their sums leaves it alone, and yet lifts everyone's.
    """
    excess = replace(
        triggered, numerator=triggered.numerator - level * triggered.denominator, denominator=triggered.users
    )
    if triggered.history is None or triggered.history_denominator is None:
        return excess
    history = triggered.history - level * triggered.history_denominator
    return replace(excess, history=history, history_denominator=triggered.users)


def diluted(effect: Estimate, weight: float, everyone: Estimate, places: NDArray[np.intp], alpha: float) -> Estimate:
    """An effect on the users who triggered, spread over everyone: `weight` times as large, over everyone's level.

    `places` gives each of the effect's buckets its position among those of `everyone`, so that the interval of the
    relative effect allows for the errors that the two share.
    """
    assert effect.fit and everyone.fit and effect.effect is not None
    errors, level = np.zeros_like(everyone.errors), everyone.fit.levels[0]
    errors[places] = weight * effect.errors
    levels = np.array([level, level + weight * effect.effect])
    return replace(
        effect, fit=Fit(levels, errors, everyone.fit.control_errors, effect.fit.degrees_of_freedom)
    ).at_level(alpha)
