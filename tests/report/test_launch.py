"""The effect at full rollout on the page, in the terminal and in the list of experiments."""

import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from spillover_assets.inference.rollout.result import FIGURES
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report.overview import overview
from spillover_assets.report.page import charts, render
from spillover_assets.report.page.environment import template
from spillover_assets.report.previews import previews
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import current_facts
from tests.report.figures import assert_reads_as, compare, last_rows, launch_rows, unfold
from tests.support.report import CAPTIONS, HOSTILE

ESTIMATE = {
    **{"direct_effect": -0.05, "spillover_effect": -0.15, "spillover_p_value": 0.012, "baseline": 0.8},
    **{"spillover_std_error": 0.05, "at_others_cost": False},
    **{"effect": -0.2, "std_error": 0.05, "ci_low": -0.3, "ci_high": -0.1},
    **{"relative_effect": -0.25, "relative_ci_low": -0.36, "relative_ci_high": -0.13},
    **{"status": "ok", "note": None, "assumption": "It assumes <i>this</i>."},
}
WITHHELD = dict.fromkeys(FIGURES) | {"status": "weak_ties", "note": "Ties say <i>too little</i>.", "assumption": None}
POINTS = [(False, 0.1, 0.78), (False, 0.4, 0.74), (True, 0.5, 0.68), (True, 0.9, 0.61)]


@pytest.fixture
def engine(warehouse, monkeypatch):
    monkeypatch.setattr(
        "spillover_assets.stages.decision.facts.experiment.MOST_IN_DETAIL", 1
    )  # plots take most of the time
    with warehouse[0].transaction(keep=False):
        yield warehouse[0]


@pytest.fixture
def facts_with(warehouse, engine):
    """An experiment's facts, with these columns in every row of `full_rollout`."""

    def change(name, columns):
        engine.execute(f"UPDATE full_rollout SET {', '.join(f'{key} = ${key}' for key in columns)}", **columns)
        engine.execute("DELETE FROM exposure_response")
        for treated, exposure, outcome in POINTS:
            engine.execute(
                f"""INSERT INTO exposure_response SELECT experiment, day, metric, arm,
                {treated}, {exposure}, {outcome}, {outcome} - 0.02, {outcome} + 0.03, 100 FROM full_rollout"""
            )
        return current_facts(engine, warehouse[1], name)

    return change


def test_a_launch_far_from_the_readout_leads_and_leaves_the_decision_to_it(facts_with, tab):
    facts = facts_with("planted", ESTIMATE)
    card = unfold(tab, render(facts)).locator(".card[data-metric=shares]")
    text = " ".join(card.inner_text().split())
    assert "-25.0% if everyone had it From 0.80 to 0.60 <i>shares</i> a user. Likely range: -36.0% to -13.0%." in text
    assert "In the test: +" in text and "The decision rests on the test" in tab.inner_text("#verdict")
    assert "one look" not in tab.inner_text("#verdict") and "assumes" not in tab.inner_text("#verdict")
    assert ESTIMATE["assumption"] in tab.inner_text("#methods")
    assert conclusions(facts)[0].decision == "ship"
    assert "shares (primary): Better. -25.0% if everyone had it (95% interval -36.0% to -13.0%)." in as_text(facts)
    for text in tab.inner_text("#launch"), as_text(facts):
        assert "Clear evidence of spillover: -6.2% from having it, and -18.7% from friends" in text

    rows = launch_rows(launch.row for launch in facts.launches.values()) + [result.row for result in facts.results]
    assert compare(tab, "launch", rows).count("relative_ci") == len(facts.results) == 4
    alternative = tab.locator(".exposure img").get_attribute("alt")
    assert "In control: 0.7800 at 10% (0.7600 to 0.8100); 0.7400 at 40%" in alternative
    assert "With the feature: 0.6800 at 50%" in alternative


@pytest.mark.parametrize(
    ("gap", "error", "at_others_cost", "leads"),
    [(0, 0.9, False, True), (2.4, 2, False, False), (-2.5, 2, False, True), (0.1, 2, True, True)],
)
def test_a_launch_leads_where_it_is_expected_to_be_closer(facts_with, gap, error, at_others_cost, leads):
    """With twice the readout's standard error, it takes a gap of √6 = 2.45 of those."""
    readout = facts_with("planted", ESTIMATE).results[0].row
    own = {"effect": readout["effect"] + gap * readout["std_error"], "std_error": error * readout["std_error"]}
    facts = facts_with("planted", ESTIMATE | own | {"at_others_cost": at_others_cost})
    [listed] = [each for each in overview(facts.freshness) if each.experiment == "planted"]
    card = re.search(r'class="card" data-metric="shares".*?class="card"', render(facts), re.DOTALL)[0]
    line = re.search(r"shares \(primary\).*\n.*", as_text(facts))[0]
    for text in card, line, str(listed.sizes[-1]):
        assert (re.search("if everyone had it|in the test", text)[0] != "in the test") == leads
        assert ("at other users" in text) == at_others_cost


@pytest.mark.parametrize(
    "columns", [{"spillover_p_value": 0.013}, {"spillover_p_value": None}, {"spillover_effect": -0.0004}]
)
def test_no_split_is_shown_unless_spillover_is_clear_among_four_metrics_and_clear_of_zero(facts_with, columns):
    facts = facts_with("planted", ESTIMATE | columns)
    assert "from friends having it" not in render(facts) + as_text(facts)


def test_what_the_assumptions_share_is_said_once(facts_with, engine):
    facts = facts_with("planted", ESTIMATE)
    engine.execute("UPDATE full_rollout SET assumption = 'It is linear. So is ' || metric || '.'")
    for text in render(facts), as_text(facts):
        assert [text.count(each) for each in ("It is linear.", "shares: So is shares.", "So is =1+1.")] == [1, 1, 1]


def test_a_figure_that_rests_on_no_exposure_has_its_assumption_on_its_card(facts_with, engine):
    facts = facts_with("planted", ESTIMATE | {"assumption": "Only both ends count."})
    engine.execute("DELETE FROM exposure_response")
    assert "Only both ends count." in render(facts).partition("<nav")[0]


def test_the_plot_has_each_arms_points_and_intervals_and_the_two_ends(facts_with):
    facts, panel = facts_with("planted", ESTIMATE), Figure().subplots()
    charts.outcome_by_exposure(panel, facts.launches["shares", "treatment"])
    drawn = np.concatenate([line.get_xydata() for line in panel.lines])
    assert drawn == pytest.approx(np.array([*(point[1:] for point in POINTS), (0, 0.8), (1, 0.6)]))
    bars = np.concatenate([each.get_segments() for each in panel.collections])
    assert bars == pytest.approx(np.array([[(x, y - 0.02), (x, y + 0.03)] for _, x, y in POINTS]))
    assert len({line.get_marker() for line in panel.lines}) == 3, "print may have no color"
    assert list(previews(facts, "full_rollout")) == ["outcome_by_exposure"]


def test_while_it_runs_the_interval_is_said_to_be_for_one_look(facts_with, tab):
    no_lift = {"relative_effect": None, "relative_ci_low": None, "relative_ci_high": None, "spillover_p_value": 0.4}
    facts = facts_with("running", ESTIMATE | no_lift)
    unfold(tab, render(facts))
    text = " ".join(tab.inner_text("#verdict").split())
    assert "-0.200 if everyone had it" in text and "one look" in text and "one look" in as_text(facts)


def test_a_withheld_estimate_gives_its_reason_and_no_other_figure_takes_its_place(facts_with, tab):
    facts = facts_with(HOSTILE, WITHHELD)
    unfold(tab, render(facts))
    for place in tab.inner_text("#launch"), as_text(facts):
        assert WITHHELD["note"] in place
    assert tab.locator(".exposure, [data-table=full_rollout], [data-column^=full_rollout]").count() == 0
    assert "gap between the two" in tab.inner_text("#designs")


def test_results_stored_without_it_keep_the_line_through_two_designs(original, warehouse, engine, tab):
    engine.execute("DELETE FROM full_rollout")
    engine.execute("DELETE FROM bookkeeping.partitions WHERE stage = 'full_rollout'")
    facts = current_facts(engine, warehouse[1], HOSTILE)
    unfold(tab, render(facts))
    interference = last_rows(original, HOSTILE, "interference")
    shown = tab.locator("#designs [data-column^=full_rollout_]").first
    [row] = [row for row in interference if (row["metric"], row["arm"]) == facts.detailed[0].key]
    assert_reads_as(shown.inner_text(), row[shown.get_attribute("data-column")])
    assert row["assumption"] in tab.inner_text("#designs") and "two designs" in tab.inner_text("#launch")
    assert "yet to be computed" in render(current_facts(engine, warehouse[1], "by_user"))


def test_stale_figures_are_not_shown(facts_with, engine):
    engine.execute("UPDATE bookkeeping.partitions SET fingerprint = 'other' WHERE stage = 'full_rollout'")
    facts = facts_with("planted", ESTIMATE)
    page = render(facts)
    assert "out of date" in page and "-25.0%" not in page + as_text(facts)
    assert not any(each.full_rollout for each in overview(facts.freshness))


def test_the_index_has_the_primary_metrics_unless_a_check_failed(facts_with, warehouse, engine, tab):
    facts_with("planted", ESTIMATE)
    experiments = overview(Freshness(engine, warehouse[1], STAGES))
    tab.set_viewport_size({"width": 320, "height": 800})
    tab.set_content(template("index.html").render(experiments=experiments, synthetic=False))
    assert tab.evaluate("document.documentElement.scrollWidth") <= 320
    planted, lopsided = (tab.locator("tbody tr", has_text=name).inner_text() for name in ("Bold", "lopsided"))
    assert (planted.count("-25.0%"), planted.count("-36.0% to -13.0%"), "img" in planted) == (2, 2, False)
    assert "%" not in lopsided


def test_the_commands_give_the_rows_of_the_table(folder, spillover):
    stored = {row["metric"]: (row["status"], row["effect"]) for row in last_rows(folder, "planted", "full_rollout")}
    reported = json.loads(spillover("report", "planted", "-p", folder, "--json").out)["full_rollout"]
    assert {row["metric"]: (row["status"], row["effect"]) for row in reported} == stored != {}
    listed = json.loads(spillover("experiments", "-p", folder, "--json").out)["experiments"]
    [rows] = [each["full_rollout"] for each in listed if each["experiment"] == "planted"]
    assert rows == [row for row in reported if row["metric"] in ("shares", "=1+1")]
    assert CAPTIONS["title"] in spillover("experiments", "-p", folder).out


def test_the_cap_is_shown_and_under_auto_its_reason(warehouse, engine, tab):
    unfold(tab, render(current_facts(engine, warehouse[1], HOSTILE)))
    assert (tab.inner_text("[data-cap]"), tab.locator("#choice").count()) == ("12 users", 0)
    figures = {"balance": 0.1, "eligible": True, "effective_clusters_per_arm": 30.2, "containment": 0.5}
    rows = [
        figures | {"max_cluster_size": 1, "chosen": False, "expected_error": 0.44, "reason": None},
        figures | {"max_cluster_size": 12, "chosen": True, "expected_error": 0.31, "reason": "It is <i>best</i>."},
    ]
    engine.write("design_choices", rows, experiment=HOSTILE)
    unfold(tab, render(current_facts(engine, warehouse[1], HOSTILE)))
    assert "It is <i>best</i>." in tab.inner_text("#choice")

    engine.execute("UPDATE design_choices SET chosen = NOT chosen, reason = 'Clusters gain too little.'")
    engine.execute("UPDATE experiments SET max_cluster_size = 1")
    unfold(tab, render(current_facts(engine, warehouse[1], HOSTILE)))
    assert "Clusters gain too little." in tab.inner_text("#clusters") and tab.locator("#clusters img").count() == 0
    assert "randomised one by one" in tab.inner_text("#verdict") and "Groups of" not in tab.inner_text("main")
