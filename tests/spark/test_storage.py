"""Switching engines, and moving or losing the storage. None of it starts Spark."""

import shutil

import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import rows, run_stages, tables, write_settings

SECTION = {"master": "local[1]", "redis": "127.0.0.1", "storage": "storage"}


def switch(folder, engine="spark", **changes):
    write_settings(folder, engine=engine, spark=SECTION | changes)
    return run_stages(folder)


def kind_of(folder, table):
    return rows(folder, "SELECT table_type FROM information_schema.tables WHERE table_name = ?", table)[0][0]


def test_switching_there_and_back_keeps_every_table_and_recomputes_nothing(finished):
    before = tables(finished)

    assert switch(finished) == []
    assert (kind_of(finished, "assignments"), tables(finished)) == ("VIEW", before)

    assert switch(finished, "duckdb") == []
    assert (kind_of(finished, "assignments"), tables(finished)) == ("BASE TABLE", before)
    assert not list((finished / "storage").iterdir())


def test_a_project_and_its_storage_can_move(finished, tmp_path):
    before = tables(finished)
    switch(finished)
    moved = finished.rename(tmp_path / "it's moved")
    (moved / "storage").rename(tmp_path / "elsewhere")

    with pytest.raises(SpilloverError, match="Nothing was changed"):
        run_stages(moved)
    assert switch(moved, storage="../elsewhere") == []
    assert tables(moved) == before


def test_a_backup_is_whole_without_the_storage(finished, tmp_path):
    before = tables(finished)
    switch(finished)
    files = set(finished.glob("storage/**/*.parquet"))
    open_project(finished).backup(tmp_path / "backup")
    assert set(finished.glob("storage/**/*.parquet")) == files

    shutil.rmtree(finished / "storage")
    assert tables(tmp_path, "backup") == before
    shutil.copy(tmp_path / "backup", finished / "warehouse.duckdb")
    assert run_stages(finished) == []
    assert (kind_of(finished, "assignments"), tables(finished)) == ("VIEW", before)


def test_a_missing_file_is_refused_and_not_read_as_fewer_rows(finished):
    switch(finished)
    [file] = finished.glob("storage/*/assignments/**/*.parquet")
    file.unlink()
    for engine in ("spark", "duckdb"):
        with pytest.raises(SpilloverError, match=r"there is no .*assignments"):
            switch(finished, engine)


def test_a_copy_of_a_project_cannot_share_its_files(finished, tmp_path):
    switch(finished, storage=str(tmp_path / "shared"))
    with pytest.raises(SpilloverError, match="of which this one is a copy"):
        run_stages(shutil.copytree(finished, tmp_path / "copy"))


def test_a_stage_that_fails_keeps_the_files_that_it_would_have_replaced(finished):
    switch(finished)
    before = tables(finished)
    with pytest.raises(KeyboardInterrupt), open_warehouse(load_project(finished)) as engine, engine.transaction():
        engine.delete("assignments", experiment=["trial"])
        raise KeyboardInterrupt
    assert tables(finished) == before


def test_without_java_the_message_says_what_to_install(finished, tmp_path, monkeypatch):
    switch(finished)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with open_warehouse(load_project(finished)) as engine, pytest.raises(SpilloverError, match="needs Java 17"):
        engine.query("SELECT 1")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"redis": "redis://user:hunter2@127.0.0.1"}, "SPILLOVER_REDIS_PASSWORD"),
        ({"redis": "127.0.0.1?password=hunter2"}, "SPILLOVER_REDIS_PASSWORD"),
        ({"redis": "redis://hunter2:port"}, "redis://host:6379"),
        ({"storage": "s3://bucket"}, "must be a folder"),
        ({"storage": "files[1]"}, "for a pattern"),
        ({"driver_edge": 5}, 'Did you mean "driver_edges"'),
    ],
)
def test_bad_settings_are_refused_without_repeating_a_password(finished, changes, message):
    with pytest.raises(SpilloverError, match=message) as refusal:
        switch(finished, **changes)
    assert "hunter2" not in str(refusal.value)
