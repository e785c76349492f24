"""From the table `verdicts` and the checks to a decision."""

import re
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.helpers import words
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report.page import render
from spillover_assets.report.page.scale import Scale
from spillover_assets.report.text.metric import measured, remarks, verdict
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.warehouse.migrations import SCHEMA
from tests.support.report import LONG, METRICS

WIN = {"shares": "better", "=1+1": "better"}
KEPT = METRICS["retention"]["label"]
QUIET = ("inconclusive", "inconclusive")


@pytest.fixture
def facts_with(warehouse):
    """An experiment's facts, with these verdicts for a planned end, for every look and on a margin."""
    engine, project = warehouse

    def change(name, verdicts):
        update = "UPDATE verdicts SET planned_end_verdict = $last, always_valid_verdict = $always"
        engine.execute(update, last="inconclusive", always="inconclusive")
        for metric, found in verdicts.items():
            last, always, *margin = found if isinstance(found, tuple) else (found, found)
            engine.execute(f"{update} WHERE metric = $metric", last=last, always=always, metric=metric)
            if margin:
                columns = "margin = 0.01, planned_end_margin_verdict = $shown, always_valid_margin_verdict = $shown"
                engine.execute(f"UPDATE verdicts SET {columns} WHERE metric = $metric", shown=margin[0], metric=metric)
        return current_facts(engine, project, name)

    with engine.transaction(keep=False):
        yield change


def test_a_planted_effect_is_found(warehouse):
    [conclusion] = conclusions(current_facts(*warehouse, "planted"))
    shares = conclusion.results[0]
    assert (conclusion.decision, verdict(shares)[0]) == ("ship", "Better")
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
        ("planted", {"shares": "better", "retention": "worse"}, "do_not_ship", f"Worse on the guardrail {KEPT}."),
        ("planted", {"shares": "better", "retention": None}, "ship_with_reservations", "would go unseen"),
        ("planted", {"shares": "better", "=1+1": None}, "ship_with_reservations", "no figure for =1+1"),
        ("planted", {"shares": "better", LONG: "worse"}, "ship_with_reservations", "Among the other metrics"),
        ("planted", {"shares": None, "=1+1": None}, "no_verdict", "No primary metric has a figure"),
        ("running", {"shares": ("better", "inconclusive")}, "wait", "Too early to tell"),
        ("running", {"shares": "better"}, "ship_with_reservations", f"rule out harm to =1+1 and {KEPT}"),
        ("running", dict.fromkeys(["shares", "=1+1", "retention"], "better"), "ship", "only for the days so far"),
        ("running", WIN | {"retention": ("worse", "inconclusive")}, "ship_with_reservations", "No harm found so far"),
        ("planted", WIN | {"retention": ("worse", "inconclusive")}, "do_not_ship", "(guardrail): Possible harm"),
        ("planted", {"retention": ("worse", "inconclusive")}, "inconclusive", f"{KEPT} shows signs of harm"),
        ("planted", WIN | {"retention": ("worse", "worse", "within")}, "ship", "Within its margin"),
        ("planted", WIN | {"retention": (*QUIET, "unclear")}, "inconclusive", "smaller than its margin"),
        ("planted", WIN | {"retention": (None, None, None)}, "inconclusive", "smaller than its margin"),
        ("planted", WIN | {"retention": ("worse", "worse", "unclear")}, "do_not_ship", "a guardrail is worse"),
        ("running", WIN | {"retention": (*QUIET, "within")}, "ship", "only for the days so far"),
        ("running", WIN | {"retention": (*QUIET, "unclear")}, "wait", "Harm not ruled out"),
        ("running", WIN | {"retention": ("worse", "worse", "unclear")}, "wait", f"{KEPT} shows signs of harm"),
        ("running", WIN | {"retention": ("worse", "worse", "beyond")}, "do_not_ship", "a guardrail is worse"),
        ("by_user", {"shares": "better"}, "ship_with_reservations", "randomised one by one"),
        ("lopsided", {"shares": "better"}, "invalid", "Failed check sample_ratio"),
    ],
)
def test_decision(facts_with, name, verdicts, decision, words):
    facts = facts_with(name, verdicts)
    assert [conclusion.decision for conclusion in conclusions(facts)] == [decision]
    assert words in as_text(facts)


def changed(facts, **keys):
    """The same stored rows, under an edited project file."""
    return replace(facts, freshness=Freshness(facts.freshness.engine, facts.project.model_copy(update=keys), STAGES))


def test_leaking_spillover_and_uncorrected_tests_are_reservations(facts_with):
    facts = facts_with("planted", {"shares": "better"})
    leaking = changed(facts, checks=facts.project.checks.model_copy(update={"min_wgsr": 1}))
    facts.freshness.engine.execute("UPDATE verdicts SET correction = 'none'")
    [conclusion] = conclusions(leaking)
    assert conclusion.decision == "ship_with_reservations"
    assert "crossed" in conclusion.reservations[-2] and "2 primary" in conclusion.reservations[-1]


def test_results_are_read_as_they_were_stored_whatever_the_project_file_says_now(facts_with):
    facts = facts_with("planted", {"shares": "better"})
    edits = {"primary": None, "guardrails": (), "alpha": 0.2, "end": None, "correction": "none"}
    experiments = {"planted": facts.experiment.model_copy(update=edits)}
    later = changed(facts, metrics={"shares": facts.project.metrics["retention"]}, experiments=experiments)
    assert (later.final, later.alpha, later.correction) == (True, 0.05, "holm")
    assert [(one.row, one.prefix) for one in later.results] == [(one.row, one.prefix) for one in facts.results]
    assert [measured(result) for result in later.results[:2]] == [
        "This metric has since been changed or removed. It was measured as: count of share.",
        "This metric has since been changed or removed. It was measured as: count of message.",
    ]
    assert "Better on shares" in as_text(later) and "It was measured as: count of share." in render(later)


def test_rows_of_an_earlier_release_rest_on_the_fixed_test_if_they_ended_as_planned(warehouse):
    engine, project = warehouse
    with engine.transaction(keep=False):
        for table in "readouts", "verdicts":
            names = [row["column_name"] for row in engine.read(f"DESCRIBE {table}")]
            new = [name for name in names if re.search("planned_end|margin|alpha|definition|direction", name)]
            engine.execute(f"UPDATE {table} SET {', '.join(f'{name} = NULL' for name in new)}")
        engine.execute("UPDATE verdicts SET cohort = 'members'; DELETE FROM cohort_readouts")
        engine.connection.execute((SCHEMA / "0007" / "written_earlier.sql").read_text(encoding="utf-8"))
        facts = current_facts(engine, project, "planted")
        shares, messages, *_ = facts.results
        assert (shares.interval, facts.alpha) == ((shares.row["ci_low"], shares.row["ci_high"]), 0.05)
        assert (conclusions(facts)[0].decision, messages.row["direction"]) == ("ship", "down")
        assert "daily looks before" not in render(facts)
        running = current_facts(engine, project, "running").results[0]
        assert running.interval == (running.row["always_valid_ci_low"], running.row["always_valid_ci_high"])


def test_an_exploratory_metric_is_shown_as_such_and_has_no_part_in_the_decision(facts_with):
    facts = facts_with("planted", {"shares": "better", LONG: "worse"})
    facts.freshness.engine.execute("UPDATE verdicts SET role = 'exploratory' WHERE metric = $metric", metric=LONG)
    assert conclusions(facts)[0].decision == "ship"
    assert "Exploratory: worse" in render(facts)


def test_an_interval_that_the_correction_overrules_is_explained(facts_with):
    facts = facts_with("planted", {})
    assert facts.results[0].interval[0] > 0
    assert "could be chance" in remarks(facts.results[0], facts)[-1]


@pytest.mark.parametrize(("metric", "worst"), [("shares", "-3.0%"), ("=1+1", "+5.0%")])
def test_a_quiet_guardrail_says_how_much_harm_is_possible(facts_with, metric, worst):
    facts = facts_with("planted", {})
    bounds = {"ci_low": -3, "ci_high": 5, "relative_ci_low": -0.03, "relative_ci_high": 0.05}
    [result] = [result for result in facts.results if result.row["metric"] == metric]
    result = replace(result, row=result.row | bounds | {"role": "guardrail", "verdict": "inconclusive"}, prefix="")
    assert remarks(result, facts)[-1] == f"A change as bad as {worst} is not ruled out."


@given(st.floats(-1e15, 1e15, allow_subnormal=False))
def test_a_figure_keeps_its_sign_and_size(value):
    assert float(words.change(value).replace(",", "")) == pytest.approx(value, rel=5.1e-4, abs=0)
    shown = float(words.lift(value).replace(",", "").rstrip("%"))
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
