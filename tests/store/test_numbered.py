"""Events come back from the numbered table as they were given, whatever has happened to the table of numbers."""

from datetime import date

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spillover_assets.warehouse import numbered
from spillover_assets.warehouse.engine import EVENTS, Engine, silent
from spillover_assets.warehouse.migrations import migrate
from tests.support.pipeline import day, run_stages, write_settings

DAY = date(2026, 3, 2)


@pytest.fixture
def engine(tmp_path):
    with duckdb.connect(tmp_path / "warehouse.duckdb") as connection:
        migrate(connection, 0)
        yield Engine(connection, silent)


def add(engine, *events):
    rows = engine.upload(pa.table(list(map(pa.array, zip(*events, strict=True))), ["source", "target", "behavior"]))
    assert engine.insert(EVENTS, f"SELECT $day AS day, now() AS time, * FROM {rows}", day=DAY) == len(events)


def stored(engine):
    return engine.execute("SELECT source, target, behavior FROM interactions ORDER BY ALL").fetchall()


def known_ids(engine):
    return [text for [text] in engine.execute(f"SELECT text FROM {numbered.USER_NUMBERS} ORDER BY 1").fetchall()]


@pytest.mark.parametrize("bytes_in_memory", [0, 10**6])
def test_ids_that_look_alike_stay_apart(engine, monkeypatch, bytes_in_memory):
    monkeypatch.setattr(numbered, "_BYTES_IN_MEMORY", bytes_in_memory)
    events = [("", "7", "a"), ("007", None, "a"), ("7", "7.0", "7"), ("7 ", "-7", "b"), ("é", "e\u0301", "b")]
    add(engine, *events[:2])
    add(engine, *events[2:])
    assert stored(engine) == events


def test_a_rolled_back_load_leaves_no_number_behind(engine):
    add(engine, ("ann", "bo", "share"))
    with engine.transaction(keep=False):
        add(engine, ("cy", "di", "like"))
    with pytest.raises(duckdb.ConstraintException), engine.transaction():
        add(engine, ("ed", "flo", "poke"), (None, "ann", "poke"))
    add(engine, ("di", "ann", "poke"), ("flo", "gus", "like"))
    assert stored(engine) == [("ann", "bo", "share"), ("di", "ann", "poke"), ("flo", "gus", "like")]
    assert known_ids(engine) == ["ann", "bo", "di", "flo", "gus"]


def test_a_load_that_fails_while_it_is_read_or_numbered_is_rolled_back(engine, monkeypatch):
    def run_out_of_memory(*_):
        raise MemoryError

    sql = "SELECT $day AS day, now() AS time, if(range < 900000, 'ann', error('torn')) AS source, 'like' AS behavior"
    for error in duckdb.Error, MemoryError:
        with pytest.raises(error) as raised, engine.transaction():
            add(engine, ("cy", "di", "like"))
            if error is MemoryError:
                monkeypatch.setattr("spillover_assets.helpers.numbering.Numbering.add", run_out_of_memory)
            engine.insert(EVENTS, f"{sql} FROM range(1000000)", day=DAY)
        assert raised.traceback and stored(engine) == known_ids(engine) == []


@pytest.mark.parametrize("erased", ["ann", "cy", "di"])
def test_an_erased_users_id_is_gone_and_later_events_keep_their_own_users(engine, erased):
    events = [("ann", "bo", "share"), ("bo", None, "like"), ("cy", "di", "share")]
    kept, later = [each for each in events if erased not in each], [("di", "bo", "like"), ("ed", "ann", "like")]
    add(engine, *events)
    assert engine.delete_where(EVENTS, "$id IN (source, target)", id=erased) == 1
    engine.delete_unused_ids()
    assert known_ids(engine) == sorted({user for each in kept for user in each[:2] if user})
    add(engine, *later)
    assert stored(engine) == kept + later


def test_a_user_is_the_same_in_files_of_integers_and_of_texts(tmp_path):
    ids = {"a": ([7, 8], [8, None]), "b": (["7", "007"], ["8", "7"]), "c": ([-7, 2**62], [7, 0])}
    (tmp_path / "logs").mkdir()
    for number, (name, (source, target)) in enumerate(ids.items(), 1):
        rows = {"source": source, "target": target, "behavior": [name] * 2, "time": [day(number)] * 2}
        pq.write_table(pa.table(rows), tmp_path / "logs" / f"{name}.parquet")
    write_settings(tmp_path, sources=[{"path": "logs/*.parquet"}], end=day(3), experiments={})
    for last in 1, 3:
        run_stages(tmp_path, stages=["interactions"], through=day(last))
    with duckdb.connect(tmp_path / "warehouse.duckdb") as connection:
        engine = Engine(connection, silent)
        assert known_ids(engine) == ["-7", "0", "007", str(2**62), "7", "8"]
        assert set(stored(engine)) == {
            (str(source), None if target is None else str(target), name)
            for name, ends in ids.items()
            for source, target in zip(*ends, strict=True)
        }
