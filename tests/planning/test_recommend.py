from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.studies.plan.designs import Design, Detectable, Question
from spillover_assets.studies.plan.periods import rehearsals
from spillover_assets.studies.plan.recommend import recommend, why_not_cluster
from spillover_assets.studies.plan.weights import Ties, score_behaviors

QUESTION = Question({"control": 0.5, "treatment": 0.5}, 20, 0.05, 0.8, 0.05, ["shares"], adjusted=True)


def design(cap, error, lift, traffic=1.0, days=14, **flags):
    """By user if there is no cap."""
    kind, found = "cluster" if cap else "user", {"shares": Detectable(1, lift and 2 * lift, lift)}
    contrast = 0.5 if cap else 0
    flags["worth_clustering"] = error < 0.6
    sizes = cap or 1, 500, 250 * traffic
    return Design(kind, cap, traffic, days, days, *sizes, 0.9, contrast, 1 - contrast, found, error, **flags)


BY_USER = [design(None, 0.7, 0.01), design(None, 0.7, 0.02, traffic=0.5)]


def test_the_cheapest_of_the_powered_designs_with_the_least_error_is_recommended():
    cheap = design(50, 0.31, 0.045, traffic=0.5, days=7)
    others = design(10, 0.5, 0.02), design(50, 0.3, 0.03), design(200, 0.2, 0.08)
    found = recommend([*BY_USER, *others, cheap], QUESTION)
    assert (found.design, found.enough_power) == (cheap, True)
    assert "at most 50 on 50% of traffic for 7 days" in found.reason
    assert "31%, against 70% by user" in found.reason


def test_autos_cap_is_recommended_unless_another_has_much_less_error():
    auto = design(40, 0.31, 0.03, auto=True)
    assert recommend([*BY_USER, auto, design(50, 0.3, 0.03)], QUESTION).design == auto
    assert recommend([*BY_USER, auto, design(50, 0.2, 0.03)], QUESTION).design != auto


def test_a_handful_of_giant_clusters_is_never_recommended():
    giants = design(5000, 0.1, 0.01, enough_clusters=False)
    assert recommend([*BY_USER, giants, design(50, 0.3, 0.03)], QUESTION).design.largest == 50
    assert "25 effective clusters" in why_not_cluster([*BY_USER, giants])


def test_the_design_by_user_is_recommended_with_its_cost_when_no_other_has_power():
    designs = [*BY_USER, design(50, 0.3, 0.2)]
    found = recommend(designs, QUESTION)
    assert found.design == BY_USER[1]
    assert "all spillover stays hidden" in found.reason
    assert why_not_cluster(designs) is None


def test_clusters_that_add_error_are_not_worth_it_however_much_power_they_have():
    designs = [*BY_USER, design(50, 0.9, 0.01), design(10, 0.8, 0.01)]
    assert recommend(designs, QUESTION).design.design == "user"
    assert why_not_cluster(designs).startswith("Clustering is not worth it")
    assert "80% in the launch effect, against 70% by user" in why_not_cluster(designs)


@pytest.mark.parametrize("lift", [0.2, 49.84, None])
def test_it_says_so_when_no_design_has_enough_power(lift):
    found = recommend([design(None, 0.7, lift), design(50, 0.3, lift)], QUESTION)
    assert not found.enough_power
    assert found.reason.startswith("No design has enough power")
    assert "4984" not in found.reason


def test_the_nearest_design_does_not_run_longer_for_a_trifle():
    week = design(50, 0.3, 0.26, days=7)
    assert (
        recommend([design(None, 0.7, 0.1), design(10, 0.5, 0.2), week, design(50, 0.3, 0.24)], QUESTION).design == week
    )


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
