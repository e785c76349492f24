"""An assignment is made only from an approved snapshot, and never changes by itself."""

import pytest

from spillover_assets import SpilloverError
from spillover_assets.stages.assignments.frozen import frozen_error
from tests.support.pipeline import day, experiment, rows, run_stages, tables, write_settings
from tests.support.quick import one_file_project, run_up_to

pytestmark = pytest.mark.usefixtures("no_dagster")

FIFTH = {"control": 0.2, "treatment": 0.2}
RAMP = [{"date": day(18), "arms": {"control": 0.4, "treatment": 0.4}}]
SHARES = {"type": "count", "behavior": "share"}


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ({"buckets": 8}, "buckets was 6 and is now 8"),
        ({"seed": "other"}, 'seed was "trial" and is now "other"'),
        ({"start": day(16)}, 'start was "2026-03-15" and is now "2026-03-16"'),
        ({"arms": {"treatment": 0.5, "control": 0.5}}, "arms was"),
        ({"snapshot": day(8)}, "snapshot was 2026-03-15 and is now 2026-03-08"),
    ],
)
def test_an_edit_is_refused_by_name(finished, spillover, edit, named):
    before = tables(finished)
    write_settings(finished, experiments={"trial": experiment(**edit)})
    outcome = spillover("run", "-p", finished)
    assert outcome.code == 1
    assert named in outcome.err and "--replace-assignment trial" in outcome.err
    assert tables(finished) == before


def test_the_command_that_a_refusal_suggests_quotes_the_name():
    assert "spillover run --replace-assignment 'new feed'." in str(frozen_error("new feed", "seed changed"))


@pytest.mark.slow
def test_the_flag_replaces_an_assignment_and_all_that_follows(finished, spillover, tmp_path):
    changed = {"trial": experiment(seed="other", start=day(17))}
    write_settings(finished, experiments=changed)
    assert spillover("run", "-p", finished, "--replace-assignment", "trial").code == 0
    run_stages(one_file_project(tmp_path / "afresh", experiments=changed))
    assert tables(finished) == tables(tmp_path / "afresh")


def test_a_replacement_that_is_blocked_keeps_the_old_assignment(finished, spillover):
    before = tables(finished)
    write_settings(finished, checks={"block_on": "expected_wgsr", "min_wgsr": 1})
    outcome = spillover("run", "-p", finished, "--replace-assignment", "trial")
    assert outcome.code == 1 and "expected WGSR" in outcome.err
    assert tables(finished) == before


def test_a_new_clustering_moves_nobody(finished):
    before = tables(finished)
    write_settings(finished, clustering={"max_cluster_size": 5})
    run_up_to(finished, "readouts")
    after = tables(finished)
    assert after["clusters"] != before["clusters"]
    assert (after["assignments"], after["readouts"]) == (before["assignments"], before["readouts"])


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"clustering": {"method": "louvain", "max_cluster_size": 5}}, "above the cap of 5"),
        ({"clustering": {"max_cluster_size": 5}, "checks": {"min_stability": 1, "block_on": ["stability"]}}, "stayed"),
    ],
)
def test_a_snapshot_that_fails_a_blocking_check_never_reaches_an_assignment(tmp_path, settings, named):
    one_file_project(tmp_path, **settings)
    for _ in "the run that made the snapshot", "another run":
        with pytest.raises(SpilloverError, match=f"not approved.*{named}"):
            run_stages(tmp_path)
        assert rows(tmp_path, "SELECT count(*) FROM assignments") == [(0,)]
    assert rows(tmp_path, "SELECT approved FROM cluster_quality WHERE snapshot = ?", day(15)) == [(False,)]


@pytest.mark.slow
def test_a_blocked_experiment_does_not_stop_another(tmp_path, spillover):
    experiments = {"trial": experiment(), "early": experiment(start=day(8), end=day(9))}
    checks = {"min_stability": 1, "block_on": ["stability"]}
    one_file_project(tmp_path, experiments=experiments, checks=checks, clustering={"max_cluster_size": 5})
    outcome = spillover("run", "-p", tmp_path)
    assert outcome.code == 1 and outcome.err.count("Error") == 1 and "Traceback" not in outcome.err
    assert rows(tmp_path, "SELECT DISTINCT experiment FROM readouts", file="results.duckdb") == [("early",)]
    first, second, *_ = spillover("status", "-p", tmp_path).out.splitlines()
    assert first.startswith("Not up to date") and second.startswith("assignments of trial: Failing")


def test_a_blocking_observed_wgsr_withholds_the_figures(finished):
    write_settings(finished, checks={"block_on": ["observed_wgsr"], "min_wgsr": 1})
    run_up_to(finished, "readouts")
    assert rows(finished, "SELECT count(*) > 0, count(effect) FROM readouts WHERE day = ?", day(21)) == [(True, 0)]


@pytest.mark.slow
def test_a_ramp_step_added_later_gives_what_planning_it_would_have(tmp_path):
    late, planned = tmp_path / "late", tmp_path / "planned"
    run_stages(one_file_project(late, experiments={"trial": experiment(arms=FIFTH)}), through=day(17))
    before = set(tables(late)["assignments"])
    write_settings(late, experiments={"trial": experiment(arms=FIFTH, ramp=RAMP)})
    run_stages(late)
    run_stages(one_file_project(planned, experiments={"trial": experiment(arms=FIFTH, ramp=RAMP)}))
    assert before < set(tables(late)["assignments"])
    assert tables(late) == tables(planned)
    assert run_stages(late) == []


@pytest.mark.slow
def test_a_ramp_step_may_not_take_clusters_from_the_design_by_user(tmp_path):
    both = {"arms": FIFTH, "user_arms": {"control": 0.1, "treatment": 0.1}}
    run_up_to(one_file_project(tmp_path, experiments={"trial": experiment(**both)}), "assignments", through=day(14))
    write_settings(tmp_path, experiments={"trial": experiment(**both, ramp=RAMP)})
    with pytest.raises(SpilloverError, match="would take clusters whose users are in the design by user"):
        run_up_to(tmp_path, "assignments")


@pytest.mark.slow
def test_a_layer_shares_no_user_even_after_the_clustering_changes(tmp_path):
    first = experiment(start=day(9), layer="feed", arms=FIFTH, user_arms={"control": 0.05, "treatment": 0.05})
    second = experiment(layer="feed", arms=FIFTH, snapshot=day(8))
    run_up_to(one_file_project(tmp_path, experiments={"first": first}), "assignments", through=day(7))
    write_settings(tmp_path, experiments={"second": second, "first": first}, clustering={"max_cluster_size": 4})
    run_up_to(tmp_path, "assignments", through=day(7))
    counts = "SELECT count(DISTINCT experiment), count(*) - count(DISTINCT user_id) FROM assignments"
    assert rows(tmp_path, counts) == [(2, 0)]


def test_an_analysis_changed_after_the_first_readout_fails_a_check_until_it_is_undone(finished, spillover):
    for headline, warned in ("dim", True), ("user_cupac", False):
        write_settings(finished, experiments={"trial": experiment(headline=headline)})
        run_up_to(finished, "readouts")
        assert ('headline was "user_cupac" and is now "dim"' in spillover("status", "-p", finished).out) == warned


@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        ({"metrics": {"shares": SHARES | {"winsorize": 0.9}}}, 'now "primary: count of share capped at 0.9'),
        ({"experiments": {"trial": experiment(guardrails="shares")}}, 'now "guardrail: count of share'),
        ({"metrics": {"shares": SHARES, "active": {"type": "penetration"}}}, None),
    ],
)
def test_redefining_a_metric_changes_the_analysis_and_adding_one_does_not(finished, spillover, edit, warning):
    write_settings(finished, **edit)
    said = spillover("status", "-p", finished).out
    assert warning in said if warning else "analysis_plan" not in said


def test_a_ramp_step_on_a_day_already_measured_is_refused(tmp_path):
    run_up_to(one_file_project(tmp_path, experiments={"trial": experiment(arms=FIFTH)}), "readouts", through=day(18))
    before = tables(tmp_path)
    write_settings(tmp_path, experiments={"trial": experiment(arms=FIFTH, ramp=RAMP)})
    with pytest.raises(SpilloverError, match="new step on 2026-03-18 is not after 2026-03-18"):
        run_up_to(tmp_path, "readouts")
    assert tables(tmp_path) == before


@pytest.mark.slow
def test_a_renamed_experiment_is_refused_until_its_seed_says_which_arms_it_has(tmp_path):
    def arms(name):
        return rows(tmp_path, "SELECT user_id, arm, bucket FROM assignments WHERE experiment = ? ORDER BY 1", name)

    trial = experiment(layer="feed", arms=FIFTH)
    run_up_to(one_file_project(tmp_path, experiments={"trial": trial}), "assignments", through=day(14))
    write_settings(tmp_path, experiments={"renamed": trial})
    with pytest.raises(SpilloverError, match='keep its arms with seed: "trial"'):
        run_up_to(tmp_path, "assignments", through=day(14))
    experiments = {"renamed": trial | {"seed": "trial"}, "new": experiment(seed="new")}
    write_settings(tmp_path, experiments=experiments, clustering={"max_cluster_size": 5})
    run_up_to(tmp_path, "assignments", through=day(14))
    assert arms("renamed") == arms("trial") != arms("new") != []
