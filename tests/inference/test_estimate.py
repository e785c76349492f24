import math

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.inference_cases import rare_events
from spillover_assets.inference.estimate import FIGURES, compare, linearise
from spillover_assets.inference.looks import Looks


def two_arms(control, treatment, covariate=None, **options):
    """Each arm is a list of (sum, count), or of sums with a count of 1."""
    buckets = np.array(
        [bucket if isinstance(bucket, tuple) else (bucket, 1) for bucket in [*control, *treatment]], float
    )
    covariate = None if covariate is None else np.array(covariate, float)
    return compare(buckets[:, 0], buckets[:, 1], np.arange(len(buckets)) >= len(control), covariate, **options)


@pytest.mark.parametrize("sizes", [(5, 5), (20, 20), (12, 9)])
def test_equal_buckets_give_welchs_test(sizes):
    rng = np.random.default_rng(1)
    control, treatment = rng.normal(10, 1, sizes[0]), rng.normal(11, 3, sizes[1])
    result, welch = two_arms(control, treatment), stats.ttest_ind(treatment, control, equal_var=False)
    assert (result.p_value, result.degrees_of_freedom) == pytest.approx((welch.pvalue, welch.df))
    assert (result.ci_low, result.ci_high) == pytest.approx(tuple(welch.confidence_interval()))


def test_the_unadjusted_effect_is_the_exact_difference_of_ratios_for_unequal_arms():
    result = two_arms([(90, 100), (120, 110), (85, 90)], [(9, 4), (14, 6)])
    assert result.effect == pytest.approx(23 / 10 - 295 / 300, rel=1e-12)


def test_the_standard_error_of_uneven_buckets_is_near_the_jackknifes():
    rng = np.random.default_rng(2)
    sizes = rng.integers(20, 200, (2, 30)).astype(float)
    sums = sizes * rng.normal(5, 1, sizes.shape)
    without_each = (sums.sum(axis=1, keepdims=True) - sums) / (sizes.sum(axis=1, keepdims=True) - sizes)
    result = compare(sums.ravel(), sizes.ravel(), np.arange(60) >= 30)
    assert result.std_error == pytest.approx(math.sqrt(29 * without_each.var(axis=1).sum()), rel=1e-4)


def test_an_adjusted_effect_is_that_of_a_regression_with_robust_errors():
    rng = np.random.default_rng(3)
    treated, before = np.arange(30) >= 15, rng.normal(size=(30, 2))
    outcome = 10 + before @ [2, -1] + treated + rng.normal(size=30)
    regression = sm.OLS(outcome, np.column_stack([treated, np.ones(30), before])).fit(cov_type="HC2")
    result = compare(outcome, np.ones(30), treated, before)
    assert (result.effect, result.std_error) == pytest.approx((regression.params[0], regression.bse[0]))


def test_proportional_buckets_show_no_effect():
    result = two_arms([(10, 1), (20, 2)], [(20, 2), (40, 4)])
    assert (result.control_mean, result.treatment_mean, result.status) == (10, 10, "no_variance")
    assert two_arms([(9, 1), (21, 2)], [(22, 2), (38, 4)]).effect == pytest.approx(0, abs=1e-12)


def test_a_rise_from_minus_ten_to_minus_five_is_plus_fifty_percent():
    result = two_arms([-10.1, -9.9, -10], [-5.1, -4.9, -5])
    assert result.relative_effect == pytest.approx(0.5)
    assert 0.45 < result.relative_ci_low < 0.5 < result.relative_ci_high < 0.55


def test_a_control_mean_of_zero_gives_the_absolute_effect_only():
    result = two_arms([0, 0, 0], [1, 2, 3])
    assert (result.status, result.effect) == ("ok", 2)
    assert (result.relative_effect, result.relative_ci_low, result.relative_ci_high) == (None, None, None)


@pytest.mark.parametrize(
    ("control", "treatment", "status"),
    [
        ([1], [1, 2, 3], "too_few_buckets"),
        ([1, 2], [], "too_few_buckets"),
        ([0, 0], [0, 0], "no_variance"),
        ([(0.1, 1), (0.3, 3)], [(1.4, 7), (0.6, 3)], "no_variance"),
        ([(1, 0), (2, 0)], [1, 2], "zero_denominator"),
        ([math.inf, 1], [1, 2], "not_finite"),
    ],
)
def test_what_cannot_be_tested_has_a_reason_and_no_figures(control, treatment, status):
    result = two_arms(control, treatment)
    assert result.status == status
    assert result.note
    assert {result.std_error, result.p_value, result.ci_low} == {None}


@pytest.mark.parametrize("value", [0, 7.3])
def test_a_constant_covariate_gives_the_unadjusted_estimate_and_a_note(value):
    raw, adjusted = two_arms([1, 2, 4], [3, 5, 9]), two_arms([1, 2, 4], [3, 5, 9], [value] * 6)
    assert (adjusted.effect, adjusted.std_error, adjusted.variance_reduction) == (raw.effect, raw.std_error, 0)
    assert "constant" in adjusted.note


def test_five_clusters_against_five_hold_their_level_and_carry_a_warning():
    results = [two_arms(*draw) for draw in np.random.default_rng(4).normal(size=(2000, 2, 5))]
    assert 0.035 < np.mean([result.p_value < 0.05 for result in results]) < 0.06
    assert "only 5 buckets" in results[0].note


def test_the_adjusted_control_level_stays_near_the_raw_one():
    rng = np.random.default_rng(5)
    before, treated = rng.normal(1000, 5, 100), np.arange(100) >= 50
    outcome = (before - 900 + rng.normal(0, 1, 100)) * (1 + 0.1 * treated)
    result = compare(outcome, np.ones(100), treated, before)
    assert result.control_mean == pytest.approx(outcome[:50].mean(), rel=0.02)
    assert result.relative_effect == pytest.approx(0.1, abs=0.005)


def test_linearising_leaves_each_buckets_excess_over_the_pooled_ratio():
    assert linearise([10, 50], [1, 3]) == pytest.approx([10 - 15, 50 - 45])


def test_a_small_arm_holds_its_level_on_a_skewed_metric_where_welch_does_not():
    draws = np.random.default_rng(6).lognormal(0, 1, (2000, 100))
    welch = stats.ttest_ind(draws[:, :85], draws[:, 85:], axis=1, equal_var=False).pvalue
    ours = np.array([two_arms(draw[:85], draw[85:]).p_value for draw in draws])
    assert (welch < 0.05).mean() > 0.07
    assert 0.03 < (ours < 0.05).mean() < 0.07


BUCKETS = st.lists(st.tuples(st.integers(-1000, 1000), st.integers(0, 50)), min_size=1, max_size=8)


@given(BUCKETS, BUCKETS, st.lists(st.integers(-9, 9), min_size=16, max_size=16), st.booleans())
def test_figures_are_finite_or_missing_and_agree_with_each_other(control, treatment, covariate, adjusted):
    result = two_arms(control, treatment, covariate[: len(control) + len(treatment)] if adjusted else None)
    assert all(value is None or math.isfinite(value) for value in (getattr(result, name) for name in FIGURES))
    if result.status == "ok":
        daily = Looks().add(3, np.arange(len(result.errors)), result, 0.05)
        assert all(value is None or math.isfinite(value) for value in daily.values())
        assert daily["always_valid_ci_low"] < result.ci_low < result.effect
        assert result.effect < result.ci_high < daily["always_valid_ci_high"]
        assert (result.p_value < 0.05) == (result.ci_low > 0 or result.ci_high < 0)
        if result.relative_ci_low is not None:
            assert (result.p_value < 0.05) == (result.relative_ci_low > 0 or result.relative_ci_high < 0)


@given(BUCKETS, BUCKETS, st.sampled_from([1e-9, 1e9]))
def test_swapping_arms_and_changing_units_leave_the_p_value(control, treatment, unit):
    swapped = two_arms(*([(total * unit, size) for total, size in arm] for arm in (treatment, control)))
    assert swapped.p_value == pytest.approx(two_arms(control, treatment).p_value)


@pytest.mark.parametrize(("share", "rate"), [(0.1, 0.002), (0.9, 0.002), (0.1, 0.998), (0.1, 0.02), (0.5, 0.001)])
def test_rare_events_hold_the_level_and_no_interval_is_a_point(share, rate):
    rng = np.random.default_rng(7)
    results = [rare_events(rng, share, rate) for _ in range(400)]
    assert {result.status for result in results} == {"ok"}
    assert np.mean([result.p_value < 0.05 for result in results]) < 0.06
    assert all(one.relative_ci_low is None or one.relative_ci_high > one.relative_ci_low + 1e-4 for one in results)


@pytest.mark.parametrize("events", [8, 18, 60, 170])
def test_an_arm_without_events_is_judged_as_by_the_exact_test(events):
    counts = np.random.default_rng(9).multinomial(events, np.full(180, 1 / 180))
    result = two_arms([(count, 50) for count in counts], [(0, 50)] * 20)
    exact = stats.fisher_exact([[events, 9000 - events], [0, 1000]]).pvalue
    assert (result.p_value < 0.05) == (exact < 0.05)
    assert result.relative_ci_high > -0.9
    assert "Events are too few" in result.note


@pytest.mark.parametrize("treated", [20, 100, 180])
def test_a_feature_that_only_the_treated_arm_can_use_keeps_its_figures(treated):
    uses = np.random.default_rng(8).poisson(10, treated)
    result = two_arms([0] * (200 - treated), uses)
    assert (result.effect, result.std_error) == pytest.approx((uses.mean(), stats.sem(uses)), rel=0.25)
    assert result.p_value < 1e-9
