import json
from dataclasses import asdict, replace

import numpy as np
import pytest
import yaml

from spillover_assets.errors import SpilloverError
from spillover_assets.stages.chain import load_project
from spillover_assets.studies.plan import rehearsing as planning_rehearsal
from spillover_assets.studies.plan.designs import Detectable
from spillover_assets.studies.plan.figure import plan_figure
from spillover_assets.studies.plan.plan import Request
from spillover_assets.studies.plan.planner import make_plan
from spillover_assets.studies.plan.recommend import recommend
from spillover_assets.studies.plan.tables import tables
from spillover_assets.studies.plan.words import remarks, screen
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import day, experiment, rows, run_stages, small_log, write_settings
from tests.support.quick import one_file_project, run_up_to

LOG = small_log()
BEFORE = LOG[LOG["day"] < day(15)]


def plan_of(folder, **request):
    run_stages(folder, stages=("interactions", "users"))
    project = load_project(folder)
    with open_warehouse(project) as engine:
        return make_plan(engine, project, "trial", Request(**{"caps": ["12"], "durations": ()} | request))


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """Made when the logs end on the eve of the experiment."""
    return plan_of(one_file_project(tmp_path_factory.mktemp("eve"), BEFORE), effect=0.9)


def test_days_from_the_start_on_change_nothing(plan, finished):
    later = plan_of(finished, effect=0.9)
    assert (later.configured.detectable, later.behaviors) == (plan.configured.detectable, plan.behaviors)
    assert later.configured.expected_wgsr == plan.configured.expected_wgsr
    assert any("already assigned" in note for note in later.notes)


def test_containment_is_that_of_the_groups_of_friends(plan):
    week = BEFORE.query("behavior == 'share' and source != target and day >= @day(8)")
    groups = week[["source", "target"]].map(lambda user: int(user[1:]) // 12)
    inside = (groups["source"] == groups["target"]).mean()
    assert plan.configured.exposure_contrast == pytest.approx(inside, abs=0.03)
    assert plan.configured.expected_wgsr == pytest.approx((1 + inside) / 2, abs=0.015)
    by_user = plan.by_cap()[0]
    assert (by_user.design, by_user.expected_wgsr, by_user.hidden_spillover) == ("user", 0.5, 1)


def test_less_traffic_flatters_wgsr_and_costs_power_but_hides_as_much(plan):
    half, whole = (next(one for one, _ in plan.by_size() if one.traffic == traffic) for traffic in (0.5, 1))
    assert half.expected_wgsr > whole.expected_wgsr
    assert half.hidden_spillover == pytest.approx(whole.hidden_spillover)
    assert (half.detectable["shares"].with_cupac or float("inf")) > whole.detectable["shares"].with_cupac


def test_a_behaviors_precision_and_recall_agree_with_pandas(plan):
    events = BEFORE.query("behavior != 'watch' and source != target")
    events = events.assign(pair=[frozenset(ends) for ends in zip(events["source"], events["target"], strict=True)])
    pairs = set(events.query("behavior == 'message' and day < @day(8)")["pair"])
    later = events.query("behavior == 'share' and day >= @day(8)")["pair"]
    [score] = [score for score in plan.behaviors if score.behavior == "message"]
    expected = len(pairs), len(pairs & set(later)) / len(pairs), later.isin(pairs).mean()
    assert (score.pairs, score.precision, score.recall) == pytest.approx(expected)


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.parametrize("changes", [{}, pytest.param({"clustering": {"method": "louvain"}}, marks=pytest.mark.slow)])
def test_a_run_with_the_printed_lines_assigns_the_recommended_design(spillover, tmp_path, changes):
    folder = one_file_project(tmp_path, small_log(14, users=1800, events_a_day=1500), **changes)
    said = spillover("plan", "trial", "-p", folder, "--cap", 12, "--days", 7).out
    assert len(said.splitlines()) <= 25 and max(map(len, said.splitlines()[:-1])) < 80
    edits = yaml.safe_load(said.split("set in spillover.yaml:")[1].split("\n\n")[0])
    settings = yaml.safe_load((folder / "spillover.yaml").read_text())
    settings["experiments"]["trial"] |= edits["experiments"]["trial"]
    settings["clustering"] |= edits.get("clustering", {})
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings))
    run_up_to(folder, "assignments")
    [(cap,)] = rows(folder, "SELECT max_cluster_size FROM design_choices WHERE chosen")
    assert said.startswith(f"trial: Randomise by clusters of at most {cap} users") and said.count("Randomise") == 1


@pytest.mark.slow
def test_the_plan_chooses_within_the_slots_that_a_layer_has_left(tmp_path):
    shares = {"arms": {"control": 0.25, "treatment": 0.25}, "layer": "feed"}
    first, trial = experiment(**shares), experiment(**shares, max_cluster_size="auto")
    log = small_log(14, users=1200, events_a_day=1500)
    run_up_to(one_file_project(tmp_path, log, experiments={"first": first}), "assignments")
    found = plan_of(one_file_project(tmp_path, log, experiments={"first": first, "trial": trial}))
    run_up_to(tmp_path, "assignments")
    assert rows(tmp_path, "SELECT reason FROM design_choices WHERE chosen") == [(found.auto.reason,)]
    assert not found.settings and not any("layer" in note for note in found.notes)


def test_the_recommendation_fits_a_screen_with_any_number_of_metrics_and_cautions(plan):
    names = [f"\x1b[2J{number}\n{'long ' * 30}" for number in range(40)]
    many = dict.fromkeys(names, plan.configured.detectable["shares"])
    crowded = replace(
        plan,
        question=replace(plan.question, deciding=names),
        configured=replace(plan.configured, detectable=many),
        recommendation=replace(plan.recommendation, design=replace(plan.recommendation.design, detectable=many)),
        cautions=["Mind this. " * 10] * 9,
    )
    lines = screen(crowded, every=False)
    assert len(lines) < 24 and max(map(len, lines)) < 80 and all(map(str.isprintable, lines))
    assert "37 other primary metrics" in " ".join(lines) and "more cautions" in lines[-1]
    assert " ".join(screen(crowded, every=True)).count("Mind") == 90


@pytest.mark.slow
def test_a_population_too_large_to_collect_gets_the_same_figures(plan, tmp_path, monkeypatch):
    monkeypatch.setattr(planning_rehearsal, "MOST_USERS_COLLECTED", 0)
    found = plan_of(one_file_project(tmp_path, BEFORE)).configured.detectable["shares"]
    assert asdict(found) == pytest.approx(asdict(plan.configured.detectable["shares"]), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("no_dagster")
def test_the_command_plans_a_future_experiment_and_freezes_nothing(spillover, tmp_path):
    metrics = {"<b>$x$": {"type": "count", "behavior": "share"}, "never": {"type": "count", "behavior": "gift"}}
    future = {"trial": experiment(start=day(20_000), end=None)}
    folder = one_file_project(tmp_path, BEFORE, end=day(14), metrics=metrics, experiments=future)
    arguments = "plan", "trial", "-p", folder, "--cap", 6, "--cap", "auto", "--days", 7, "--effect", "1%"
    text, figures = spillover(*arguments, "--all"), spillover(*arguments, "--json")
    assert (text.code, figures.code) == (0, 0)
    found = json.loads(figures.out)
    assert {design["max_cluster_size"] for design in found["designs"]} == {6, 12, None} | (
        {found["auto"]["max_cluster_size"]} - {1}
    )
    assert not found["recommendation"]["enough_power"]
    words = " ".join(text.out.split())
    for phrase in "<b>$x$", "never is zero", "Plan again nearer", "too little power for a lift of 1%":
        assert phrase in words
    assert f"{found['configured']['expected_wgsr']:.3f}" in words
    assert (folder / "reports" / "trial-plan.png").read_bytes().startswith(b"\x89PNG")
    assert rows(folder, "SELECT count(*) FROM assignments") == [(0,)]


def printed(plan):
    return " ".join([*map(str, tables(plan)), *remarks(plan), *screen(plan, every=True)])


def test_a_huge_lift_is_printed_and_drawn_as_one_that_cannot_be_detected(plan):
    def sparse(design):
        return replace(design, detectable=dict.fromkeys(design.detectable, Detectable(1, 49.84, 49.84)))

    designs = list(map(sparse, plan.designs))
    found = recommend(designs, sparse(plan.configured), plan.question)
    huge = replace(plan, designs=designs, configured=sparse(plan.configured), recommendation=found)
    assert "4984" not in printed(huge).replace(",", "")
    assert all(cell == "cannot be detected" for row in list(tables(huge))[1][2] for cell in row[1:])
    for panel in plan_figure(huge).axes[1:3]:
        low, high = panel.get_ylim()
        shown = [label.get_text() for label in panel.get_yticklabels() if low <= label.get_position()[1] <= high]
        assert shown[-1] == "cannot be\ndetected"


@pytest.mark.slow
def test_auto_is_planned_as_the_pipeline_then_freezes_it(tmp_path):
    graph = {"window_days": 14, "strength": "forecast"}
    trial = experiment(max_cluster_size="auto")
    folder = one_file_project(tmp_path, BEFORE, graph=graph, experiments={"trial": trial})
    before = plan_of(folder, caps=(), effect=0.9)
    run_stages(folder, stages=("graph_edges", "clusters", "cluster_quality", "assignments"))
    after = plan_of(folder, effect=0.9)
    [(cap, reason, error)] = rows(
        folder, "SELECT max_cluster_size, reason, expected_error FROM design_choices WHERE chosen"
    )
    for found in before, after:
        assert (found.auto.max_cluster_size, found.configured.max_cluster_size or 1) == (cap, cap)
        assert found.configured.launch_error == pytest.approx(error)
        assert reason in printed(found)
        assert "weights" not in printed(found) and "Suggested" not in printed(found)
    assert (before.auto.frozen, after.auto.frozen) == (False, True)


@pytest.mark.slow
def test_clustering_is_not_worth_it_when_contacts_are_drawn_at_random(tmp_path):
    log = small_log(users=1200, events_a_day=600).query("day < @day(15)")
    log = log.assign(target=np.random.default_rng(0).permutation(log["target"]))
    found = plan_of(one_file_project(tmp_path, log), caps=["6"], effect=0.9)
    assert "Clustering is not worth it" in found.recommendation.reason
    assert (found.recommendation.design.design, found.settings) == (
        "user",
        {"experiments.trial.max_cluster_size": "auto"},
    )


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.slow
@pytest.mark.long
def test_a_new_project_on_the_higgs_log_is_told_not_to_cluster(datasets, spillover, tmp_path):
    assert spillover("init", tmp_path, "--from", datasets / "higgs-activity_time.txt.gz").code == 0
    said = " ".join(spillover("plan", "example", "-p", tmp_path, "--traffic", "100%").out.split())
    assert said.startswith("example: Randomise by user")
    assert "Clustering is not worth it" in said


def test_one_day_of_history_is_too_little(tmp_path):
    with pytest.raises(SpilloverError, match="needs two or more days"):
        plan_of(one_file_project(tmp_path, LOG[LOG["day"] == day(1)]))


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["trail"], "trial"),
        (["trial", "--effect", "5"], "--effect"),
        (["trial", "--power", "nan"], "--power"),
        (["trial", "--traffic", "120%"], "--traffic"),
        (["trial", "--cap", "0"], "max_cluster_size"),
    ],
)
def test_a_wrong_argument_is_named_before_any_work(spillover, tmp_path, arguments, named):
    write_settings(tmp_path)
    outcome = spillover("plan", *arguments, "-p", tmp_path)
    assert outcome.code == 1
    assert named in outcome.err
    assert not (tmp_path / "warehouse.duckdb").exists()
