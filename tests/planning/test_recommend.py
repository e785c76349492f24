from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.studies.plan.designs import Design, Detectable, Question
from spillover_assets.studies.plan.periods import rehearsals
from spillover_assets.studies.plan.recommend import recommend
from spillover_assets.studies.plan.weights import Ties, score_behaviors

QUESTION = Question({"control": 0.5, "treatment": 0.5}, 20, 0.05, 0.8, 0.05, ["shares"], adjusted=True)


def design(cap, error, lift, traffic=1.0, days=14, **flags):
    """By user if there is no cap."""
    kind, found = "cluster" if cap else "user", {"shares": Detectable(1, lift and 2 * lift, lift)}
    contrast = 0.5 if cap else 0
    sizes = cap or 1, 500, 250 * traffic
    return Design(kind, cap, traffic, days, days, *sizes, 0.9, contrast, 1 - contrast, found, error, **flags)


def test_autos_design_is_recommended_at_the_experiments_own_size_whatever_the_others_promise():
    own, auto = design(50, 0.2, 0.02), design(40, 0.31, 0.03, auto=True)
    smaller = design(40, 0.31, 0.045, traffic=0.5, days=7, auto=True)
    found = recommend([design(None, 0.7, 0.01), smaller, auto, own], own, QUESTION)
    assert (found.design, found.enough_power) == (auto, True)
    assert "at most 40 users, on 100% of traffic for 14 days" in found.reason
    assert "31% of itself, against 70% by user and 20% as now set" in found.reason


@pytest.mark.parametrize(
    ("lifts", "said"),
    [
        ((0.09, 0.049, 0.03), "It would detect 4.9% on 100% of traffic for 14 days"),
        ((0.09, 0.07, 0.06), "Even on 100% of traffic for 28 days it would detect only 6.0%."),
        ((49.84, 30, 20), "5%. Name fewer or steadier metrics"),
        ((None, None, None), "5%. Name fewer or steadier metrics"),
    ],
)
def test_too_little_power_is_answered_with_more_of_the_same_design(lifts, said):
    sizes = (0.5, 14), (1.0, 14), (1.0, 28)
    auto = [design(40, 0.3, lift, *size, auto=True) for lift, size in zip(lifts, sizes, strict=True)]
    found = recommend([design(None, 0.7, 0.01, 0.5), design(40, 0.3, 0.01, 0.5, 28), *auto], auto[0], QUESTION)
    assert (found.design, found.enough_power) == (auto[0], False)
    assert found.advice.startswith("That is too little power for a lift of 5%.") and said in found.advice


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
