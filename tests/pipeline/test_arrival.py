"""Logs with holes: what waits, what warns, and what passes."""

import json

import pandas as pd
import pytest

from spillover_assets import SpilloverError
from tests.support.pipeline import day, log_path, rows, run_stages, small_log, small_project, write_settings
from tests.support.quick import one_file_project, run_up_to

LOG = small_log()
COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")}


def failed_checks(spillover, folder):
    status = json.loads(spillover("status", "-p", folder, "--json").out)
    return {finding["check"]: finding["description"] for finding in status["failed_checks"]}


def input_checks(spillover, folder):
    """`status` surveys the files, so nothing need be run."""
    return {check: text for check, text in failed_checks(spillover, folder).items() if check in ("volume", "behaviors")}


def days_read_out(folder):
    run_up_to(folder, "readouts")
    return [found.day for (found,) in rows(folder, "SELECT DISTINCT day FROM readouts ORDER BY day")]


def two_sources(folder, second, **settings):
    second.to_csv(folder / "second.csv", index=False)
    sources = [{"path": "logs", "columns": COLUMNS}, {"path": "second.csv", "columns": COLUMNS} | settings]
    return one_file_project(folder, sources=sources)


def test_a_lost_utc_file_is_found_by_its_hours_in_another_time_zone(tmp_path, spillover):
    log = small_log(events_a_day=1000)
    log["time"] = log.time.dt.tz_localize("UTC")
    small_project(tmp_path, log, timezone="America/Los_Angeles", start=day(2), end=day(21))
    assert input_checks(spillover, tmp_path) == {}
    log_path(tmp_path, 22).unlink()  # the evening of day 21, seven hours behind UTC
    spillover("sources", "drop", "logs", "-p", tmp_path)
    assert "no rows for 7 hours of 2026-03-21" in input_checks(spillover, tmp_path)["volume"]


def test_hours_that_are_always_empty_raise_no_alarm(tmp_path, spillover):
    log = small_log(events_a_day=1000)
    assert input_checks(spillover, one_file_project(tmp_path, log[log.time.dt.hour.between(8, 17)])) == {}


def test_a_small_source_that_thins_out_is_not_hidden_by_a_large_one(tmp_path, spillover):
    second = small_log(events_a_day=60, seed=1)
    two_sources(tmp_path, second.drop(second[second.day == day(18)].index[5:]))
    assert "second.csv has 5 rows for 2026-03-18" in input_checks(spillover, tmp_path)["volume"]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "sparse", "days"), [(18, False, 0), (18, True, 7), (15, False, 7), (22, False, 7)])
def test_a_busy_source_may_not_begin_in_the_middle_of_an_experiment(tmp_path, first, sparse, days):
    second = small_log(events_a_day=60, seed=1)
    assert len(days_read_out(two_sources(tmp_path, second[second.day >= day(first)], sparse=sparse))) == days


def test_a_long_outage_never_comes_to_look_quiet(tmp_path):
    assert days_read_out(one_file_project(tmp_path, LOG[~LOG.day.between(day(7), day(15))])) == []


def test_a_stray_later_row_does_not_freeze_an_assignment_early(tmp_path):
    log = pd.concat([LOG[LOG.day <= day(9)], LOG[LOG.day == day(20)].head(1).assign(day=day(9))])
    run_stages(small_project(tmp_path, log))
    assert rows(tmp_path, "SELECT count(*) FROM assignments") == [(0,)]


@pytest.mark.parametrize(
    ("column", "change", "said"),
    [
        ("value", None, 'no "watch" event with a value'),
        ("target", None, 'no "share" event with a target'),
        ("behavior", "renamed", 'no "share" event, unlike'),
    ],
)
def test_a_field_that_lapses_is_named_with_its_day(tmp_path, spillover, column, change, said):
    metrics = {"seconds": {"type": "sum", "behavior": "watch"}}
    assert input_checks(spillover, one_file_project(tmp_path, metrics=metrics)) == {}
    log = LOG.copy()
    log.loc[log.day >= day(17), column] = change
    one_file_project(tmp_path, log, metrics=metrics)
    assert f"On 2026-03-17 there is {said}" in input_checks(spillover, tmp_path)["behaviors"]


@pytest.mark.parametrize("number", [12, 17])
def test_a_value_too_large_to_sum_is_named_with_its_file(finished, number):
    with log_path(finished, number).open("a") as file:
        file.write(f"u1,,watch,{day(number)} 10:00:00,-1e30\n")
    write_settings(finished, metrics={"seconds": {"type": "sum", "behavior": "watch"}})
    with pytest.raises(SpilloverError, match=rf'^logs/{day(number)}\.csv: a "watch" event .* 1e\+30'):
        run_stages(finished)
