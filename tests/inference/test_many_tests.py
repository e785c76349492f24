import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from benchmarks.inference_trials import ever_significant, population
from spillover_assets.inference.corrections import correct_family, verdict
from spillover_assets.inference.estimate import compare
from spillover_assets.inference.looks import Looks
from spillover_assets.inference.sequential import spent_by


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("benjamini_hochberg", "fdr_bh")])
@given(st.lists(st.sampled_from([0.0, 0.01, 1.0]) | st.floats(0, 1), min_size=1, max_size=12))
def test_corrections_agree_with_statsmodels(no_garbage_collection, ours, theirs, p_values):
    assert correct_family(p_values, ours) == pytest.approx(multipletests(p_values, method=theirs)[1])


@pytest.fixture(scope="module")
def no_garbage_collection():
    """statsmodels collects garbage on every call, which takes most of a second in a large test process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gc.collect", lambda: 0)
        yield


def test_a_test_without_a_p_value_is_no_member_of_its_family():
    assert correct_family([0.01, 0.04, None], "holm") == [0.02, 0.04, None]


def test_a_verdict_needs_a_test_that_rejects():
    cases = [(1, 0.01), (-1, 0.01), (1, 0.05), (None, None)]
    assert [verdict(gain, p_value, 0.05) for gain, p_value in cases] == ["better", "worse", "inconclusive", None]


def test_the_daily_shares_of_alpha_never_add_up_to_more_than_all_of_it():
    spent = np.array([spent_by(day) for day in range(10_001)])
    assert spent[0] == 0 and (np.diff(spent) > 0).all() and 0.99 < spent[-1] < 1
    assert spent[14] == pytest.approx(0.75 / 2 + 0.25 * 14 / 114)


@pytest.mark.slow
def test_looking_on_each_of_28_days_breaks_the_fixed_test_but_not_the_always_valid_one():
    fixed, always_valid = ever_significant(population(200, heavy_tailed=True, days=28), runs=400)
    assert always_valid <= 0.05 < 0.1 < fixed


def test_the_always_valid_test_finds_a_clear_effect():
    treated, looks = np.arange(40) >= 20, Looks()
    totals = (np.random.default_rng(0).normal(10, 4, (14, 40)) + 2 * treated).cumsum(axis=0)
    for day, total in enumerate(totals, start=1):
        found = looks.add(day, np.arange(40), compare(total, np.ones(40), treated), 0.05)
    assert found["always_valid_p_value"] < 0.01
    assert 0 < found["always_valid_relative_ci_low"] < 0.2 < found["always_valid_relative_ci_high"]
