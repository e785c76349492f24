from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ttest_ind_from_stats

from benchmarks.full_rollout import error_rates, trials
from spillover_assets.inference.interference import DesignEffect, design_difference, full_rollout, why_withheld

CLUSTER = DesignEffect(effect=1.6, std_error=0.2, degrees_of_freedom=19, contrast=0.6)
USER = DesignEffect(effect=1.1, std_error=0.1, degrees_of_freedom=49, contrast=0.1)


def test_the_difference_between_designs_is_welchs_test():
    welch = ttest_ind_from_stats(1.6, 0.2 * 20**0.5, 20, 1.1, 0.1 * 50**0.5, 50, equal_var=False)
    difference = design_difference(CLUSTER, USER)
    assert (difference.effect, difference.p_value) == pytest.approx((0.5, welch.pvalue))


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-0.1, 0.2), st.floats(0.35, 1))
def test_spillover_that_is_linear_in_exposure_is_recovered_exactly(direct, spillover, user_contrast, cluster_contrast):
    cluster, user = (DesignEffect(direct + spillover * k, 0.1, 20, k) for k in (cluster_contrast, user_contrast))
    assert full_rollout(cluster, user).effect == pytest.approx(direct + spillover, abs=1e-9)


def test_the_standard_error_is_the_spread_when_effects_and_contrasts_all_vary():
    cluster, user = replace(CLUSTER, effect=8, contrast_std_error=0.02), replace(USER, contrast_std_error=0.03)
    draws = np.random.default_rng(0).normal([8, 1.1, 0.6, 0.1], [0.2, 0.1, 0.02, 0.03], (200_000, 4))
    by_cluster, by_user, cluster_contrast, user_contrast = draws.T
    spread = np.std(by_user + (by_cluster - by_user) * (1 - user_contrast) / (cluster_contrast - user_contrast))
    assert full_rollout(cluster, user).std_error == pytest.approx(spread, rel=0.02)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"contrast": 0.15}, "contrasts_too_close"),
        ({"contrast": -0.4}, "contrasts_too_close"),
        ({"contrast_std_error": 0.2}, "contrasts_too_close"),
        ({"contrast": None}, "no_spillover_events"),
    ],
)
def test_the_full_rollout_effect_is_withheld_when_the_contrasts_cannot_be_told_apart(change, reason):
    assert why_withheld(replace(CLUSTER, **change), USER) == reason
    assert full_rollout(replace(CLUSTER, **change), USER) is None


def test_the_full_rollout_interval_covers_the_truth_that_the_user_design_misses():
    rates = error_rates(trials(5000, 6, 25, spreads=True, days=7))
    assert rates["covered"].min() >= 0.9
    assert rates.loc["watch_time", "by_user"] < 0.25 * rates.loc["watch_time", "truth"]
    assert rates.loc["watch_time", "designs_differ"] > 0.2


def test_the_interference_test_holds_its_level_without_spillover():
    rates = error_rates(trials(5000, 6, 25, spreads=False, days=7))
    assert 0.025 <= rates["designs_differ"].mean() <= 0.07
