"""What databases and lake tables have in common: rows expire at the old end, and are deleted anywhere."""

import shutil

import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.places.stores import LOG, DeltaTable, IcebergTable, expected, load, of_days, stored
from tests.support.pipeline import day, rows


@pytest.fixture(params=["pg", "sqlite", "delta", "iceberg"])
def table(request, tmp_path):
    if lake := {"delta": DeltaTable, "iceberg": IcebergTable}.get(request.param):
        return lake(tmp_path / "lake/events")
    return request.getfixturevalue(request.param)


def test_rows_that_expire_in_mid_day_stay(table, folder):
    """The table keeps two days and a bit, which is less than is read again."""
    table.append(of_days(1, 3))
    load(folder, table.source)
    for number in range(4, 8):
        table.append(of_days(number))
        table.delete_before(f"{day(number - 3)} 07:30:00")
        assert load(folder) == [day(number)]
    assert stored(folder) == expected(of_days(1, 7))
    assert rows(folder, "FROM row_accounting") == [(840, 840, 0, 0, 0, 0, 0)]
    assert [each.taken_for for each in open_project(folder).status().removed_files] == ["expired"]


def test_a_deleted_user_leaves_even_if_the_first_row_was_theirs(table, folder):
    log = of_days(1, 3).copy()
    log.loc[log.sort_values("time").index[::20], "source"] = "leaver"
    table.append(log)
    load(folder, table.source)
    table.delete_user("leaver")
    assert load(folder) == [day(1), day(2), day(3)]
    assert stored(folder) == expected(log[log.source != "leaver"])


def test_a_late_row_has_only_its_day_loaded_again(table, folder):
    table.append(of_days(1, 8))
    load(folder, table.source)
    late = of_days(6).head(1).assign(source="latecomer")
    table.append(late)
    assert load(folder) == [day(6)]
    assert stored(folder) == expected(of_days(1, 8), late)


def test_the_warehouse_alone_keeps_expired_rows(table, folder):
    table.append(of_days(1, 9))
    load(folder, table.source)
    table.delete_before(f"{day(3)} 12:00:00")
    shutil.rmtree(folder / ".source_copies")
    late = of_days(3).sort_values("time").tail(1).assign(source="latecomer")
    assert load(folder) == []
    table.append(late)
    load(folder)
    assert stored(folder) == expected(of_days(1, 9), late)


def test_an_emptied_table_stops_the_run_and_loses_nothing(table, folder):
    table.append(of_days(1, 3))
    load(folder, table.source)
    table.delete_before("2030-01-01 00:00:00")
    with pytest.raises(SpilloverError, match=r"not taken for expired|taken for a fault"):
        load(folder)
    table.append(of_days(4))
    load(folder)
    assert stored(folder) == expected(of_days(1, 4))


def test_a_missing_column_is_named_with_those_that_the_table_has(table, folder):
    table.append(of_days(1))
    with pytest.raises(
        SpilloverError, match=r'events.*no column "targt". Did you mean "target".*behavior, time, value'
    ):
        load(folder, table.source | {"behavior": "share", "columns": {"target": "targt"}})


def test_init_takes_the_table(table, folder, spillover):
    table.append(LOG.rename(columns={"source": "sender_id", "target": "receiver_id"}))
    made = spillover("init", folder, "--from", table.source.get("path") or table.source["database"])
    assert made.code == 0 and "1,440 events" in made.out, made.err
    load(folder)
    assert stored(folder) == expected(LOG)


def test_forgotten_days_and_erased_users_leave_the_copies_too(table, folder):
    for number in range(1, 11):
        table.append(of_days(number))
    load(folder, table.source)
    open_project(folder).forget(day(5))
    table.append(of_days(11))
    assert load(folder) == [day(11)]
    assert not list((folder / ".source_copies").rglob("*.parquet"))
    assert stored(folder) == expected(of_days(5, 11))
    user = LOG.source.mode()[0]
    open_project(folder).forget(users=user)
    table.append(of_days(12))
    load(folder)
    assert not list((folder / ".source_copies").rglob("*.parquet"))
    assert stored(folder) == expected(of_days(5, 12).query("source != @user and target != @user"))
