"""Late, corrected and removed files."""

import json
import os
from itertools import pairwise

import pandas as pd
import pytest

from spillover_assets import open_project
from tests.support.pipeline import (
    day,
    experiment,
    log_path,
    rows,
    run_stages,
    small_log,
    small_project,
    tables,
    write_days,
    write_settings,
)
from tests.support.quick import one_file_project, run_up_to

LOG = small_log()


def days_of(made, stage):
    return [partition.day for partition in made if partition.stage == stage]


def last_readout(folder):
    return rows(folder, "SELECT max(day) FROM readouts")[0][0]


@pytest.mark.slow
def test_day_by_day_and_one_backfill_give_identical_tables_on_any_number_of_threads(tmp_path, monkeypatch):
    trial = experiment(arms={"control": 0.3, "treatment": 0.3}, user_arms={"control": 0.2, "treatment": 0.2})
    metrics = {"seconds": {"type": "sum", "winsorize": 0.95}, "retained": {"type": "retention", "days": 2}}
    settings = {"metrics": metrics, "experiments": {"trial": trial}}
    monkeypatch.setenv("SPILLOVER_THREADS", "4")
    run_stages(small_project(tmp_path / "backfill", **settings))
    monkeypatch.setenv("SPILLOVER_THREADS", "1")
    write_settings(tmp_path / "daily", **settings)
    for before, last in pairwise([0, 6, 7, 8, 13, *range(14, 23)]):
        arriving = [day(number) for number in range(before + 1, last + 1)]
        write_days(tmp_path / "daily", LOG[LOG.day.isin(arriving)])
        assert days_of(run_stages(tmp_path / "daily"), "interactions") == arriving
    assert tables(tmp_path / "daily") == tables(tmp_path / "backfill")


def test_a_touched_or_renamed_file_makes_nothing_stale(finished):
    os.utime(log_path(finished, 3))
    log_path(finished, 16).rename(finished / "logs" / "moved.csv")
    assert run_stages(finished) == []


def test_a_daily_run_reads_only_the_new_file(tmp_path, monkeypatch):
    from spillover_assets.sources import events

    run_up_to(small_project(tmp_path, LOG[LOG.day <= day(3)]), "interactions")
    write_days(tmp_path, LOG[LOG.day == day(4)])
    opened, open_members = set(), events.open_members
    monkeypatch.setattr(events, "open_members", lambda *given: opened.add(given[1]) or open_members(*given))
    run_up_to(tmp_path, "interactions")
    assert opened == {log_path(tmp_path, 4)}


def test_a_corrected_file_redoes_its_day_and_what_follows(finished, tmp_path, spillover):
    corrected = LOG.drop(LOG[LOG.day == day(19)].index[:100])
    write_days(finished, corrected[corrected.day == day(19)])
    status = json.loads(spillover("status", "-p", finished, "--json").out)
    stale = {state["stage"]: state for state in status["states"] if state["state"] == "stale"}
    assert status["changed_files"] == ["logs/2026-03-19.csv"]
    assert (stale["readouts"]["first"], stale["readouts"]["last"]) == ("2026-03-19", "2026-03-21")
    assert stale["bucket_metrics"]["reason"] == "interactions on 2026-03-19 changed"
    made = run_stages(finished)
    assert days_of(made, "interactions") == [day(19)]
    assert days_of(made, "clusters") == [day(22)]
    assert days_of(made, "readouts") == [day(19), day(20), day(21)]
    run_stages(one_file_project(tmp_path / "afresh", corrected))
    assert tables(finished) == tables(tmp_path / "afresh")


def test_late_events_change_the_clusters_but_move_no_assigned_user(finished):
    before = tables(finished)
    late = small_log(seed=1).query("day == @late_day", local_dict={"late_day": day(10)})
    late.assign(source="newcomer" + late.source).drop(columns="day").to_csv(finished / "logs" / "late.csv", index=False)
    run_up_to(finished, "assignments")
    after = tables(finished)
    assert after["clusters"] != before["clusters"]
    assert (after["assignments"], after["populations"]) == (before["assignments"], before["populations"])


@pytest.mark.slow
def test_a_missing_day_is_never_read_out_and_is_caught_up(finished, spillover):
    whole = tables(finished)
    log_path(finished, 18).rename(finished / "held")
    spillover("sources", "drop", "logs", "-p", finished)
    run_stages(finished)
    assert last_readout(finished) == day(17)
    assert rows(finished, "SELECT count(*) FROM interactions WHERE day = ?", day(18)) == [(0,)]
    said = spillover("status", "-p", finished).out.splitlines()
    assert said[0].startswith("Up to date") and said[1].startswith("Waiting: logs/*.csv has no rows for 2026-03-18")
    (finished / "held").rename(log_path(finished, 18))
    run_stages(finished)
    assert tables(finished) == whole


def test_a_day_declared_quiet_is_read_out(finished):
    log_path(finished, 18).unlink()
    open_project(finished).drop("logs")
    write_settings(finished, quiet_days=[day(18)])
    run_up_to(finished, "readouts")
    assert last_readout(finished) == day(21)


@pytest.mark.parametrize(("sparse", "last"), [(False, 17), (True, 21)])
def test_readouts_wait_for_every_source_that_is_not_sparse(tmp_path, sparse, last):
    watching = LOG.behavior == "watch"
    columns = {name: name for name in ("source", "behavior", "time")}
    sources = [
        {"path": "logs", "columns": columns | {"target": "target"}},
        {"path": "watch.csv", "columns": columns, "sparse": sparse},
    ]
    one_file_project(tmp_path, LOG[~watching], sources=sources)
    LOG[watching & (LOG.day <= day(17))].to_csv(tmp_path / "watch.csv", index=False)
    run_up_to(tmp_path, "readouts")
    assert last_readout(tmp_path) == day(last)


@pytest.mark.slow
@pytest.mark.parametrize(("events_a_day", "last"), [(300, 17), (10, 21)])
def test_a_gap_inside_one_file_is_quiet_only_where_the_log_is_thin(tmp_path, events_a_day, last):
    log = small_log(events_a_day=events_a_day)
    one_file_project(tmp_path, log[log.day != day(18)])
    run_up_to(tmp_path, "readouts")
    assert last_readout(tmp_path) == day(last)


def test_today_is_not_loaded_before_it_is_over(tmp_path):
    today = pd.Timestamp.now("UTC").date()
    log = LOG[LOG.day <= day(4)].assign(time=lambda events: events.time + (today - day(3)))
    one_file_project(tmp_path, log, start=today - (day(3) - day(1)), end=None, experiments={})
    run_up_to(tmp_path, "interactions")
    [(last,)] = rows(tmp_path, "SELECT max(day) FROM interactions")
    assert last < pd.Timestamp.now("UTC").date()
    assert rows(tmp_path, "SELECT out_of_range > 0 FROM row_accounting") == [(True,)]


def test_a_new_metric_is_filled_in_and_leaves_the_rest_alone(finished):
    before = tables(finished)
    write_settings(
        finished, metrics={"active": {"type": "penetration"}, "shares": {"type": "count", "behavior": "share"}}
    )
    assert {partition.experiment for partition in run_stages(finished)} == {"trial"}
    after = tables(finished)
    for table in "assignments", "bucket_metrics", "containment", "readouts":
        assert [row for row in after[table] if "active" not in row] == before[table]
    assert len(after["readouts"]) == 2 * len(before["readouts"])


def test_an_earlier_end_removes_the_days_after_it(finished):
    write_settings(finished, end=day(19))
    run_stages(finished)
    assert last_readout(finished) == day(19)
    assert rows(finished, "SELECT max(snapshot) FROM clusters") == [(day(15),)]
    assert rows(finished, "SELECT stored, out_of_range FROM row_accounting") == [(19 * 300, 3 * 300)]


def test_an_experiment_that_leaves_the_project_file_keeps_its_rows(finished):
    before = tables(finished)
    write_settings(finished, experiments={})
    run_stages(finished)
    assert tables(finished) == before


def test_a_corrected_file_never_leaves_an_older_figure_as_the_latest(finished, spillover):
    write_days(finished, LOG[LOG.day == day(17)][100:])
    outcome = spillover("report", "trial", "-p", finished)
    assert "out of date after 2026-03-16" in outcome.err and "Finished" not in outcome.out
    run_stages(finished, through=day(18))
    assert last_readout(finished) == day(18)


def test_a_report_says_why_it_stops_and_needs_no_logs(finished, spillover):
    log_path(finished, 16).unlink()
    spillover("sources", "drop", "logs", "-p", finished)
    run_stages(finished)
    assert "logs/*.csv has no rows for 2026-03-16" in spillover("report", "trial", "-p", finished).err
    (finished / "logs").rename(finished / "moved")
    outcome = spillover("report", "trial", "-p", finished)
    assert outcome.code == 0 and "day 1 of 7" in outcome.out and "no file matches" in outcome.err


@pytest.mark.slow
def test_the_expected_wgsr_follows_the_spillover_behavior(finished, tmp_path):
    before, edited = tables(finished), {"trial": experiment(spillover_behavior="message")}
    write_settings(finished, experiments=edited)
    run_stages(finished)
    run_stages(one_file_project(tmp_path / "afresh", experiments=edited))
    assert tables(finished)["expected_containment"] != before["expected_containment"]
    assert tables(finished) == tables(tmp_path / "afresh")
    assert run_stages(finished) == []
