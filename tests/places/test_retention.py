"""Retention that spares some rows, and retention together with corrections."""

import shutil

import deltalake
import numpy as np
import pandas as pd
import pytest

from tests.places.stores import COLUMNS, LOG, DeltaTable, expected, load, of_days, stored
from tests.support.pipeline import day, rows, write_settings

RETAINED = LOG.assign(tier=np.random.default_rng(0).choice(["pinned", "paid", "free"], len(LOG), p=[0.1, 0.55, 0.35]))
BEHAVIOR = LOG.behavior.value_counts().index[1]


def days(first, last=None):
    return of_days(first, last, RETAINED)


@pytest.fixture(params=["pg", "sqlite", "delta"])
def table(request, tmp_path):
    return DeltaTable(tmp_path / "lake") if request.param == "delta" else request.getfixturevalue(request.param)


@pytest.mark.parametrize("rule", ["tier <> 'pinned'", f"behavior = '{BEHAVIOR}'"])
def test_retention_that_spares_some_rows_loses_and_redoes_nothing(table, folder, rule):
    table.append(days(1, 5))
    load(folder, table.source)
    for number in range(6, 13):
        table.append(days(number))
        table.delete(f"time < '{day(number - 3)} 07:30:00' AND {rule}")
        assert load(folder) == [day(number)]
    assert stored(folder) == expected(LOG)


def test_a_behavior_that_is_deleted_on_all_days_leaves(table, folder):
    table.append(log := days(1, 3))
    load(folder, table.source)
    table.delete(f"behavior = '{BEHAVIOR}'")
    load(folder)
    assert stored(folder) == expected(log[log.behavior != BEHAVIOR])


def test_the_oldest_day_that_is_read_again_may_be_corrected(table, folder):
    table.append(log := days(1, 8))
    load(folder, table.source)
    table.delete(f"time >= '{day(5)}' AND time < '{day(5)} 12:00:00'")
    load(folder)
    assert stored(folder) == expected(log[(log.day != day(5)) | (log.time.dt.hour >= 12)])


@pytest.mark.parametrize("kind", ["pg", "sqlite"])
@pytest.mark.parametrize("cause", ["no copies", "a new property"])
def test_a_database_that_is_copied_afresh_takes_no_older_event_away(request, folder, kind, cause):
    table = request.getfixturevalue(kind)
    table.append(days(1, 12))
    load(folder, table.source)
    table.delete(f"time < '{day(8)}' AND tier = 'free'")
    if cause == "no copies":
        shutil.rmtree(folder / ".source_copies")
    load(folder, table.source | {"columns": COLUMNS} | ({} if cause == "no copies" else {"properties": ["tier"]}))
    assert stored(folder) == expected(LOG)


def test_the_rest_of_a_day_that_retention_cuts_follows_the_table(folder, tmp_path):
    (table := DeltaTable(tmp_path / "lake")).append(log := days(1, 8).copy())
    load(folder, table.source)
    table.delete_before(f"{day(3)} 12:00:00")
    evening = f"time >= '{day(3)} 18:00:00' AND time < '{day(4)}'"
    deltalake.DeltaTable(table.path).update({"target": "'corrected'"}, predicate=evening)
    log.loc[(log.day == day(3)) & (log.time.dt.hour >= 18), "target"] = "corrected"
    assert load(folder) == [day(3)]
    assert stored(folder) == expected(log)
    assert rows(folder, "FROM row_accounting") == [(960, 960, 0, 0, 0)]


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


@pytest.mark.parametrize("run_between", [False, True])
def test_late_rows_of_expired_days_are_added(table, folder, run_between):
    table.append(days(1, 9))
    load(folder, table.source)
    table.delete(f"time < '{day(5)} 07:30:00'")
    if run_between:
        load(folder)
    table.append(more := pd.concat(late(number, 25) for number in range(1, 10)))
    load(folder, table.source | ({"reread_days": 30} if "database" in table.source else {}))
    assert stored(folder) == expected(days(1, 9), more)
    assert rows(folder, "FROM row_accounting") == [(1305, 1305, 0, 0, 0)]


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.parametrize("is_restored", [False, True])
def test_an_expired_day_is_the_tables_again_only_if_its_own_rows_come_back(folder, tmp_path, spillover, is_restored):
    (table := DeltaTable(tmp_path / "lake")).append(days(1, 6))
    load(folder, table.source)
    table.delete_before(f"{day(3)} 00:00:00")
    load(folder)
    table.append(more := days(2) if is_restored else late(2, 200))
    said = " ".join(spillover("run", "-p", folder).err.split())
    assert stored(folder) == expected(days(1, 6), *[more] * (not is_restored))
    assert ("got many rows for 2026-03-02" in said) != is_restored
    table.delete_before(f"{day(3)} 02:00:00")
    assert load(folder) == []
    assert rows(folder, "SELECT repeated FROM row_accounting") == [(0,)]


def test_a_gap_after_a_whole_day_is_a_correction(folder, tmp_path):
    (table := DeltaTable(tmp_path / "lake")).append(days(1, 10))
    load(folder, table.source)
    table.delete(f"time < '{day(2)}' OR time >= '{day(3)}' AND time < '{day(9)}'")
    load(folder)
    assert stored(folder) == expected(days(1, 2), days(9, 10))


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
