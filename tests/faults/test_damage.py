"""A damaged warehouse or a stray log gets a true message, and stays as it is."""

import shutil

import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, rows, run_stages, small_log, tables
from tests.support.restoring import contents

FIRST_BLOCK, BLOCK = 3 * 4096, 262_144


def refused(folder, message):
    project, before = open_project(folder), contents(folder)
    for command in project.status, project.run, lambda: project.backup(folder / "backup.duckdb"):
        with pytest.raises(SpilloverError, match=message) as refusal:
            command()
        assert "newer release" not in str(refusal.value) and ".spillover-" not in str(refusal.value)
        assert contents(folder) == before


def leave_a_log(folder):
    with duckdb.connect(folder / "warehouse.duckdb") as connection:
        connection.execute("PRAGMA disable_checkpoint_on_shutdown; CREATE TABLE logged AS SELECT 1")
    return folder / "warehouse.duckdb.wal"


def overwritten(data, at):
    return data[:at] + bytes(range(1, 65)) + data[at + 64 :]


DAMAGE = {
    "empty": lambda data: b"",
    "text": lambda data: b"not a database\n" * 1000,
    "cut in the header": lambda data: data[:5000],
    "cut in half": lambda data: data[: len(data) // 2],
    "bad header": lambda data: overwritten(data, 4200),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_warehouse(finished, kind):
    path = finished / "warehouse.duckdb"
    path.write_bytes(DAMAGE[kind](path.read_bytes()))
    refused(finished, "warehouse.duckdb is damaged.*restore a backup")


def damage_the_arms(folder):
    path = folder / "warehouse.duckdb"
    sql = "SELECT max(block_id) FROM pragma_storage_info('assignments') WHERE column_name = 'user_id'"
    [(block,)] = rows(folder, sql)
    path.write_bytes(overwritten(path.read_bytes(), FIRST_BLOCK + block * BLOCK + 100))
    duckdb.connect(path, read_only=True).close()


def test_a_bad_block_that_only_a_query_meets(finished):
    damage_the_arms(finished)
    project = open_project(finished)
    for command in (
        lambda: project.export("trial", finished / "out"),
        lambda: project.backup(finished / "out"),
        lambda: run_stages(finished, replacing="trial"),
    ):
        with pytest.raises(SpilloverError, match=r"warehouse.duckdb is damaged.*checksum"):
            command()
    assert not (finished / "out").exists()


def test_a_bad_block_in_a_restored_warehouse_does_not_cost_the_published_arms(finished, tmp_path):
    shutil.copy(finished / "warehouse.duckdb", tmp_path / "backup")
    small_log(days=3, seed=1).drop(columns="day").to_csv(finished / "logs/late.csv", index=False)
    run_stages(finished, through=day(3), replacing="trial")
    shutil.copy(tmp_path / "backup", finished / "warehouse.duckdb")
    damage_the_arms(finished)
    before = contents(finished)
    with pytest.raises(SpilloverError, match=r"warehouse.duckdb is damaged.*checksum"):
        run_stages(finished)
    assert contents(finished) == before


@pytest.mark.parametrize("how", ["spillover backup", "cp"])
def test_a_backup_beside_the_log_of_the_warehouse_that_it_replaced(finished, tmp_path, how):
    right = tables(finished)
    if how == "cp":
        shutil.copy(finished / "warehouse.duckdb", tmp_path / "backup")
        with duckdb.connect(finished / "warehouse.duckdb") as connection:
            connection.execute("CREATE TABLE later AS SELECT 1")
    else:
        open_project(finished).backup(tmp_path / "backup")
    log = leave_a_log(finished)
    shutil.copy(tmp_path / "backup", finished / "warehouse.duckdb")
    refused(finished, "warehouse.duckdb.wal is the write-ahead log of another copy.*Move warehouse.duckdb.wal")
    log.unlink()
    assert run_stages(finished) == [] and tables(finished) == right


def test_a_log_without_its_warehouse(finished):
    leave_a_log(finished)
    (finished / "warehouse.duckdb").unlink()
    (finished / "results.duckdb").unlink()
    refused(finished, "There is no .*warehouse.duckdb, but there is its write-ahead log")


@pytest.mark.parametrize("at", [0, 70])
def test_a_damaged_log(finished, at):
    log = leave_a_log(finished)
    log.write_bytes(overwritten(log.read_bytes(), at))
    refused(finished, "the write-ahead log of warehouse.duckdb, is damaged")


def test_the_warehouses_own_log_is_taken_in(finished):
    leave_a_log(finished)
    run_stages(finished)
    assert rows(finished, "FROM logged") == [(1,)]
