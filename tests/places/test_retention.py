"""Retention that spares some rows, and retention together with corrections."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.places.stores import COLUMNS, LOG, DeltaTable, expected, load, of_days, stored
from tests.support.pipeline import day, rows, write_settings

RETAINED = LOG.assign(tier=np.random.default_rng(0).choice(["pinned", "paid", "free"], len(LOG), p=[0.1, 0.55, 0.35]))
BEHAVIOR = LOG.behavior.value_counts().index[1]


def days(first, last=None):
    return of_days(first, last, RETAINED)


@pytest.fixture(params=["sqlite", "delta"])
def table(request, tmp_path):
    """The rules go by parts: a database has one for each day, and this lake table one for all days."""
    return DeltaTable(tmp_path / "lake") if request.param == "delta" else request.getfixturevalue(request.param)


@pytest.mark.parametrize("rule", ["tier <> 'pinned'", f"behavior = '{BEHAVIOR}'"])
def test_retention_that_spares_some_rows_loses_and_redoes_nothing(table, folder, rule):
    table.append(days(1, 5))
    load(folder, table.source)
    for number in range(6, 9):
        table.append(days(number))
        table.delete(f"time < '{day(number - 3)} 07:30:00' AND {rule}")
        assert load(folder) == [day(number)]
    assert stored(folder) == expected(days(1, 8))


def test_a_behavior_that_is_deleted_on_all_days_leaves(table, folder):
    table.append(log := days(1, 3))
    load(folder, table.source)
    table.delete(f"behavior = '{BEHAVIOR}'")
    load(folder)
    assert stored(folder) == expected(log[log.behavior != BEHAVIOR])


def test_a_day_that_keeps_most_of_its_rows_is_corrected(table, folder):
    table.append(log := days(1, 8))
    load(folder, table.source)
    table.delete(f"time >= '{day(2)}' AND time < '{day(2)} 08:00:00'")
    assert load(folder) == [day(2)]
    assert stored(folder) == expected(log[(log.day != day(2)) | (log.time.dt.hour >= 8)])


@pytest.mark.parametrize("answer", ["keep", "drop"])
def test_days_that_leave_the_middle_stop_the_run_until_it_is_told_why(table, folder, answer):
    table.append(days(1, 6))
    load(folder, table.source)
    table.delete(f"time >= '{day(3)}' AND time < '{day(5)}'")
    with pytest.raises(SpilloverError, match=r"gone \(2026-03-03 to 2026-03-04\)") as stop:
        load(folder)
    assert stored(folder) == expected(days(1, 6))
    [pattern] = shlex.split(re.search(f"spillover sources {answer} (.*)", str(stop.value))[1])
    getattr(open_project(folder), answer)(pattern)
    load(folder)
    assert stored(folder) == expected(days(1, 2), days(5, 6), *[days(3, 4)] * (answer == "keep"))


@pytest.mark.parametrize("shift", [pd.Timedelta(minutes=97), pd.Timedelta(hours=-5)])
def test_a_table_that_is_overwritten_with_other_times_is_the_truth(folder, tmp_path, shift):
    (table := DeltaTable(tmp_path / "lake")).append(log := days(2, 8))
    load(folder, table.source)
    table.overwrite(log := log.assign(time=log.time + shift))
    load(folder)
    assert stored(folder) == expected(log)


def late(number, count):
    """Other events of a day, spread over all its hours."""
    return days(number).sample(count, replace=True, random_state=0).assign(source=[f"late{n}" for n in range(count)])


def test_late_rows_of_expired_days_are_added(table, folder):
    table.append(days(1, 9))
    load(folder, table.source)
    table.delete(f"time < '{day(5)} 07:30:00'")
    load(folder)
    table.append(more := pd.concat(late(number, 25) for number in range(1, 10)))
    load(folder)
    assert stored(folder) == expected(days(1, 9), more)
    assert rows(folder, "FROM row_accounting") == [(1305, 1305, 0, 0, 0, 0, 0)]


def test_an_expired_day_whose_own_rows_come_back_counts_once(table, folder):
    table.append(days(1, 6))
    load(folder, table.source)
    table.delete_before(f"{day(3)} 00:00:00")
    load(folder)
    table.append(days(2))
    assert load(folder) == []
    assert stored(folder) == expected(days(1, 6))


def test_two_tables_that_move_each_keep_their_expired_rows(folder, tmp_path):
    logs = days(1, 8), pd.concat(late(number, 70) for number in range(1, 9))
    tables = [DeltaTable(tmp_path / "old" / name) for name in "ab"]

    def run(home):
        sources = [{"path": str(tmp_path / home / name), "columns": COLUMNS} for name in "ab"]
        write_settings(folder, sources=sources, experiments={}, end=None)
        return load(folder)

    for table, log in zip(tables, logs, strict=True):
        table.append(log)
    run("old")
    for table, number in zip(tables, (3, 5), strict=True):
        table.delete_before(f"{day(number)} 07:30:00")
    run("old")
    (tmp_path / "old").rename(tmp_path / "new")
    assert run("new") == [] and stored(folder) == expected(*logs)
