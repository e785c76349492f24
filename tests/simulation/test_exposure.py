import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.inference.exposure import Exposure, expected_exposure, observed_exposure

EVENTS = {("t", "t"): 90, ("t", "c"): 10, ("t", None): 100, ("c", "c"): 60, ("c", "t"): 20, ("c", None): 20}


def test_equal_arms_give_the_papers_wgsr_and_the_contrast_counts_every_event():
    result = observed_exposure({"c": 0.1, "t": 0.1}, EVENTS)
    assert result["t"].wgsr == pytest.approx(90 / 100)
    assert result["c"].wgsr == pytest.approx(60 / 80)
    assert result["t"].exposure_contrast == pytest.approx(90 / 200 - 20 / 100)
    assert result["c"].exposure_contrast is None


def test_a_receiver_treated_in_the_other_design_counts_in_the_contrast_but_not_in_wgsr():
    result = observed_exposure({"c": 0.1, "t": 0.1}, EVENTS, {("t", "t"): 120, ("c", "t"): 25})
    assert result["t"].wgsr == pytest.approx(0.9)
    assert result["t"].exposure_contrast == pytest.approx(120 / 200 - 25 / 100)


def test_a_treatment_is_paired_with_control_and_control_with_all_the_others():
    events = {("c", "c"): 40, ("c", "a"): 10, ("c", "b"): 10, ("a", "a"): 30, ("a", "c"): 10, ("a", "b"): 99}
    result = observed_exposure({"c": 0.2, "a": 0.2, "b": 0.2}, events)
    assert result["a"].wgsr == pytest.approx(30 / 40)
    assert result["c"].wgsr == pytest.approx(40 / (40 + 10))
    assert result["b"] == Exposure(None, None)


@given(st.lists(st.floats(0.01, 0.25), min_size=2, max_size=4))
def test_events_sent_at_random_give_one_half_and_no_contrast_whatever_the_shares(values):
    shares = {str(index): share for index, share in enumerate(values)}
    events = {(a, b): 1e6 * shares[a] * shares[b] for a in shares for b in shares}
    for result in observed_exposure(shares, events).values():
        assert result.wgsr == pytest.approx(0.5)
        assert (result.exposure_contrast or 0) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("shares", [{"c": 0.5, "t": 0.5}, {"c": 0.1, "t": 0.1}, {"c": 0.6, "t": 0.2}])
def test_expected_figures_are_those_of_a_large_random_assignment(shares):
    random = np.random.default_rng(0)
    arm = random.choice(3, 50_000, p=[*shares.values(), 1 - sum(shares.values())])
    sender = random.integers(0, len(arm), 1_000_000)
    kind = random.choice(3, len(sender), p=[0.4, 0.5, 0.1])
    receiver_arm = np.choose(kind, [arm[sender], random.choice(arm, len(sender)), 2])
    counts = np.bincount(arm[sender] * 3 + receiver_arm, minlength=9).reshape(3, 3)
    events = {(a, b): counts[i, j] for i, a in enumerate("ct") for j, b in enumerate(["c", "t", None])}
    seen, expected = observed_exposure(shares, events), expected_exposure(shares, 0.4, 0.5, 0.1)
    assert expected["t"].exposure_contrast == pytest.approx(0.4)
    assert seen["t"].exposure_contrast == pytest.approx(0.4, abs=0.01)
    assert [seen[a].wgsr for a in "ct"] == pytest.approx([expected[a].wgsr for a in "ct"], abs=0.005)


def test_no_events_define_nothing():
    assert expected_exposure({"c": 0.5, "t": 0.5}, 0, 0)["t"] == Exposure(None, None)
    assert expected_exposure({"c": 0.5, "t": 0.5}, 0, 0, 7)["t"] == Exposure(None, 0)
