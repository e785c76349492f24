from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.studies.plan.designs import Design, Detectable, Question
from spillover_assets.studies.plan.periods import rehearsals
from spillover_assets.studies.plan.recommend import recommend
from spillover_assets.studies.plan.weights import Ties, score_behaviors

QUESTION = Question({"control": 0.5, "treatment": 0.5}, 20, 0.05, 0.8, 0.05, ["shares"], adjusted=True)


def design(cap, contrast, lift, traffic=1.0, days=14, effective=500):
    kind, found = "cluster" if contrast else "user", {"shares": Detectable(1, lift and 2 * lift, lift)}
    sizes = cap or 1, effective, effective * traffic / 2
    return Design(kind, cap, traffic, days, days, *sizes, 0.9, contrast, 1 - contrast, found)


BY_USER = design(None, 0, 0.01)


def test_the_cheapest_of_the_powered_designs_that_hide_least_is_recommended():
    cheap = design(50, 0.7, 0.045, traffic=0.5, days=7)
    found = recommend([BY_USER, design(10, 0.3, 0.02), design(50, 0.7, 0.03), cheap, design(200, 0.9, 0.08)], QUESTION)
    assert (found.design, found.enough_power) == (cheap, True)
    assert "at most 50 on 50% of traffic for 7 days" in found.reason


def test_a_handful_of_giant_clusters_is_never_recommended():
    assert recommend([design(None, 0.99, 0.01, effective=8), design(50, 0.7, 0.03)], QUESTION).design.largest == 50


def test_the_design_by_user_is_recommended_with_its_cost_when_no_other_has_power():
    found = recommend([BY_USER, design(50, 0.7, 0.2)], QUESTION)
    assert found.design == BY_USER
    assert "all spillover stays hidden" in found.reason


@pytest.mark.parametrize("lift", [0.2, None])
def test_it_says_so_when_no_design_has_enough_power(lift):
    found = recommend([design(None, 0, lift), design(50, 0.7, lift)], QUESTION)
    assert not found.enough_power
    assert found.reason.startswith("No design has enough power")


def test_the_nearest_design_does_not_run_longer_for_a_trifle():
    week = design(50, 0.7, 0.26, days=7)
    assert recommend([design(10, 0.3, 0.2), week, design(50, 0.7, 0.24)], QUESTION).design == week


@given(st.integers(2, 200), st.integers(1, 60), st.integers(0, 6), st.integers(1, 60))
def test_a_rehearsal_uses_known_days_and_its_graph_never_sees_its_outcomes(known, window, age, own_days):
    first = date(2026, 1, 1)
    last = first + timedelta(known - 1)
    for latest in rehearsals(first, last, window, age, own_days, {own_days, 7, 28}).values():
        for one in filter(None, [latest, latest.earlier(first, window)]):
            assert first <= one.graph_start <= one.graph_end < one.start <= one.last_day(one.days) <= last


def test_behaviors_are_scored_and_weighted_by_what_they_predict():
    """On pairs of their own, so that each least-squares weight is a quotient: 50 / 100, 20 / 200 and 0."""
    ties = [Ties("like", 200, 10, 20, 20), Ties("message", 100, 40, 60, 50), Ties("spam", 50, 0, 0, 0)]
    products = {("like", "like"): 200, ("message", "message"): 100, ("spam", "spam"): 50}
    scores = score_behaviors(ties, products, 100, {"like": 1.0})
    assert [(score.behavior, score.precision, score.recall, score.suggested_weight) for score in scores] == [
        ("message", 0.4, 0.6, 1.0),
        ("like", 0.05, 0.2, 0.2),
        ("spam", 0.0, 0.0, 0.0),
    ]
