"""Error rates for people who look every day: α is spent day by day, after Slud and Wei (1982).

A day's threshold is set so that a null experiment first crosses it with the chance that the day may spend. Successive
estimates are strongly correlated, so most that would cross today have crossed before, and the threshold is much lower
than the day's share of α alone would allow. It depends on that day and earlier ones only.

The z-statistics are taken to be a Markov chain with the estimated correlation from each look to the next. That is exact
for independent daily increments, and errs toward caution when users' differences persist.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

Floats = NDArray[np.float64]

_CELL = 0.05
_EDGES = np.arange(140, -1, -1) * _CELL
"""The edges of the cells in which |z| is tracked, the largest first."""
_NORMAL = np.diff(2 * ndtr(-_EDGES))
_ALPHAS = np.logspace(-4, 0, 17)
"""Thresholds are found for each of these, and interpolated between them: a p-value needs them all."""
_TINY = 1e-300
_STEPS_PER_E = 40


def spent_by(day: int) -> float:
    """The share of α that is spent through an experiment's day `day`. It never reaches 1, so the end can move.

    Three quarters go to the weeks in which most experiments are decided, and little of that to the first days, when
    events are few and their sums skewed. The last quarter lasts for experiments that run for months.

    >>> [round(spent_by(day), 2) for day in (7, 14, 28, 365)]
    [0.1, 0.41, 0.72, 0.95]
    """
    return 0.75 * day**3 / (day**3 + 14**3) + 0.25 * day / (day + 100)


@dataclass(frozen=True)
class Threshold:
    """What one look must show. `level` and `p_value` are each other's inverse, so intervals agree with p-values."""

    log_alphas: Floats
    log_levels: Floats

    def level(self, alpha: float) -> float:
        """The fixed test's p-value below which this look rejects, in a sequential test at `alpha`."""
        return math.exp(np.interp(math.log(alpha), self.log_alphas, self.log_levels))

    def p_value(self, fixed: float) -> float:
        """The smallest α at which a look with this fixed p-value rejects."""
        return max(fixed, math.exp(np.interp(math.log(max(fixed, _TINY)), self.log_levels, self.log_alphas)))


def whatever_came_before(day: int) -> Threshold:
    """Returns the threshold of a look on day `day` that spends only that day's share, which needs no earlier look."""
    share = spent_by(day) - spent_by(day - 1)
    return Threshold(np.log([_TINY / share, 1]), np.log([_TINY, share]))


class Spending:
    """The thresholds of one comparison's looks, which are given in order."""

    def __init__(self) -> None:
        self._spent_before = self._spent = 0.0
        # For each α, the chance that a null experiment reaches this look without a crossing, and is in each cell.
        self._waiting = np.tile(_NORMAL, (len(_ALPHAS), 1))
        self._crossing = np.zeros_like(self._waiting)

    def look(self, day: int, correlation: float) -> None:
        """Moves on to a look with this correlation to the one before. It gets the shares of days that had none."""
        self._waiting = (self._waiting * (1 - self._crossing)) @ _transition(correlation)
        self._spent_before, self._spent = self._spent, spent_by(day)
        self._crossing = _crossing(self._waiting, self._spent - self._spent_before)

    def daily(self) -> Threshold:
        """The threshold of this look, when more may follow."""
        return _threshold(self._crossing, self._spent - self._spent_before)

    def last(self) -> Threshold:
        """The threshold of this look if it was planned as the last, so that it may spend all that is left."""
        left = 1 - self._spent_before
        return _threshold(_crossing(self._waiting, left), left)


def _crossing(waiting: Floats, share: float) -> Floats:
    """The part of each cell that lies beyond the threshold which spends this share of each α."""
    further_out = np.cumsum(waiting, axis=1) - waiting
    return np.clip((share * _ALPHAS[:, None] - further_out) / (waiting + _TINY), 0, 1)


def _threshold(crossing: Floats, share: float) -> Threshold:
    """Returns a look's threshold. Below the smallest α it tends to α × `share`, which holds for any correlation."""
    levels = np.clip(crossing @ _NORMAL, share * _ALPHAS, _ALPHAS)
    return Threshold(np.log([_TINY / share, *_ALPHAS]), np.log([_TINY, *levels]))


def _transition(correlation: float) -> Floats:
    """Returns the matrix that moves |z| to the next look.

    The size of the step is rounded up, which is cautious: to a cell's width at least, and to one of the cached sizes.
    """
    step = max(math.sqrt(max(1 - correlation**2, 0)), _CELL)
    return _transition_by(math.ceil(_STEPS_PER_E * math.log(step)))


@cache  # there are 120 sizes
def _transition_by(log_step: int) -> Floats:
    """The chance that |z| moves from each cell to each, when z' = ρz + step × noise."""
    step, middles = math.exp(log_step / _STEPS_PER_E), _EDGES[1:] + _CELL / 2
    means = math.sqrt(1 - step**2) * middles[:, None]
    density = np.exp(-0.5 * ((middles - means) / step) ** 2) + np.exp(-0.5 * ((middles + means) / step) ** 2)
    return density / density.sum(axis=1, keepdims=True)
