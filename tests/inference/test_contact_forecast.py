"""The forecast of contact, on histories whose decay and useful behaviors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.inference.contact_forecast import History, fit_forecast

DAYS, PAIRS = 28, 4000


def history_of(*counts):
    """From a matrix of events by pair and age for each behavior."""
    behavior, pair, age = np.nonzero(stacked := np.array(counts))
    return History(pair, behavior, age, stacked[behavior, pair, age])


def friendships(lifetime, seed=0):
    """Whether each pair are friends on each day. A friendship ends, or begins, once in `lifetime` days."""
    random = np.random.default_rng(seed)
    changes = random.random((PAIRS, DAYS)) < 1 / lifetime
    return (changes.cumsum(axis=1) + random.integers(0, 2, (PAIRS, 1))) % 2


def events(rate, seed=1):
    return np.random.default_rng(seed).poisson(rate, (PAIRS, DAYS))


def test_the_sooner_friendships_end_the_shorter_is_the_half_life():
    brief, long, lasting = (
        fit_forecast(history_of(events(0.3 * friendships(lifetime))), DAYS, np.ones(1)).half_life
        for lifetime in (50, 300, np.inf)
    )
    assert brief < long < lasting


def test_a_behavior_is_weighed_by_what_it_predicts_and_not_by_its_worth():
    friends = friendships(np.inf)
    shares, messages, spam = events(0.2 * friends), events(0.2 * friends, seed=2), events(0.1, seed=3)
    share, message, noise = fit_forecast(history_of(shares, messages, spam), DAYS, np.array([1, 1e-6, 0.01])).weights
    assert message == pytest.approx(share, rel=0.15)
    assert noise < share / 5


def test_the_worth_of_the_behaviors_says_which_contact_to_predict():
    history = history_of(events(0.3 * friendships(np.inf)), events(0.3 * friendships(np.inf, seed=5), seed=2))
    first, second = (fit_forecast(history, DAYS, np.array(worth)).weights for worth in ([1, 1e-3], [1e-3, 1]))
    assert first[0] > 10 * first[1] and second[1] > 10 * second[0]


def test_behaviors_too_new_to_learn_from_keep_the_ratio_of_their_worth():
    new = events(0.1) * (np.arange(DAYS) < 3)
    weights = fit_forecast(history_of(events(0.2, seed=2), new, new), DAYS, np.array([1, 1, 0.25])).weights
    assert weights[1] == pytest.approx(weights[0], rel=0.01) == pytest.approx(4 * weights[2], rel=0.01)


@given(
    st.integers(1, 9),
    st.sampled_from([0, 1, 40, 200]),
    st.lists(st.sampled_from([1e-300, 0.5, 1, 1e12]), min_size=1, max_size=3),
    st.sampled_from([0.05, 1, 1e9]),
)
@pytest.mark.filterwarnings("error")
def test_every_history_gives_positive_finite_parameters(days, pairs, worth, rate):
    counts = np.random.default_rng(0).poisson(rate, (len(worth), pairs, days))
    forecast = fit_forecast(history_of(*counts), days, np.array(worth))
    assert all(0 < value < np.inf for value in (forecast.half_life, *forecast.weights))
    if days == 1 or pairs < 30:
        assert (forecast.pairs, list(forecast.weights)) == (0, worth)
