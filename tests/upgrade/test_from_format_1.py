"""A project that the first release left in mid-experiment, finished by this one. Both are run as users run them."""

import json
import shutil
from pathlib import Path

import dagster as dg
import pandas as pd
import pytest
import yaml

from spillover_assets import open_project
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.history import not_fresh
from tests.support.pipeline import day, experiment, log_path, rows, small_log, small_project, tables, write_days
from tests.support.releases import CHECKOUT, checked_out, python, spillover

pytestmark = pytest.mark.slow

RELEASE = "6ba9d52"
LOG = small_log(users=480, events_a_day=600)
METRICS = {
    "shares": {"type": "count", "behavior": "share"},
    "watching": {"type": "sum", "behavior": "watch", "winsorize": 0.95, "direction": "down"},
    "talkers": {"type": "penetration", "behavior": ["share", "message"]},
    "per_message": {"type": "ratio", "numerator": "shares", "denominator": {"type": "count", "behavior": "message"}},
    "retention": {"type": "retention", "days": 3},
}
FIFTHS = {"control": 0.2, "treatment": 0.2}
EXPERIMENTS = {
    "trial": experiment(arms=FIFTHS, user_arms=FIFTHS, primary="shares", guardrails="retention"),
    "ramped": experiment(arms=FIFTHS, ramp=[{"date": day(19), "arms": {"control": 0.4, "treatment": 0.4}}]),
    "imported": experiment(start=day(12), end=day(14), assignments="arms.csv"),
    "not_yet": experiment(start=day(22), end=day(22), segments=[]),
}
CORRECTED = {"readouts", "segment_readouts", "verdicts", "interference"}
COLUMNS = "SELECT table_name, column_name, data_type FROM duckdb_columns() WHERE schema_name = 'main'"
COMMANDS = [
    ["run"],
    ["status"],
    ["report", "trial"],
    ["aa", "trial", "--runs", "5", "--seed", "1", "--lift", "0.1"],
    ["plan", "not_yet", "--cap", "12", "--traffic", "100%", "--days", "7"],
]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return checked_out(RELEASE, tmp_path_factory)


@pytest.fixture(scope="module")
def left(release, tmp_path_factory):
    """The project on day 17, and a copy of it that the first release went on to finish."""
    folder = tmp_path_factory.mktemp("projects") / "left"
    small_project(folder, LOG[LOG.day <= day(17)], users="users.csv", metrics=METRICS, experiments=EXPERIMENTS)
    users = pd.DataFrame({"user_id": [f"u{number}" for number in range(480)]})
    users.assign(phone=["ios", "android"] * 240).to_csv(folder / "users.csv", index=False)
    users.assign(arm=["control", "treatment"] * 240).to_csv(folder / "arms.csv", index=False)
    spillover(release, folder, "run")
    assert rows(folder, "SELECT max(version) FROM bookkeeping.format") == [(1,)]
    finished = shutil.copytree(folder, folder.with_name("finished"))
    write_days(finished, LOG[LOG.day > day(17)])
    spillover(release, finished, "run")
    return folder, finished


def fields(value, path=""):
    """The place of every figure in a command's JSON."""
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in fields(item, f"{path}.{key}")}
    return {found for item in value for found in fields(item, f"{path}[]")} if isinstance(value, list) else {path}


def as_released(folder, by_the_release, file="warehouse.duckdb"):
    """The tables and columns that the first release has."""
    columns = {}
    for table, column, _ in rows(by_the_release, COLUMNS, file=file):
        columns.setdefault(table, []).append(column)
    found = tables(folder, file)
    return {name: [row[: len(columns[name])] for row in found[name]] for name in tables(by_the_release, file)}


def test_finished_results_whose_events_are_cut_off_stay_as_the_first_release_made_them(release, left, tmp_path):
    folder = shutil.copytree(left[1], tmp_path / "project")
    settings = folder / "spillover.yaml"
    settings.write_text(settings.read_text().replace(f"start: {day(1)}", f"start: {day(16)}", 1))
    (project := open_project(folder)).run()
    found, released = as_released(folder, left[1]), tables(left[1])
    assert all(found[name] == released[name] for name in (*CORRECTED, "assignments", "bucket_metrics"))
    assert {each.state for each in project.experiments()} == {"final"}
    for name in "trial", "imported":
        [then] = json.loads(spillover(release, left[1], "report", name, "--json"))["arms"]
        assert [arm.decision for arm in project.report(name).arms] == [then["decision"]]


def test_it_is_finished_after_its_old_files_expired_with_every_row_kept_and_each_correction_recorded(
    release, left, tmp_path
):
    folder, expected = shutil.copytree(left[0], tmp_path / "project"), left[1]
    before, project = tables(folder), open_project(folder)
    assert len(before["readouts"]) > 100
    project.status()
    assert as_released(folder, left[0]) == before

    for number in range(1, 10):
        log_path(folder, number).unlink()
    write_days(folder, LOG[LOG.day > day(17)])
    project.run()
    after = tables(folder)
    for file in "warehouse.duckdb", "results.duckdb":
        found, released = as_released(folder, expected, file), tables(expected, file)
        assert {name for name in released if found[name] != released[name]} <= CORRECTED
        assert {name: len(found[name]) for name in CORRECTED} == {name: len(released[name]) for name in CORRECTED}
        assert set(rows(expected, COLUMNS, file=file)) <= set(rows(folder, COLUMNS, file=file))
    effects = "SELECT experiment, day, design, metric, arm, method, effect FROM readouts WHERE method <> 'user_cupac'"
    assert sorted(rows(folder, effects)) == sorted(rows(expected, effects))
    found, corrected = project.table("decisions").query("experiment == 'imported'").sort_values("recorded_at").reason
    assert "as an earlier release left it" in found
    assert "The final figures changed" in corrected and "readouts differently" in corrected
    assert (
        project.report("trial").failed_checks.keys()
        == json.loads(spillover(release, expected, "report", "trial", "--json"))["failed_checks"].keys()
    )
    with dg.DagsterInstance.from_config(str(folder / "dagster_home")) as instance:
        assert not_fresh(project.definitions(), instance) == set()

    with log_path(folder, 10).open("a") as file:
        file.writelines(f"u{user},u{479 - user},share,{day(10)} 12:00:00,\n" for user in range(240) for _ in range(9))
    project.run()
    assert tables(folder)["clusters"] != after["clusters"]
    assert tables(folder)["assignments"] == after["assignments"]


def test_a_property_and_metrics_that_read_it_can_be_added_after_old_files_expired(left, tmp_path):
    folder = shutil.copytree(left[0], tmp_path / "project")
    for number in range(1, 10):
        log_path(folder, number).unlink()
    settings = yaml.safe_load((folder / "spillover.yaml").read_text())
    settings["sources"][0]["properties"] = {"kind": "behavior"}
    settings["metrics"]["filtered"] = {"type": "count", "where": "kind = 'share'"}
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    stages = ["interactions", "users", "bucket_metrics"]
    run = open_project(folder).run(stages=stages)
    assert any(f"kind could not be filled in for {day(1)} to {day(9)}" in warning for warning in run.warnings)
    found, released = as_released(folder, left[0]), tables(left[0])
    assert all(found[name] == released[name] for name in ("interactions", "assignments", "row_accounting"))
    sums = "SELECT * EXCLUDE metric FROM bucket_metrics WHERE metric = ? ORDER BY ALL"
    assert rows(folder, sums, "filtered") == rows(left[0], sums, "shares") != []


@pytest.mark.parametrize("moved", [False, True])
def test_tables_that_it_left_in_sparks_storage_are_migrated_whole(release, left, tmp_path, moved):
    folder = shutil.copytree(left[0], tmp_path / "project")
    local = (folder / "spillover.yaml").read_text()
    (folder / "spillover.yaml").write_text(
        local + "engine: spark\nspark: {master: local, redis: 127.0.0.1, storage: big}\n"
    )
    spillover(release, folder, "run")  # there is nothing to do, so it moves the tables and never starts Spark
    folder = folder.rename(tmp_path / "elsewhere") if moved else folder
    views = "SELECT count(*) FROM duckdb_views() WHERE view_name IN ('stored_events', 'outside_population')"
    with open_warehouse(open_project(folder).settings):  # a command would start Spark, to survey the files again
        pass
    assert rows(folder, views) == [(2,)] and as_released(folder, left[0]) == tables(left[0])
    (folder / "spillover.yaml").write_text(local)
    open_project(folder).run(stages=["interactions"])
    assert rows(folder, views) == [(0,)] and as_released(folder, left[0]) == tables(left[0])


def test_commands_print_every_field_and_export_the_same_files(release, left, tmp_path):
    printed, exported = {}, {}
    for source in release, CHECKOUT:
        folder = shutil.copytree(left[0], tmp_path / str(len(printed)))
        write_days(folder, LOG[LOG.day == day(18)])
        outputs = {command[0]: json.loads(spillover(source, folder, *command, "--json")) for command in COMMANDS}
        printed[source] = fields(outputs)
        spillover(source, folder, "export", "ramped", "--out", folder / "out" / "arms.csv", "--on", day(19))
        spillover(source, folder, "export", "trial", "--out", folder / "out", "--format", "growthbook")
        exported[source] = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
        exported[source]["features.json"] = features = json.loads(exported[source]["features.json"])
        for rule in features["trial"]["rules"]:  # the first release had no condition
            rule.setdefault("condition", {"cluster_id": {"$exists": True}})
    assert len(printed[release]) > 100 and printed[release] - printed[CHECKOUT] == set()
    assert len(exported[release]) == 3 and exported[release] == exported[CHECKOUT]


def test_every_flag_key_function_asset_and_job_is_still_there(release, left):
    script, project = Path(__file__).with_name("surface.py"), str(left[0])
    then, now = (set(json.loads(python(source, script, SPILLOVER_PROJECT=project))) for source in (release, CHECKOUT))
    assert {"spillover run --through=None", "key Metric.winsorize", "asset trial/readouts in trial"} <= then
    assert then - now == set()


def test_the_first_formats_schema_is_untouched(release):
    then, now = (source / "spillover_assets/warehouse/schema/0001" for source in (release, CHECKOUT))
    assert {path.name: path.read_bytes() for path in then.iterdir()} == {
        path.name: path.read_bytes() for path in now.iterdir()
    }
