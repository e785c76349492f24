from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

from benchmarks.inference_trials import population, trials
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.cupac import cross_fitted_prediction
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.inference.rerandomise import rerandomise, summarise
from spillover_assets.inference.selection import SelectionPeriod, lasso_weights, stable_choice
from spillover_assets.inference.user_model import FOLDS, UserModel

TREATED, ONES = np.arange(40) >= 20, np.ones(40)


def buckets(seed=0):
    rng = np.random.default_rng(seed)
    before = rng.normal(size=(40, 1))
    before -= before[:20].mean()
    return 5 + 2 * before[:, 0] + rng.normal(size=40), before


def test_cupac_predicts_control_out_of_fold_and_treatment_by_the_mean_of_the_folds():
    outcome, before = buckets()
    by_fold = []
    for fold in range(5):
        training = [row for row in range(20) if row % 5 != fold]
        model = LinearRegression(fit_intercept=False).fit(before[training], outcome[training] - outcome[:20].mean())
        by_fold.append(model.predict(before))
    expected = [by_fold[row % 5][row] for row in range(20)] + list(np.mean(by_fold, axis=0)[20:])
    assert cross_fitted_prediction(outcome, ONES, ONES, before, TREATED, trees=False) == pytest.approx(expected)


@pytest.mark.parametrize("trees", [False, True])
def test_cupac_never_learns_from_treated_outcomes(trees):
    outcome, before = buckets()
    first, second = (
        cross_fitted_prediction(outcome + n * TREATED, ONES, ONES, before, TREATED, trees) for n in (0, 99)
    )
    assert np.array_equal(first, second)


@pytest.mark.slow
def test_cupac_with_trees_holds_its_level_and_removes_variance():
    results = trials(population(), runs=300, trees=True)
    assert results["cupac"].rejection_rate_low < 0.05 < results["cupac"].rejection_rate_high
    assert results["cupac"].variance < 0.7 * results["dim"].variance


def test_trees_give_way_to_a_line_when_the_arms_buckets_differ_in_size():
    outcome, before = buckets()
    users = np.where(TREATED, 10.0, 40.0)
    sums = Sums(outcome * users, users, users, covariates=before * users[:, None])
    result = read_out(sums, TREATED, trees=True)["cupac"]
    assert result.effect == read_out(sums, TREATED)["cupac"].effect
    assert "linear" in result.note


def test_an_unknown_method_is_an_error_and_not_the_unadjusted_estimate():
    with pytest.raises(SpilloverError, match=r'"cupped" is not a method.*Did you mean "cuped"'):
        read_out(Sums(buckets()[0], ONES, ONES), TREATED, ["dim", "cupped"])


@pytest.mark.parametrize("rejected", [0, 3, 20])
def test_the_bounds_on_a_rejection_rate_leave_a_binomial_tail_of_one_in_forty(rejected):
    estimate = read_out(Sums(buckets()[0], ONES, ONES), TREATED)["dim"]
    found = summarise("dim", [replace(estimate, p_value=float(run >= rejected)) for run in range(20)], 0, 0)
    low, high = found.rejection_rate_low, found.rejection_rate_high
    assert binom.sf(rejected - 1, 20, low) == pytest.approx(0.025) if rejected else low == 0
    assert binom.cdf(rejected, 20, high) == pytest.approx(0.025) if rejected < 20 else high == 1


def test_methods_may_be_named_by_an_iterator():
    found = rerandomise(Sums(buckets()[0], ONES, ONES), buckets=5, runs=3, methods=iter(METHODS))
    assert {name: result.runs for name, result in found.items()} == dict.fromkeys(METHODS, 3)


@pytest.mark.parametrize("method", list(METHODS)[1:])
def test_with_no_history_every_method_is_unadjusted_and_says_so(method):
    sums = Sums(buckets()[0], ONES, ONES)
    result = read_out(sums, TREATED)[method]
    assert result.effect == read_out(sums, TREATED)["dim"].effect
    assert "unadjusted" in result.note


def test_cuped_removes_the_squared_correlation_however_uneven_the_buckets():
    rng = np.random.default_rng(1)
    users = np.ceil(rng.lognormal(2, 1, 400))
    shared, own = rng.normal(size=(2, 400)) * np.sqrt(users)
    sums = Sums(50 * users + 2 * shared + own, users, users, 30 * users + shared, users)
    results = rerandomise(sums, buckets=30, runs=600, methods=("dim", "cuped"))
    assert results["cuped"].variance / results["dim"].variance == pytest.approx(1 / 5, abs=0.06)


def test_lasso_finds_what_the_metrics_own_history_leaves():
    rng = np.random.default_rng(2)
    history, candidates = rng.normal(size=200), rng.normal(size=(200, 6))
    candidates[:, 0] = history
    weights = lasso_weights(
        SelectionPeriod(3 * history - candidates[:, 4] + rng.normal(0, 0.5, 200), history, candidates)
    )
    assert weights[0] == 0
    assert weights[4] < -10 * np.abs(np.delete(weights, 4)).max()


def test_a_covariate_is_kept_only_if_it_has_one_sign_in_every_period():
    periods = [np.array([0.2, 0.9, 0.5, -0.4, 0.0]), np.array([0.3, 0.0, -0.5, -0.6, 0.0])]
    assert stable_choice(periods, most=4) == [3, 0]
    assert stable_choice(periods[:1], most=4) == []


def fitted(clusters, outcome_change=0.0):
    rng = np.random.default_rng(3)
    labels = np.repeat(np.arange(clusters), 20)
    features, ones = rng.normal(size=(len(labels), 3)), np.ones(len(labels))
    features[:, 0] = 0 if clusters > 100 else features[:, 0]
    features -= features.mean(axis=0)
    outcome = features @ [1, 2, 0] + rng.normal(size=len(labels))
    outcome[:20] += outcome_change * (features[:20, 2] - features[:20, 2].mean())
    return UserModel(features, labels, labels % FOLDS, ones).fit(outcome).slopes


def test_a_folds_slopes_do_not_learn_from_its_own_users():
    before, after = (slopes[:, 2] / slopes[:, 1] for slopes in (fitted(200), fitted(200, outcome_change=1.0)))
    moved = np.abs(after - before)
    assert moved[0] < 0.01 * moved[1:].min()


def test_with_few_clusters_the_user_model_is_cuped():
    assert fitted(60)[:, 1] == pytest.approx(2, abs=0.35)
    assert not fitted(12)[:, 1:].any()


@pytest.mark.slow
@pytest.mark.parametrize(("penetration", "most"), [(False, 1.03), (True, 0.95)])
def test_every_method_holds_its_level_and_the_headline_does_not_lose_to_cuped(penetration, most):
    results = trials(population(), runs=1000, penetration=penetration)
    assert all(0.03 <= result.rejection_rate <= 0.07 for result in results.values())
    assert results["user_cupac"].variance < most * results["cuped"].variance < results["dim"].variance


@pytest.mark.slow
def test_intervals_cover_a_planted_effect_with_unequal_arms_heavy_tails_and_ten_buckets():
    results = trials(population(500, heavy_tailed=True), shares=(0.8, 0.2), buckets=10, runs=1500, lift=0.1)
    for result in results.values():
        assert 0.93 <= result.coverage <= 0.97
        assert 0.93 <= result.relative_coverage <= 0.97
