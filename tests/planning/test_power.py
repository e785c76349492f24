import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.planting import Numerators, Trial
from spillover_assets.inference.rerandomise import rerandomise
from spillover_assets.studies.plan.designs import Measurement, Question, designs
from spillover_assets.studies.plan.noise import Noise, extend, measure_noise, usual_period
from spillover_assets.studies.plan.power import (
    degrees_of_freedom,
    dependable_lift,
    detectable_lift,
    standard_errors_needed,
)


@pytest.mark.parametrize(("control", "treatment"), [(3, 3), (80, 20), (100, 100)])
def test_simulated_t_tests_find_a_small_detectable_lift_four_times_in_five(control, treatment):
    spread, units, random = 0.001, control + treatment, np.random.default_rng(0)
    lift = detectable_lift(
        Noise(1, spread**2 / units, 0), False, (control / units, treatment / units), units - 2, 0.05, 0.8
    )
    arms = random.normal(1, spread, (control, 50_000)), random.normal(1 + lift, spread, (treatment, 50_000))
    assert (stats.ttest_ind(*arms).pvalue < 0.05).mean() == pytest.approx(0.8, abs=0.006)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("freedom", [1, 1.5, 4, 38, 1000, 1e6])
@pytest.mark.parametrize("alpha", [1e-12, 0.001, 0.05, 0.5])
@pytest.mark.parametrize("power", [0.5, 0.8, 0.999])
def test_the_needed_effect_has_its_power_by_numerical_integration(freedom, alpha, power):
    """The test rejects when the estimated variance is below ((effect + a normal error) / critical value)²."""
    effect, critical = standard_errors_needed(freedom, alpha, power), stats.t.isf(alpha / 2, freedom)
    errors = np.linspace(max(-effect, -8), 8, 20_001)
    rejects = stats.chi2.cdf(freedom * ((effect + errors) / critical) ** 2, freedom)
    assert integrate.simpson(rejects * stats.norm.pdf(errors), x=errors) == pytest.approx(power, abs=1e-5)


def test_importing_statsmodels_leaves_the_warning_filters_alone():
    script = """
import sys, warnings
from spillover_assets.studies.plan.power import standard_errors_needed, statsmodels
before = list(warnings.filters)
assert "statsmodels" not in sys.modules
standard_errors_needed(38, 0.05, 0.8)
statsmodels("regression.linear_model")
assert warnings.filters == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_lift_is_detectable_when_the_treated_arms_error_grows_as_fast():
    assert detectable_lift(Noise(1, 0.2, 0.2), False, (0.5, 0.5), 38, 0.05, 0.8) is None


def test_degrees_of_freedom_are_the_buckets_until_clusters_run_short():
    assert degrees_of_freedom(1e9, (0.5, 0.5), 20) == pytest.approx(38)
    assert degrees_of_freedom(20, (0.5, 0.5), 10_000) == pytest.approx(18, abs=0.1)
    assert degrees_of_freedom(3, (0.5, 0.5), 20) == 0


@pytest.mark.parametrize("numerator", [np.zeros(4), np.array([2.0, 4, 6, 8])])
def test_a_metric_that_is_zero_or_constant_has_no_noise(numerator):
    users = np.array([1.0, 2, 3, 4])
    assert measure_noise(Sums(numerator, users, users), "cuped") is None


def test_noise_is_not_measured_for_an_unknown_method():
    with pytest.raises(SpilloverError, match="not a method"):
        measure_noise(Sums(np.arange(4.0), np.ones(4), np.ones(4)), "cupped")


def test_noise_that_comes_from_one_pair_of_clusters_has_two_sources():
    users = np.ones(100)
    assert measure_noise(Sums(np.r_[0.0, 10, np.full(98, 5)], users, users), "dim").sources == pytest.approx(2)


def test_extending_keeps_the_lasting_part_of_the_variance():
    """The variance is 1 + 14 / days."""
    assert extend(Noise(1, 3, 3), 7, Noise(1, 2, 2), 14, 28).variance == pytest.approx(1.5)


@given(st.floats(0.001, 10), st.floats(0.001, 10), st.integers(15, 400))
def test_more_days_never_add_variance_nor_remove_more_than_independent_days_would(early, late, days):
    found = extend(Noise(1, early, early), 7, Noise(1, late, late), 14, days).variance
    assert late * 14 / days - 1e-12 <= found <= late


def uneven_clusters(random, count=1500):
    """Last week's and this week's sums, for clusters that keep their level of activity."""
    users = np.ceil(random.lognormal(2, 0.8, count))
    rate = users * random.lognormal(0, 0.6, count)
    before, during = random.poisson(rate * random.lognormal(0, 0.25, (2, count))).astype(float)
    return Sums(during, users, users, before, users)


@pytest.mark.slow
@pytest.mark.parametrize("arms", [{"control": 0.5, "treatment": 0.5}, {"control": 0.3, "treatment": 0.1}])
def test_the_detectable_lift_is_detected_four_times_in_five(arms):
    clusters = uneven_clusters(np.random.default_rng(0))
    effective = clusters.users.sum() ** 2 / np.square(clusters.users).sum()
    measured = Measurement("cluster", 100, 100, effective, 7, 7, 8, 2, 0, {"m": [measure_noise(clusters, "cuped")]})
    [design] = designs(measured, [sum(arms.values())], Question(arms, 20, 0.05, 0.8, 0.05, ["m"], adjusted=True))
    found = design.detectable["m"]
    for method, lift in ("dim", found.without_cupac), ("cuped", found.with_cupac):
        result = rerandomise(clusters, tuple(arms.values()), 20, 500, methods=[method], lift=lift)
        assert result[method].rejection_rate == pytest.approx(0.8, abs=0.07)


def test_the_detectable_lift_of_a_capped_metric_is_that_of_the_users_before_the_cap():
    values, ones, clusters = np.random.default_rng(0).lognormal(0, 1.5, 4000), np.ones(4000), np.arange(4000) // 10
    capped = Sums(np.minimum(values, np.quantile(values, 0.8)), ones, ones).grouped(clusters, 400)
    trial = Trial(capped, Numerators(values, ones, ones, percentile=0.8), clusters)
    question = Question({"control": 0.5, "treatment": 0.5}, 20, 0.05, 0.8, 0.05, ["m"], adjusted=False)
    detected = []
    for bounded in trial.distribution(), None:
        measured = Measurement("cluster", 10, 10, 400, 7, 7, 8, 2, 0, {"m": [measure_noise(capped, "dim", bounded)]})
        [design] = designs(measured, [1.0], question)
        found = rerandomise(trial, buckets=20, runs=200, methods=["dim"], lift=design.detectable["m"].without_cupac)
        detected.append(found["dim"].rejection_rate)
    assert detected[0] == pytest.approx(0.8, abs=0.08)
    assert detected[1] < 0.5


@pytest.mark.parametrize("method", ["dim", "cuped"])
def test_the_detectable_lift_of_a_rate_is_detected_when_users_turn_to_yes_at_random(method):
    """Clusters differ widely and users keep their habit, so nearly all that CUPED leaves is the turning itself."""
    random, ones, clusters = np.random.default_rng(0), np.ones(8000), np.arange(8000) // 40
    before = random.random(8000) < random.beta(2, 2, 200)[clusters]
    during = (before ^ (random.random(8000) < 0.002)).astype(float)
    sums = Sums(during, ones, ones, before.astype(float), ones).grouped(clusters, 200)
    trial = Trial(sums, Numerators(during, ones, ones, yes_or_no=True), clusters)
    noise = measure_noise(sums, "cuped", trial.distribution())
    lift = detectable_lift(noise, method == "cuped", (0.5, 0.5), 38, 0.05, 0.8)
    found = [rerandomise(trial, buckets=20, runs=10, methods=[method], lift=lift, seed=seed) for seed in range(20)]
    assert np.mean([each[method].rejection_rate for each in found]) == pytest.approx(0.8, abs=0.08)


def powers_in_the_third_period(random, clusters, spread, shocks):
    """For 300 histories: the power, by normal theory, of a lift planned on two periods, and on their variance alone."""
    ones, powers = np.ones(clusters), []
    for _ in range(300):
        totals = random.lognormal(0, spread, clusters) * np.exp(shocks((4, clusters)))
        *past, coming = (measure_noise(Sums(now, ones, ones, then, ones), "cuped") for then, now in pairwise(totals))
        asked = True, (0.5, 0.5), 1000, 0.05
        needed = detectable_lift(coming, *asked, 0.8)
        lifts = dependable_lift(past, *asked, 0.8), detectable_lift(usual_period(past), *asked, 0.8)
        powers.append([stats.norm.cdf(2.8 * (lift or np.inf) / (needed or 1e9) - 1.96) for lift in lifts])
    return np.array(powers).T


def test_power_holds_from_period_to_period_when_a_few_clusters_make_the_noise():
    random = np.random.default_rng(0)
    planned, unguarded = powers_in_the_third_period(random, 300, 1, lambda size: 0.1 * random.standard_t(5, size))
    assert planned.mean() >= 0.8
    assert np.mean(planned < 0.7) <= 0.08 < 0.2 <= np.mean(unguarded < 0.7)


def test_a_steady_metric_pays_no_margin():
    random = np.random.default_rng(0)
    planned, _ = powers_in_the_third_period(random, 1000, 0.2, lambda size: random.normal(0, 0.1, size))
    assert planned.mean() == pytest.approx(0.8, abs=0.01)
