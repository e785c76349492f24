from collections import Counter

import numpy as np
import pytest
from scipy.stats import binomtest, fisher_exact

from benchmarks.sample_ratio import HALVES, draw, heavy_tailed_sizes
from spillover_assets.inference.sample_ratio import check_sample_ratio, entry_p_value


@pytest.mark.slow
@pytest.mark.parametrize("shares", [HALVES, {"control": 0.95, "treatment": 0.05}, {"a": 0.1, "b": 0.1, "c": 0.02}])
def test_fair_assignments_of_heavy_tailed_clusters_rarely_raise_the_alarm(shares):
    random = np.random.default_rng(1)
    sizes = heavy_tailed_sizes(random)
    populations = [Counter(sizes.tolist()), None] * 750
    alarms = [not check_sample_ratio(shares, draw(random, sizes, shares), known).passed for known in populations]
    assert np.mean(alarms) <= 0.003


@pytest.mark.parametrize(("population_known", "power"), [(True, 1.0), (False, 0.88)])
def test_an_arm_that_lost_a_fifth_of_its_clusters_is_caught(population_known, power):
    random = np.random.default_rng(2)
    sizes = heavy_tailed_sizes(random)
    population = Counter(sizes.tolist()) if population_known else None
    caught = [not check_sample_ratio(HALVES, draw(random, sizes, HALVES, 0.8), population).passed for _ in range(200)]
    assert np.mean(caught) >= power


def test_an_arm_that_lost_users_but_no_clusters_is_caught():
    result = check_sample_ratio(HALVES, {"control": {10: 1000}, "treatment": {7: 1000}})
    assert result.p_value_units == 1
    assert not result.passed


def test_the_count_of_units_is_the_exact_binomial_test():
    result = check_sample_ratio(HALVES, {"control": {1: 530}, "treatment": {1: 470}})
    assert result.p_value_units == pytest.approx(binomtest(530, 1000).pvalue)
    assert result.p_value_units <= result.p_value_users < 1


@pytest.mark.parametrize("assigned", [{}, {"control": {5: 3}}])
def test_an_empty_arm_raises_the_alarm_however_small_the_experiment(assigned):
    result = check_sample_ratio(HALVES, assigned)
    assert not result.passed
    assert "treatment has 0 units" in result.description


def test_the_pace_of_entry_is_fishers_test_corrected_for_dates_and_arms():
    entered = np.array([[30, 12], [20, 38]])
    assert entry_p_value(entered) == pytest.approx(4 * fisher_exact(entered, alternative="greater").pvalue)
    assert entry_p_value(entered[:1]) == 1
    fair = np.random.default_rng(0).poisson([1, 4, 2], (200, 14, 3))
    assert np.mean([entry_p_value(draw) < 0.05 for draw in fair]) <= 0.05
