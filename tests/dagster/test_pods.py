"""Runs that share Dagster's history but no disk."""

import shutil

import dagster as dg
import pytest

from spillover_assets import SpilloverError, open_project
from tests.dagster.shown import SETTINGS, add_event, catch_up, materialize
from tests.support.history import tick_sensor, work_to_do
from tests.support.pipeline import day, experiment, rows, small_log, small_project, write_settings

pytestmark = pytest.mark.slow

REFUSAL = "history has an assignment of trial .* mount .* docs/guides/backup.md .* --replace-assignment trial"
ASSIGNED = "SELECT count(*) FROM assignments"


def pod(project, folder):
    """A fresh folder with the project's settings and data."""
    left_out = shutil.ignore_patterns("*.duckdb", ".*", "dagster_home", "reports")
    return open_project(shutil.copytree(project.folder, folder, ignore=left_out))


def test_an_assignment_that_only_dagster_remembers_is_drawn_again_only_on_purpose(project, instance, tmp_path):
    add_event(project, 2)
    fresh = pod(project, tmp_path / "pod")
    with pytest.raises(dg.Failure, match=REFUSAL):
        catch_up(fresh, instance)
    with pytest.raises(dg.Failure, match=REFUSAL):
        materialize(fresh, instance, "trial/readouts", days=(4, 4))
    with pytest.raises(SpilloverError, match=REFUSAL):
        fresh.run(instance=instance)
    assert rows(fresh.folder, ASSIGNED) == [(0,)] and not (fresh.folder / "results.duckdb").exists()
    materialize(fresh, instance, "trial/assignments", tags={"spillover/replace_assignment": "trial"})
    assert rows(fresh.folder, ASSIGNED) == rows(project.folder, ASSIGNED)


def test_neither_another_projects_assignment_nor_an_empty_one_is_taken_for_lost(project, instance, tmp_path):
    empty = dg.AssetMaterialization(["trial", "assignments"], metadata={"left_empty_because": "it needs a snapshot"})
    instance.report_runless_asset_event(empty)
    other = open_project(small_project(tmp_path / "other", small_log(days=3, seed=1), **SETTINGS | {"users": None}))
    other.run(day(3), instance=instance)
    assert rows(other.folder, ASSIGNED) != [(0,)]
    with pytest.raises(SpilloverError, match=REFUSAL):
        pod(project, tmp_path / "pod").run(instance=instance)


def test_a_lost_warehouse_shows_in_dagster_and_its_published_arms_can_be_imported(project, instance):
    arms, defs = "SELECT user_id, arm FROM assignments ORDER BY ALL", project.definitions()
    served, cursor = rows(project.folder, arms), tick_sensor(defs, instance).cursor
    (project.folder / "warehouse.duckdb").unlink()
    tick_sensor(defs, instance, cursor)
    assert "warehouse.duckdb is missing" in work_to_do(defs, instance)["interactions"]
    project.export("trial", project.folder / "arms.parquet", published=True)
    imported = experiment(start=day(4), end=day(7), assignments="arms.parquet")
    write_settings(project.folder, **SETTINGS | {"experiments": {"trial": imported}})
    catch_up(project, instance, tags={"spillover/through": str(day(3))})
    assert rows(project.folder, arms) == rows(project.folder, arms, file="results.duckdb") == served
