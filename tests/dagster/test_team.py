"""Projects inside a team's own Dagster."""

import os
import runpy
import shutil
import subprocess
import sys
from datetime import datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg
import pytest
import yaml

from spillover_assets import open_project
from tests.support.history import not_fresh
from tests.support.pipeline import (
    SHORT,
    day,
    run_stages,
    short_project,
    small_log,
    small_project,
    tables,
    write_days,
    write_settings,
)
from tests.support.postgres import postgres


@pytest.fixture
def team(tmp_path):
    """The project "social" lacks its last day, which the team's asset `export` delivers."""
    log = small_log(days=5)
    small_project(tmp_path / "social", log[log.day < day(5)], **SHORT)
    small_project(tmp_path / "games", small_log(days=5, seed=1), **SHORT)
    write_days(tmp_path, log[log.day == day(5)])
    (tmp_path / "logs").rename(tmp_path / "waiting")
    # Dagster caches definitions by the path of their file, so each test needs its own copy.
    return runpy.run_path(shutil.copy(Path(__file__).with_name("team.py"), tmp_path))


@pytest.fixture
def on_postgres(tmp_path):
    with postgres() as url:
        settings = {"storage": {"postgres": {"postgres_url": url}}, "telemetry": {"enabled": False}}
        (tmp_path / "dagster.yaml").write_text(yaml.safe_dump(settings))
        with dg.DagsterInstance.from_config(str(tmp_path)) as instance:
            yield instance


def execute(instance, job, raise_on_error=True, **options):
    """With the job's own executor, from definitions that each process loads afresh."""
    from dagster._core.definitions.reconstruct import ReconstructableRepository

    file = str(Path(instance.root_directory, "team.py"))
    loaded = ReconstructableRepository.for_file(file, "defs").get_reconstructable_job(job)
    with dg.execute_job(loaded, instance, raise_on_error=raise_on_error, **options) as result:
        return result


def morning(defs, instance, prefix, number):
    when = datetime.combine(day(number), time(6), ZoneInfo("UTC"))
    schedule = defs.resolve_schedule_def(f"{prefix}_daily")
    [request] = schedule.evaluate_tick(dg.build_schedule_context(instance, scheduled_execution_time=when)).run_requests
    return execute(instance, schedule.job_name, tags=request.tags)


@pytest.mark.slow
@pytest.mark.long
def test_two_projects_run_from_their_schedules_beside_a_teams_assets_on_postgres(team, on_postgres, tmp_path):
    defs, instance = team["defs"], on_postgres
    assert "Postgres" in type(instance.event_log_storage).__name__
    for prefix in "social", "games":
        morning(defs, instance, prefix, 5)
        assert team[prefix].table("readouts").day.max().date() == day(4)

    execute(instance, "catch_up")
    assert "social/sources" in not_fresh(defs, instance)
    for prefix in "social", "games":
        morning(defs, instance, prefix, 6)
    [shown] = execute(instance, "show").asset_materializations_for_node("dashboard")
    assert (shown.metadata["last_day"].value, shown.metadata["to"].value) == (str(day(5)), "their own")
    assert not_fresh(defs, instance) == set()
    names = [run.job_name for run in instance.get_runs(ascending=True)]
    assert names == ["social_catch_up", "games_catch_up", "catch_up", "social_catch_up", "games_catch_up", "show"]

    run_stages(short_project(tmp_path / "alone"))
    assert tables(tmp_path / "social") == tables(tmp_path / "alone") != tables(tmp_path / "games")


@pytest.mark.slow
def test_under_the_teams_executor_their_asset_runs_before_ours(team, on_postgres, tmp_path):
    keys = [dg.AssetKey("export"), dg.AssetKey(["social", "sources"]), dg.AssetKey(["social", "interactions"])]
    execute(on_postgres, "__ASSET_JOB", asset_selection=keys, tags={"dagster/partition": str(day(5))})
    assert len(tables(tmp_path / "social")["interactions"]) == 300


@pytest.mark.slow
def test_a_retry_from_a_failure_reads_the_files_that_came_since(team, on_postgres, tmp_path):
    write_settings(tmp_path / "social", checks={"min_wgsr": 1.0, "block_on": ["expected_wgsr"]}, **SHORT)
    failed = execute(on_postgres, "social_catch_up", raise_on_error=False)
    assert "assignments of trial" in failed.failure_data_for_node("social_catch_up_stages").error.message

    def retry(run, **options):
        again = dg.ReexecutionOptions.from_failure(run.run_id, on_postgres)
        return execute(on_postgres, "social_catch_up", reexecution_options=again, **options)

    failed = retry(failed, raise_on_error=False)
    assert not failed.success
    short_project(tmp_path / "social")
    retry(failed)
    run_stages(short_project(tmp_path / "alone"))
    assert tables(tmp_path / "social", "results.duckdb")["readouts"] == tables(tmp_path / "alone")["readouts"]


def test_the_team_keeps_its_executor(team):
    dg.Definitions.validate_loadable(team["defs"])
    assert team["defs"].resolve_job_def("show").executor_def is team["EXECUTOR"]
    assert team["defs"].resolve_job_def("social_catch_up").executor_def.name == "in_process"


@pytest.mark.slow
def test_loading_gives_no_warning_and_leaves_the_teams_filters_alone(tmp_path):
    script = """
import sys, warnings
import dagster as dg, scipy.sparse, scipy.special  # NumPy and SciPy add filters for their own warnings
before = list(warnings.filters)
from spillover_assets import open_project
dg.Definitions.validate_loadable(open_project(sys.argv[1]).definitions("social"))
assert warnings.filters == before, [each for each in warnings.filters if each not in before]
"""
    loaded = subprocess.run([sys.executable, "-c", script, short_project(tmp_path)], capture_output=True, text=True)
    assert (loaded.returncode, loaded.stderr) == (0, "")


@pytest.mark.slow
def test_dg_lists_the_component_and_loads_it(tmp_path):
    component = tmp_path / "src" / "team" / "defs" / "social"
    short_project(component / "project")
    attributes = {"path": "project", "prefix": "social", "upstream": ["raw/export"]}
    (component / "defs.yaml").write_text(
        yaml.safe_dump({"type": "spillover_assets.components.SpilloverProject", "attributes": attributes})
    )
    (tmp_path / "src" / "team" / "__init__.py").touch()
    (tmp_path / "src" / "team" / "definitions.py").write_text(
        "from pathlib import Path\nimport dagster as dg\n"
        "defs = dg.load_from_defs_folder(path_within_project=Path(__file__).parent)\n"
    )
    (tmp_path / "pyproject.toml").write_text(
        '[tool.dg]\ndirectory_type = "project"\n[tool.dg.project]\nroot_module = "team"\n'
    )
    (tmp_path / "dg-user.toml").write_text("[cli.telemetry]\nenabled = false\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "src"), "DG_CLI_CONFIG": str(tmp_path / "dg-user.toml")}

    def listed(what):
        command = [Path(sys.executable).with_name("dg"), "list", what, "--json"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "spillover_assets.components.SpilloverProject" in listed("components")
    definitions = listed("defs")
    assert all(name in definitions for name in ("social/trial/readouts", "social_catch_up", "raw/export"))
    assert not (open_project(component / "project").folder / "warehouse.duckdb").exists()
