from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_ind_from_stats

from benchmarks.interference import error_rates, trials
from spillover_assets.inference.estimate import Estimate
from spillover_assets.inference.interference import compare_designs

CLUSTER = Estimate(effect=1.6, std_error=0.2, degrees_of_freedom=19)
USER = Estimate(effect=1.1, std_error=0.1, degrees_of_freedom=49)


def test_the_difference_between_designs_is_welchs_test():
    welch = ttest_ind_from_stats(1.6, 0.2 * 20**0.5, 20, 1.1, 0.1 * 50**0.5, 50, equal_var=False)
    found = compare_designs(CLUSTER, USER, 0.6, 0.1)
    assert (found.difference, found.p_value) == pytest.approx((0.5, welch.pvalue))


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(0.35, 1), st.floats(-0.1, 0.2))
def test_spillover_that_is_linear_in_exposure_is_recovered_exactly(direct, spillover, cluster_contrast, user_contrast):
    contrasts = cluster_contrast, user_contrast
    cluster, user = (replace(USER, effect=direct + spillover * contrast) for contrast in contrasts)
    assert compare_designs(cluster, user, *contrasts).full_rollout_effect == pytest.approx(direct + spillover, abs=1e-9)


def test_the_standard_error_is_the_spread_of_the_extrapolation():
    by_cluster, by_user = np.random.default_rng(0).normal([1.6, 1.1], [0.2, 0.1], (200_000, 2)).T
    spread = np.std(by_user + (by_cluster - by_user) * (1 - 0.1) / (0.6 - 0.1))
    assert compare_designs(CLUSTER, USER, 0.6, 0.1).full_rollout_std_error == pytest.approx(spread, rel=0.01)


@pytest.mark.parametrize(
    ("contrast", "reason"),
    [(0.15, "contrasts_too_close"), (-0.4, "contrasts_too_close"), (None, "no_spillover_events")],
)
def test_only_the_full_rollout_effect_is_withheld_when_the_contrasts_cannot_be_told_apart(contrast, reason):
    found = compare_designs(CLUSTER, USER, contrast, 0.1)
    assert (found.status, found.full_rollout_effect, found.difference) == (reason, None, pytest.approx(0.5))


def test_a_design_without_figures_passes_on_its_reason():
    found = compare_designs(CLUSTER, Estimate("too_few_buckets"), 0.6, 0.1)
    assert (found.status, found.difference, found.p_value) == ("too_few_buckets", None, None)


@pytest.mark.slow
def test_the_full_rollout_interval_covers_the_truth_that_the_user_design_misses():
    rates = error_rates(trials(5000, 6, 25, spreads=True, days=7))
    assert rates[["covered", "lift_covered"]].min(axis=None) >= 0.9
    assert rates.loc["watch_time", "by_user"] < 0.25 * rates.loc["watch_time", "truth"]
    assert rates.loc["watch_time", "designs_differ"] > 0.2


@pytest.mark.slow
def test_the_interference_test_holds_its_level_without_spillover():
    rates = error_rates(trials(5000, 6, 25, spreads=False, days=7))
    assert 0.025 <= rates["designs_differ"].drop("shares_received").mean() <= 0.07
    # Shares that prompt nothing still reach untreated friends, which for this metric is spillover.
    assert rates.loc["shares_received", "designs_differ"] > 0.8
