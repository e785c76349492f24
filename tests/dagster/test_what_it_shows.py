"""Dagster's staleness, checks, metadata and runs agree with the warehouse."""

import dagster as dg
import pytest

from spillover_assets import SpilloverError, open_project
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.snapshots.clusters import clusters
from spillover_assets.warehouse.connection import open_warehouse
from tests.dagster.shown import add_event, behind, catch_up
from tests.support.history import materialized, not_fresh, tick_sensor, work_to_do
from tests.support.pipeline import day, run_stages, small_log, small_project, tables, write_days


@pytest.mark.slow
def test_a_run_is_one_run_of_catch_up_and_leaves_all_fresh(project, instance):
    [run] = instance.get_runs()
    assert (run.job_name, run.is_success) == ("catch_up", True)
    defs = project.definitions()
    assert (not_fresh(defs, instance), work_to_do(defs, instance)) == (set(), {})
    assert materialized(catch_up(project, instance)) == set()


@pytest.mark.slow
def test_a_late_file_shows_as_work_on_the_assets_that_status_names_but_never_on_the_assignment(project, instance):
    defs = project.definitions()
    quiet = tick_sensor(defs, instance)
    assert quiet.asset_events == [] and tick_sensor(defs, instance, quiet.cursor).skip_message
    add_event(project, 2)
    tick_sensor(defs, instance, quiet.cursor)
    assert (
        set(work_to_do(defs, instance))
        == behind(project)
        == {
            *("interactions", "graph_edges", "clusters", "cluster_quality"),
            *("trial/covariates", "trial/presence", "trial/readouts", "trial/interference", "trial/report"),
            *("trial/full_rollout", "trial/faults", "trial/period_readouts"),
        }
    )
    assert work_to_do(defs, instance)["interactions"].startswith("Stale for 2026-03-02: its files changed.")

    catch_up(project, instance, tags={"spillover/stages": "interactions graph_edges clusters cluster_quality"})
    assert "trial/covariates" in work_to_do(defs, instance)
    assert "trial/covariates" in not_fresh(defs, instance) and "trial/assignments" not in not_fresh(defs, instance)
    (project.folder / "users.csv").write_text("user_id,phone\nu1,web\nu2,ios\n")
    catch_up(project, instance)
    assert (not_fresh(defs, instance), work_to_do(defs, instance)) == (set(), {})
    [latest] = instance.fetch_materializations(dg.AssetKey(["trial", "containment"]), limit=1).records
    assert latest.partition_key == str(day(7))


@pytest.mark.slow
def test_the_sensor_says_what_would_stop_a_run_and_gives_way_to_one(project, instance):
    defs = project.definitions()
    (project.folder / "logs").rename(project.folder / "unmounted")
    with open_warehouse(project.settings):
        assert "using the warehouse" in tick_sensor(defs, instance).skip_message
    tick_sensor(defs, instance)
    assert list(work_to_do(defs, instance)) == ["interactions"]
    assert "no file matches" in work_to_do(defs, instance)["interactions"]
    (project.folder / "warehouse.duckdb").write_text("damaged")
    tick_sensor(defs, instance)
    assert "warehouse.duckdb" in work_to_do(defs, instance)["trial/readouts"]


@pytest.mark.slow
def test_an_instance_that_missed_the_work_is_told_of_it_and_nothing_is_redone(project):
    with dg.DagsterInstance.ephemeral() as other:
        assert "trial/readouts 2026-03-07" in not_fresh(project.definitions(), other)
        written = (project.folder / "results.duckdb").stat().st_mtime_ns
        catch_up(project, other)
        assert not_fresh(project.definitions(), other) == set()
    assert (project.folder / "results.duckdb").stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_new_version_of_a_stage_redoes_it_and_what_follows_but_no_assignment(project, instance, monkeypatch):
    before = tables(project.folder)
    for stage in containment, assignments:
        monkeypatch.setattr(stage, "version", 2)
    days = [f" {day(number)}" for number in range(4, 8)]
    assert not_fresh(project.definitions(), instance) == {f"trial/containment{date}" for date in days}
    reasons = {state.stage: state.reason for state in project.status().states if state.state != "done"}
    assert reasons["containment"] == "this release computes it differently"
    run = project.run(instance=instance)
    assert (
        [done.stage for done in run.done]
        == list(reasons)
        == ["containment", "period_readouts", "readouts", "full_rollout", "interference", "report"]
    )
    assert run.notices[0].startswith("This release computes containment differently")
    assert tables(project.folder) == before
    assert project.run().done == [] and not_fresh(project.definitions(), instance) == set()


@pytest.mark.slow
def test_a_snapshot_that_fails_does_not_hold_up_an_assigned_experiment(tmp_path, monkeypatch):
    log = small_log()
    project = open_project(small_project(tmp_path, log[log.day <= day(16)]))
    run_stages(tmp_path)
    write_days(tmp_path, log[log.day > day(16)])

    def fail(engine, scope):
        raise SpilloverError("Too large.")

    monkeypatch.setattr(clusters, "write", fail)
    with pytest.raises(SpilloverError, match=r"^Too large\.$"):
        run_stages(tmp_path)
    assert project.table("readouts").day.max().date() == day(21)
    with dg.DagsterInstance.ephemeral() as instance:
        tick_sensor(project.definitions(), instance)
        assert work_to_do(project.definitions(), instance)["clusters"].startswith("Failing for 2026-03-22: Too large.")
