"""Dagster's staleness, checks, metadata and runs agree with the warehouse."""

import dagster as dg
import pandas as pd
import pytest

from spillover_assets import SpilloverError, open_project
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.snapshots.clusters import clusters
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.history import materialized, not_fresh, tick_sensor, work_to_do
from tests.support.pipeline import day, experiment, log_path, rows, small_log, small_project, tables, write_days

SETTINGS = {"users": "users.csv", "end": day(18), "experiments": {"trial": experiment(end=day(18))}}


@pytest.fixture
def instance():
    with dg.DagsterInstance.ephemeral() as instance:
        yield instance


@pytest.fixture
def project(tmp_path, instance):
    """Run to its end, with that run in `instance`."""
    pd.DataFrame({"user_id": ["u1", "u2"], "phone": ["ios", "web"]}).to_csv(tmp_path / "users.csv", index=False)
    project = open_project(small_project(tmp_path, small_log(days=18), **SETTINGS))
    project.run(instance=instance)
    return project


def catch_up(project, instance, **options):
    return project.definitions().resolve_job_def("catch_up").execute_in_process(instance=instance, **options)


def add_event(project, number):
    with log_path(project.folder, number).open("a") as file:
        file.write(f"u1,u2,share,{day(number)} 12:00:00,\n")


def test_a_run_is_one_run_of_catch_up_and_leaves_all_fresh_with_figures_by_day(project, instance):
    [run] = instance.get_runs()
    assert (run.job_name, run.is_success) == ("catch_up", True)
    defs = project.definitions()
    assert (not_fresh(defs, instance), work_to_do(defs, instance)) == (set(), {})
    assert materialized(catch_up(project, instance)) == set()

    shown = {
        record.partition_key: [
            record.asset_materialization.metadata[f"shares, treatment by cluster: {name}"]
            for name in ("effect", "ci_low", "ci_high")
        ]
        for record in instance.fetch_materializations(dg.AssetKey(["trial", "readouts"]), limit=99).records
    }
    stored = rows(project.folder, "SELECT day, effect, ci_low, ci_high FROM readouts WHERE headline")
    assert len(stored) == 4
    assert shown == {str(date): list(map(dg.MetadataValue.float, figures)) for date, *figures in stored}


def test_a_late_file_shows_as_work_on_the_assets_that_status_names_but_never_on_the_assignment(project, instance):
    defs = project.definitions()
    quiet = tick_sensor(defs, instance)
    assert quiet.asset_events == [] and tick_sensor(defs, instance, quiet.cursor).skip_message
    add_event(project, 13)
    tick_sensor(defs, instance, quiet.cursor)
    stale = {
        "/".join(filter(None, [state.experiment, state.stage]))
        for state in project.status().states
        if state.state == "stale"
    }
    assert (
        set(work_to_do(defs, instance))
        == stale
        == {
            *("interactions", "graph_edges", "clusters", "cluster_quality"),
            *("trial/covariates", "trial/presence", "trial/readouts", "trial/interference", "trial/report"),
            "trial/full_rollout",
        }
    )
    assert work_to_do(defs, instance)["interactions"].startswith("Stale for 2026-03-13: its files changed.")

    catch_up(project, instance, tags={"spillover/stages": "interactions graph_edges clusters cluster_quality"})
    assert "trial/covariates" in work_to_do(defs, instance)
    assert "trial/covariates" in not_fresh(defs, instance) and "trial/assignments" not in not_fresh(defs, instance)
    (project.folder / "users.csv").write_text("user_id,phone\nu1,web\nu2,ios\n")
    catch_up(project, instance)
    assert (not_fresh(defs, instance), work_to_do(defs, instance)) == (set(), {})
    [latest] = instance.fetch_materializations(dg.AssetKey(["trial", "containment"]), limit=1).records
    assert latest.partition_key == str(day(18))


def test_the_sensor_says_what_would_stop_a_run_and_gives_way_to_one(project, instance):
    defs = project.definitions()
    (project.folder / "logs").rename(project.folder / "unmounted")
    with open_warehouse(project.settings):
        assert "using the warehouse" in tick_sensor(defs, instance).skip_message
    tick_sensor(defs, instance)
    assert list(work_to_do(defs, instance)) == ["interactions"]
    assert "no file matches" in work_to_do(defs, instance)["interactions"]


def test_an_instance_that_missed_the_work_is_told_of_it_and_nothing_is_redone(project):
    with dg.DagsterInstance.ephemeral() as other:
        assert "trial/readouts 2026-03-18" in not_fresh(project.definitions(), other)
        written = (project.folder / "results.duckdb").stat().st_mtime_ns
        catch_up(project, other)
        assert not_fresh(project.definitions(), other) == set()
    assert (project.folder / "results.duckdb").stat().st_mtime_ns == written


def test_a_new_version_of_a_stage_redoes_it_and_what_follows_but_no_assignment(project, instance, monkeypatch):
    before = tables(project.folder)
    for stage in containment, assignments:
        monkeypatch.setattr(stage, "version", 2)
    days = [f" {day(number)}" for number in range(15, 19)]
    assert not_fresh(project.definitions(), instance) == {f"trial/containment{date}" for date in days}
    reasons = {state.stage: state.reason for state in project.status().states if state.state != "done"}
    assert reasons["containment"] == "this release computes it differently"
    run = project.run(instance=instance)
    assert (
        [done.stage for done in run.done]
        == list(reasons)
        == ["containment", "readouts", "full_rollout", "interference", "report"]
    )
    assert run.notices[0].startswith("This release computes containment differently")
    assert tables(project.folder) == before
    assert project.run().done == [] and not_fresh(project.definitions(), instance) == set()


def test_a_snapshot_that_fails_does_not_hold_up_an_assigned_experiment(tmp_path, instance, monkeypatch):
    log = small_log()
    project = open_project(small_project(tmp_path, log[log.day <= day(16)]))
    project.run(instance=instance)
    write_days(tmp_path, log[log.day > day(16)])

    def fail(engine, scope):
        raise SpilloverError("Too large.")

    monkeypatch.setattr(clusters, "write", fail)
    with pytest.raises(SpilloverError, match=r"^Too large\.$"):
        project.run(instance=instance)
    assert project.table("readouts").day.max().date() == day(21)
    assert work_to_do(project.definitions(), instance)["clusters"].startswith("Failing for 2026-03-22: Too large.")
