"""What a person sees in the UI after each thing that they can do there is what the warehouse holds."""

import re
from datetime import UTC, datetime

import dagster as dg
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.assets import automation
from tests.dagster.shown import SETTINGS, add_event, behind, materialize
from tests.support.history import checks_shown, latest, materialized, tick_sensor, work_to_do
from tests.support.pipeline import (
    day,
    experiment,
    log_path,
    rows,
    run_stages,
    small_log,
    small_project,
    write_days,
    write_settings,
)

READOUTS = "SELECT day, effect FROM readouts WHERE headline ORDER BY day"


@pytest.mark.slow
def test_a_backfill_reads_the_late_file_and_makes_what_its_days_need(project, instance, tmp_path):
    late = small_log(days=5, seed=1)
    whole = small_project(tmp_path / "whole", small_log(days=7), **SETTINGS | {"users": None})
    for folder in project.folder, whole:
        late[late.day == day(5)].drop(columns="day").to_csv(folder / "logs" / "late.csv", index=False)
    before = rows(project.folder, READOUTS)
    made = materialized(materialize(project, instance, "trial/readouts", days=(5, 6)))
    run_stages(whole)
    assert rows(project.folder, READOUTS, file="results.duckdb") == rows(whole, READOUTS) != before
    assert {("interactions", str(day(5))), ("trial/bucket_metrics", str(day(6)))} <= made
    assert set(work_to_do(project.definitions(), instance)) == behind(project)
    assert "trial/report" in behind(project) and "trial/readouts" not in behind(project)


@pytest.mark.slow
def test_work_that_waits_is_not_shown_as_done_and_a_backfill_reads_the_files_once_they_come(tmp_path):
    log = small_log(days=7)
    project = open_project(small_project(tmp_path, log[log.day <= day(2)], **SETTINGS | {"users": None}))
    defs, daily = project.definitions(), ("trial/bucket_metrics", "trial/containment", "trial/readouts")
    with dg.DagsterInstance.ephemeral() as instance:
        made = materialized(materialize(project, instance, "interactions", days=(1, 7)))
        made |= materialized(materialize(project, instance, "trial/assignments", "trial/covariates"))
        made |= materialized(materialize(project, instance, *daily, days=(4, 7)))
        assert made == {("interactions", str(day(1))), ("interactions", str(day(2)))}
        shown = checks_shown(defs, instance)
        assert {name.split()[1] for name in shown if name.startswith("trial/")} == {"up_to_date"}
        assert all(each.passed for name, each in shown.items() if name.startswith(("trial/", "interactions")))
        assert shown["trial/assignments up_to_date"].description.startswith("Waiting: it needs the snapshot of")

        write_days(tmp_path, log[(log.day > day(2)) & (log.day <= day(5))])
        made = materialized(materialize(project, instance, *daily, days=(4, 7)))
        assert {partition for key, partition in made if key == "trial/readouts"} == {str(day(4)), str(day(5))}
        assert set(work_to_do(defs, instance)) == behind(project)
    assert [date for date, _ in rows(tmp_path, READOUTS)] == [day(4), day(5)]


def test_a_backfill_of_old_days_leaves_the_last_days_metadata_and_checks(project, instance):
    defs, keys = project.definitions(), ("interactions", "trial/containment", "trial/readouts")

    def page():
        said = {name: (each.passed, each.description) for name, each in checks_shown(defs, instance).items()}
        return said, [latest(instance, key) for key in keys]

    before = page()
    assert str(day(7)) in before[0]["trial/containment observed_wgsr"][1]
    assert {partition for partition, _ in before[1]} == {str(day(7))}
    made = materialized(materialize(project, instance, *keys[1:], days=(4, 5)))
    made |= materialized(materialize(project, instance, keys[0], days=(1, 2)))
    assert {("interactions", str(day(1))), ("trial/containment", str(day(4))), ("trial/readouts", str(day(5)))} <= made
    assert page() == before


@pytest.mark.slow
def test_a_changed_threshold_shows_on_a_frozen_assignment_though_no_stage_is_redone(tmp_path):
    def run(least):
        write_settings(tmp_path, **SETTINGS | {"users": None, "checks": {"min_wgsr": least}})
        done = project.run().done
        with dg.DagsterInstance.from_config(str(tmp_path / "dagster_home")) as instance:
            shown = checks_shown(project.definitions(), instance)["trial/assignments expected_wgsr"]
            return bool(done), shown.passed, instance.get_runs_count()

    project = open_project(small_project(tmp_path, small_log(days=3)))
    assert [run(0.1), run(1.0), run(1.0)] == [(True, True, 1), (False, False, 2), (False, False, 2)]


def test_a_typo_in_the_project_file_fails_every_up_to_date_until_it_is_mended(project, instance):
    defs, path = project.definitions(), project.folder / "spillover.yaml"
    text, cursor = path.read_text(), tick_sensor(defs, instance).cursor
    path.write_text(text.replace("metrics:", "metircs:"))
    cursor = tick_sensor(defs, instance, cursor).cursor
    said = work_to_do(defs, instance)
    assert set(said) == {key.to_user_string() for key in defs.resolve_all_asset_keys()}
    assert all("metircs" in description for description in said.values())
    path.write_text(text)
    tick_sensor(defs, instance, cursor)
    assert work_to_do(defs, instance) == {}

    path.write_text(text.replace("metrics:", "metircs:"))
    assert not defs.resolve_job_def("catch_up").execute_in_process(instance=instance, raise_on_error=False).success
    assert work_to_do(defs, instance) == said


def test_files_too_large_for_the_sensor_show_on_all_that_they_could_make_stale(project, instance, monkeypatch):
    monkeypatch.setattr(automation, "_MOST_BYTES_TO_SURVEY", 10)
    add_event(project, 2)
    tick_sensor(project.definitions(), instance)
    said = work_to_do(project.definitions(), instance)
    assert behind(project) <= set(said) and "trial/assignments" not in said
    assert log_path(project.folder, 2).name in said["trial/readouts"]


def test_a_check_that_makes_a_result_invalid_is_an_error(project, instance):
    arms = project.table("assignments")
    kept = pd.concat([arms[arms.arm == "control"], arms[arms.arm == "treatment"].head(12)])
    kept[["user_id", "arm"]].to_csv(project.folder / "arms.csv", index=False)
    lopsided = experiment(start=day(8), end=day(9), assignments="arms.csv")
    write_settings(project.folder, **SETTINGS | {"end": day(9), "experiments": {"lopsided": lopsided}})
    defs = project.definitions()
    run_stages(project.folder)
    tick_sensor(defs, instance)
    shown = checks_shown(defs, instance)["lopsided/assignments sample_ratio"]
    assert (shown.passed, shown.severity) == (False, dg.AssetCheckSeverity.ERROR)


def test_readouts_show_the_primary_metric_with_the_reports_effect_and_the_interval_that_decides(project, instance):
    subject, shown = "shares (primary), treatment by cluster", {}
    for record in instance.fetch_materializations(dg.AssetKey(["trial", "readouts"]), limit=99).records:
        shown[record.partition_key] = {key: each.value for key, each in record.asset_materialization.metadata.items()}
    stored = project.table("cohort_readouts").query("cohort == 'everyone'").set_index("day")
    assert len(shown) == len(stored) == 4
    for date, row in stored.iterrows():
        test = "planned_end" if date.date() == day(7) else "always_valid"
        expected = [
            100 * row[name] for name in ("relative_effect", *(f"{test}_relative_ci_{end}" for end in ("low", "high")))
        ]
        plotted = [
            shown[str(date.date())][f"{subject}: {name} in %"] for name in ("effect", "lower bound", "upper bound")
        ]
        assert plotted == pytest.approx(expected, rel=1e-3)
    assert "95% always-valid interval" in shown[str(day(6))][subject]
    effect, bounds = re.fullmatch(r"([+-][\d.]+%) \(95% interval: (.+)\)", shown[str(day(7))][subject]).groups()
    report = (project.folder / "reports" / "trial.html").read_text()
    assert f'data-column="relative_effect">{effect}<' in report and bounds in report


def test_cluster_size_is_checked_on_the_experiments_own_clusters_and_the_snapshots_check_says_whose_it_is(tmp_path):
    own = {"own": experiment(start=day(4), end=day(7), max_cluster_size=20)}
    settings = SETTINGS | {"users": None, "experiments": own, "clustering": {"max_cluster_size": 4}}
    project = open_project(small_project(tmp_path, small_log(days=3), **settings))
    run_stages(tmp_path)
    with dg.DagsterInstance.ephemeral() as instance:
        tick_sensor(project.definitions(), instance)
        shown = checks_shown(project.definitions(), instance)
    [(largest,)] = rows(tmp_path, "SELECT max(n) FROM (SELECT count(*) AS n FROM assignments GROUP BY cluster_id)")
    assert 4 < largest <= 20
    assert re.search(rf"had {largest} users.* cap of 20", shown["own/assignments max_cluster_size"].description)
    assert re.search("weekly snapshot.* 4 users.* cap of 4", shown["clusters max_cluster_size"].description)


def test_the_schedule_says_why_it_is_off(tmp_path):
    def schedule(end):
        write_settings(tmp_path, end=end)
        return open_project(tmp_path).definitions().resolve_schedule_def("daily")

    off, on = schedule(day(22)), schedule(datetime.now(UTC).date())
    assert (off.default_status.value, on.default_status.value) == ("STOPPED", "RUNNING")
    assert off.description.startswith(f"It is off because the project ended on {day(22)}")
    assert on.description.startswith("Carries yesterday")
