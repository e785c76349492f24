"""From the table `verdicts` and the checks to a decision."""

import shutil
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report import wording
from spillover_assets.report.facts import current_facts
from spillover_assets.report.scale import Scale
from spillover_assets.report.verdict import as_text, conclusions, label, remarks
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.report import LONG


@pytest.fixture(scope="module")
def warehouse(original, tmp_path_factory):
    project = load_project(shutil.copytree(original, tmp_path_factory.mktemp("verdict") / "project"))
    with open_warehouse(project) as engine:
        yield engine, project


@pytest.fixture
def facts_with(warehouse):
    """An experiment's facts, with these verdicts for one look and for every look, and the rest inconclusive."""
    engine, project = warehouse

    def change(name, verdicts):
        engine.execute("UPDATE verdicts SET verdict = 'inconclusive', always_valid_verdict = 'inconclusive'")
        for metric, verdict in verdicts.items():
            once, always = verdict if isinstance(verdict, tuple) else (verdict, verdict)
            sql = "UPDATE verdicts SET verdict = $once, always_valid_verdict = $always WHERE metric = $metric"
            engine.execute(sql, once=once, always=always, metric=metric)
        return current_facts(engine, project, name)

    with engine.transaction(keep=False):
        yield change


def test_a_planted_effect_is_found(warehouse):
    [conclusion] = conclusions(current_facts(*warehouse, "planted"))
    shares = conclusion.results[0]
    assert (conclusion.decision, label(shares)[0]) == ("ship", "Better")
    assert shares.relative_interval[0] < 3 < shares.relative_interval[1]


@pytest.mark.parametrize(
    ("name", "verdicts", "decision", "words"),
    [
        ("planted", {"shares": "better"}, "ship", "Better on shares. No clear difference on =1+1."),
        ("planted", {"shares": ("better", "inconclusive")}, "ship", "supports shipping"),
        ("planted", {}, "inconclusive", "no proof that the feature does nothing"),
        ("planted", {LONG: "better", "retention": "better"}, "inconclusive", "No clear difference"),
        ("planted", {"shares": "worse"}, "do_not_ship", "Worse on shares."),
        ("planted", {"shares": "better", "=1+1": "worse"}, "mixed", "Worse on =1+1."),
        ("planted", {"shares": "better", "retention": "worse"}, "do_not_ship", "Worse on the guardrail retention."),
        ("planted", {"shares": "better", "retention": None}, "ship_with_reservations", "would go unseen"),
        ("planted", {"shares": "better", "=1+1": None}, "ship_with_reservations", "no figure for =1+1"),
        ("planted", {"shares": "better", LONG: "worse"}, "ship_with_reservations", "Among the other metrics"),
        ("planted", {"shares": None, "=1+1": None}, "no_verdict", "No primary metric has a figure"),
        ("running", {"shares": ("better", "inconclusive")}, "wait", "Too early to tell"),
        ("running", {"shares": "better"}, "ship_with_reservations", "rule out harm to =1+1 and retention"),
        ("running", dict.fromkeys(["shares", "=1+1", "retention"], "better"), "ship", "only for the days so far"),
        (
            "running",
            {"shares": "better", "retention": ("worse", "inconclusive")},
            "ship_with_reservations",
            "(guardrail): Possible harm",
        ),
        ("by_user", {"shares": "better"}, "ship_with_reservations", "randomised one by one"),
        ("lopsided", {"shares": "better"}, "invalid", "Failed check sample_ratio"),
    ],
)
def test_decision(facts_with, name, verdicts, decision, words):
    facts = facts_with(name, verdicts)
    assert [conclusion.decision for conclusion in conclusions(facts)] == [decision]
    assert words in as_text(facts)


def changed(facts, checks=None, **settings):
    experiments = {facts.name: facts.experiment.model_copy(update=settings)}
    update = {"experiments": experiments, "checks": facts.project.checks.model_copy(update=checks)}
    return replace(facts, freshness=Freshness(facts.freshness.engine, facts.project.model_copy(update=update), STAGES))


def test_leaking_spillover_and_uncorrected_tests_are_reservations(facts_with):
    facts = facts_with("planted", {"shares": "better"})
    for other, words in (changed(facts, {"min_wgsr": 1}), "crossed"), (changed(facts, correction="none"), "2 primary"):
        [conclusion] = conclusions(other)
        assert conclusion.decision == "ship_with_reservations"
        assert words in conclusion.reservations[-1]


def test_an_interval_that_the_correction_overrules_is_explained(facts_with):
    facts = facts_with("planted", {})
    assert facts.results[0].interval[0] > 0
    assert "could be chance" in remarks(facts.results[0], facts)[-1]


@pytest.mark.parametrize(("metric", "worst"), [("shares", "-3.0%"), ("=1+1", "+5.0%")])
def test_a_quiet_guardrail_says_how_much_harm_is_possible(facts_with, metric, worst):
    facts = facts_with("planted", {})
    bounds = {"ci_low": -3, "ci_high": 5, "relative_ci_low": -0.03, "relative_ci_high": 0.05}
    result = replace(facts.results[0], row=facts.results[0].row | bounds | {"role": "guardrail", "metric": metric})
    assert remarks(result, facts)[-1] == f"A change as bad as {worst} is not ruled out."


@given(st.floats(-1e15, 1e15, allow_subnormal=False))
def test_a_figure_keeps_its_sign_and_size(value):
    assert float(wording.change(value).replace(",", "")) == pytest.approx(value, rel=5.1e-4, abs=0)
    shown = float(wording.lift(value).replace(",", "").rstrip("%"))
    assert (shown > 0, shown < 0) == (value > 0, value < 0)
    assert shown == pytest.approx(100 * value, abs=0.0501)


@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6)), max_size=8))
def test_a_scale_holds_zero_and_every_estimate(estimates):
    scale = Scale.around((point, (point - reach, point + reach)) for point, reach in estimates)
    assert all(0 < scale.place(point) < 100 for point, _ in [(0, 0), *estimates])
    assert 0 in scale.ticks()


def test_one_wide_interval_does_not_flatten_the_rest():
    scale = Scale.around([(0.02, (0.01, 0.03)), (0.01, (0, 0.02)), (0, (-50, 50))])
    assert scale.place(0.03) - scale.place(0.01) > 10
