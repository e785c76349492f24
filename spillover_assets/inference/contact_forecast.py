"""Predicts the contact between two users from their earlier events.

    contact = Σ over behaviors of weight × (Σ over the pair's events of 2^(−age / half-life))^EXPONENT

The half-life and the weights maximise a Poisson likelihood of the contact that followed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]

EXPONENT = 0.7
"""Events come in bursts, so ten times the events promise only five times the contact."""
LEAST_RETURNING_PAIRS = 30
"""With fewer pairs that were in contact again, nothing is learnt."""

_HALF_LIVES = 2.0 ** np.arange(-4, 2.5, 0.5)  # as shares of the days observed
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
    pairs: int = 0
    """How many pairs it was learnt from. With 0, it is the default."""


def default_forecast(days: int, worth: Floats) -> Forecast:
    """For a history that is too short or too quiet to learn from."""
    return Forecast(max(days / 4, 1.0), tuple(map(float, worth)))


def fit_forecast(history: History, days: int, horizon: int, worth: Floats) -> Forecast:
    """Learns to predict the last `horizon` of the history's `days` from the days before them.

    The contact to predict is the sum of the `worth` of each event's behavior.
    """
    earlier, unit = history.age >= horizon, worth.max(initial=0)
    pairs, row = np.unique(history.pair[earlier], return_inverse=True)
    if not len(pairs):
        return default_forecast(days, worth)
    later = np.bincount(history.pair, ~earlier * history.events * worth[history.behavior] / unit)[pairs]
    if np.count_nonzero(later) < LEAST_RETURNING_PAIRS:
        return default_forecast(days, worth)
    contact, place = later**EXPONENT, (row, history.behavior[earlier])
    age, events = history.age[earlier] - horizon, history.events[earlier]
    fits = []
    for half_life in _HALF_LIVES * (days - horizon):
        decayed = sparse.csr_array((events * 0.5 ** (age / half_life), place), shape=(len(pairs), len(worth)))
        fits.append((*_poisson_weights(decayed.power(EXPONENT), contact, worth / unit), half_life))
    _, weights, half_life = max(fits, key=lambda fit: fit[0])
    return Forecast(_rounded(half_life), tuple(_rounded(weight * unit) for weight in weights), len(pairs))


def _poisson_weights(strengths: sparse.csr_array, contact: Floats, worth: Floats) -> tuple[float, Floats]:
    """The log-likelihood and the weights, by EM. A gamma prior keeps a rare behavior near its worth."""
    weights = prior = worth * contact.sum() / (strengths @ worth).sum()
    totals, pseudo = strengths.sum(axis=0), _PRIOR_PAIRS * contact[contact > 0].mean()
    for _ in range(_ITERATIONS):
        explained = weights * (strengths.T @ (contact / (strengths @ weights)))
        weights = (explained + pseudo) / (totals + pseudo / prior)
    expected = strengths @ weights
    return float((contact * np.log(expected) - expected).sum()), weights


def _rounded(value: float) -> float:
    """Three digits, so that a processor's last bits do not reach the graph."""
    return float(f"{value:.3g}")
