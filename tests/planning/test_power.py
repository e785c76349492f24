import subprocess
import sys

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
from spillover_assets.studies.plan.power import (
    Noise,
    degrees_of_freedom,
    detectable_lift,
    extend,
    measure_noise,
    standard_errors_needed,
)


@pytest.mark.parametrize(("control", "treatment"), [(3, 3), (80, 20), (100, 100)])
def test_simulated_t_tests_find_a_small_detectable_lift_four_times_in_five(control, treatment):
    spread, units, random = 0.001, control + treatment, np.random.default_rng(0)
    lift = detectable_lift(spread**2 / units, (control / units, treatment / units), units - 2, 0.05, 0.8)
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
    assert detectable_lift(0.2, (0.5, 0.5), 38, 0.05, 0.8) is None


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


@pytest.mark.parametrize("arms", [{"control": 0.5, "treatment": 0.5}, {"control": 0.3, "treatment": 0.1}])
def test_the_detectable_lift_is_detected_four_times_in_five(arms):
    clusters = uneven_clusters(np.random.default_rng(0))
    effective = clusters.users.sum() ** 2 / np.square(clusters.users).sum()
    measured = Measurement("cluster", 100, 100, effective, 7, 7, 8, 2, 0, {"m": measure_noise(clusters, "cuped")})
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
        measured = Measurement("cluster", 10, 10, 400, 7, 7, 8, 2, 0, {"m": measure_noise(capped, "dim", bounded)})
        [design] = designs(measured, [1.0], question)
        found = rerandomise(trial, buckets=20, runs=200, methods=["dim"], lift=design.detectable["m"].without_cupac)
        detected.append(found["dim"].rejection_rate)
    assert detected[0] == pytest.approx(0.8, abs=0.08)
    assert detected[1] < 0.5
