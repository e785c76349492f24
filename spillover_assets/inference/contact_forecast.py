"""Predicts the contact between two users from their earlier events.

    contact = Σ over behaviors of weight × (Σ over the pair's events of 2^(−age / half-life))^EXPONENT

The half-life and the weights maximise a Poisson likelihood of the contact that followed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]

EXPONENT = 0.6
"""Ten times the events count four times as much, here and in the contact to predict, or busy pairs would decide all."""
LEAST_RETURNING_PAIRS = 30
"""With fewer pairs that were in contact again, nothing is learnt."""

_HALF_LIVES = 2.0 ** np.arange(-4, 3.5, 0.5)  # as shares of the days observed
_LONGEST_HORIZON = 28
_LEAST_WORTH = 1e-12  # of the greatest, so that no expected contact rounds to zero
_PRIOR_PAIRS = 10
_ITERATIONS = 30


@dataclass(frozen=True)
class History:
    """Some pairs' events, with a row for each pair, behavior and day. Pairs and behaviors are numbered from 0."""

    pair: Integers
    behavior: Integers
    age: Integers
    """0 is the last day."""
    events: Integers


@dataclass(frozen=True)
class Forecast:
    """The parameters of the formula above."""

    half_life: float
    """In days."""
    weights: tuple[float, ...]
    pairs: int
    """How many pairs it was learnt from. With 0, the weights are the behaviors' worth."""


def fit_forecast(history: History, days: int, worth: Floats) -> Forecast:
    """Learns to predict the later half of the history's `days`, or their last four weeks, from the days before.

    The contact to predict is the sum of the `worth` of each event's behavior, to the power of `EXPONENT`.
    """
    horizon = min(days // 2, _LONGEST_HORIZON)
    earlier = history.age >= horizon
    pairs, row = np.unique(history.pair[earlier], return_inverse=True)
    if np.isin(pairs, history.pair[~earlier]).sum() < LEAST_RETURNING_PAIRS:
        return Forecast(max(days / 4, 1.0), tuple(map(float, worth)), pairs=0)
    relative = np.maximum(worth / worth.max(), _LEAST_WORTH)
    contact = np.bincount(history.pair, ~earlier * history.events * relative[history.behavior])[pairs] ** EXPONENT
    place, age, events = (row, history.behavior[earlier]), history.age[earlier] - horizon, history.events[earlier]
    fits = []
    for half_life in _HALF_LIVES * (days - horizon):
        decayed = sparse.csr_array((events * 0.5 ** (age / half_life), place), shape=(len(pairs), len(worth)))
        fits.append((*_poisson_weights(decayed.power(EXPONENT), contact, relative), half_life))
    _, weights, half_life = max(fits, key=lambda fit: fit[0])
    return Forecast(_rounded(half_life), tuple(map(_rounded, weights * worth.max() ** EXPONENT)), len(pairs))


def _poisson_weights(strengths: sparse.csr_array, contact: Floats, worth: Floats) -> tuple[float, Floats]:
    """Fits the weights by EM, and returns the log-likelihood too. A gamma prior pulls a rare behavior to its worth."""
    totals = strengths.sum(axis=0)
    rate = contact.sum() / totals.sum()
    weights, prior_strength = np.full(len(worth), rate), _PRIOR_PAIRS * contact[contact > 0].mean() / rate
    for _ in range(_ITERATIONS):
        explained = weights * (strengths.T @ (contact / (strengths @ weights)))
        weights = (explained + prior_strength * rate * worth) / (totals + prior_strength)
    expected = strengths @ weights
    return float((contact * np.log(expected) - expected).sum()), weights


def _rounded(value: float) -> float:
    """Rounds to three digits, so that differences in a processor's last bits do not reach the graph."""
    return float(f"{value:.3g}")
