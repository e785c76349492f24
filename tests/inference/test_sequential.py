"""The thresholds of daily looks, against published boundaries and simulated paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from spillover_assets.inference import sequential
from spillover_assets.inference.estimate import compare
from spillover_assets.inference.looks import Looks
from spillover_assets.inference.sequential import Spending, spent_by

DAYS = np.arange(1, 29)
EARLIER, LATER = np.minimum.outer(DAYS, DAYS), np.maximum.outer(DAYS, DAYS)
COVARIANCES = {
    "independent days": EARLIER * 1.0,
    "users' differences persist": EARLIER + 0.3 * EARLIER * LATER,
    "a window of seven days": np.maximum(7.0 - (LATER - EARLIER), 0),
    "nothing in common": np.eye(28),
    "no events after the first day": np.ones((28, 28)),
}


def thresholds(correlations, alpha):
    """Of |z|: for each daily look, and for the last as a planned one."""
    spending, levels = Spending(), []
    for day, correlation in enumerate(correlations, start=1):
        spending.look(day, correlation)
        levels.append(spending.daily().level(alpha))
    return norm.isf(np.array(levels) / 2), norm.isf(spending.last().level(alpha) / 2)


def test_the_thresholds_are_those_of_lan_and_demets_for_their_spending(monkeypatch):
    """Five equal looks with Pocock-type spending at 5%, two-sided."""
    monkeypatch.setattr(sequential, "spent_by", lambda look: np.log1p((np.e - 1) * look / 5))
    daily, _ = thresholds(np.sqrt(np.arange(5) / np.arange(1, 6)), 0.05)
    assert daily == pytest.approx([2.438, 2.427, 2.410, 2.397, 2.386], abs=0.01)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize("alpha", [0.05, 0.0125])
def test_simulated_paths_cross_as_often_as_is_spent(name, alpha):
    scale = np.sqrt(np.diag(COVARIANCES[name]))
    matrix = COVARIANCES[name] / np.outer(scale, scale)
    paths = np.abs(np.random.default_rng(0).multivariate_normal(np.zeros(28), matrix, 100_000, method="eigh"))
    daily, last = thresholds([0, *np.diag(matrix, 1)], alpha)
    crossed = (paths > daily).any(axis=1)
    least = 0.92 if name in ("independent days", "nothing in common") else 0.6
    assert least < crossed.mean() / (alpha * spent_by(28)) < 1.08
    assert least < (crossed | (paths[:, -1] > last)).mean() / alpha < 1.08


def test_with_independent_days_the_interval_on_day_14_is_within_its_target_and_a_year_is_not_much_wider():
    daily, _ = thresholds(np.sqrt(np.arange(365) / np.arange(1, 366)), 0.05)
    assert daily[13] / norm.isf(0.025) < 1.35
    assert daily[364] / norm.isf(0.025) < 1.85


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 12), st.floats(0, 3), st.floats(1e-6, 0.5))
def test_p_values_and_intervals_agree_and_are_no_bolder_than_the_fixed_ones(seed, buckets, lift, alpha):
    treated, looks = np.arange(2 * buckets) >= buckets, Looks()
    totals = (np.random.default_rng(seed).lognormal(0, 1, (6, 2 * buckets)) + lift * treated).cumsum(axis=0)
    for day, total in enumerate(totals, start=1):
        fixed = compare(total, np.ones(2 * buckets), treated, alpha=alpha)
        found = looks.add(day, np.arange(2 * buckets), fixed, alpha, planned_end=True)
        assert fixed.p_value <= found["planned_end_p_value"] <= found["always_valid_p_value"] * (1 + 1e-9) <= 1 + 1e-9
        for test in "always_valid_", "planned_end_":
            assert (found[f"{test}p_value"] < alpha) == (found[f"{test}ci_low"] > 0 or found[f"{test}ci_high"] < 0)


def test_the_correlation_pairs_buckets_by_their_numbers_when_a_ramp_adds_some():
    values, treated, looks = np.array([1.0, 5, 3, 2, 8, 5]), np.arange(6) >= 3, Looks()
    early = np.array([0, 1, 3, 4])
    looks.add(1, early, compare(values[early], np.ones(4), treated[early]), 0.05)
    looks.add(2, np.arange(6), compare(values, np.ones(6), treated), 0.05)
    assert looks.last.correlation == pytest.approx(1)  # the new buckets lie at their arms' means


@pytest.mark.slow
def test_few_buckets_of_a_skewed_metric_hold_the_level_over_daily_looks_and_a_planned_end():
    rng, treated, runs, rejected = np.random.default_rng(0), np.arange(8) >= 4, 600, 0
    for _ in range(runs):
        looks, p_values = Looks(), []
        for day, total in enumerate(rng.lognormal(0, 1.5, (14, 8)).cumsum(axis=0), start=1):
            found = looks.add(day, np.arange(8), compare(total, np.ones(8), treated), 0.05, day == 14)
            p_values.append(found["always_valid_p_value"])
        rejected += min(*p_values, found["planned_end_p_value"]) < 0.05
    assert 0 < rejected / runs <= 0.06
