"""An event keeps its room, which tells it from others and is never a user."""

import pandas as pd
import pytest

from tests.support.pipeline import day, rows, write_settings
from tests.support.stored import BARE, load

COLUMNS = {"source": "who", "group": "room", "time": "time"}


def chat(folder, path, columns=COLUMNS):
    write_settings(folder, **BARE | {"sources": [{"path": path, "behavior": "post", "columns": columns}]})
    load(folder)
    return rows(folder, "SELECT source, target, group_id FROM interactions ORDER BY ALL")


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@pytest.mark.parametrize("rooms", [[7.0, None, 8.0], ["7", "null", " 8"], ["7", None, "8"]])
def test_rooms_are_read_as_ids_and_get_no_users_number(tmp_path, name, rooms):
    log = pd.DataFrame({"who": ["a", "b", "c"], "room": rooms, "time": pd.Timestamp(day(1))})
    getattr(log, f"to_{name[4:]}")(tmp_path / name, index=False)
    assert chat(tmp_path, name) == [("a", None, "7"), ("b", None, None), ("c", None, "8")]
    assert rows(tmp_path, "SELECT sum(with_group), sum(with_target) FROM bookkeeping.file_days") == [(2, 0)]
    assert rows(tmp_path, "SELECT text FROM bookkeeping.user_numbers ORDER BY 1") == [("a",), ("b",), ("c",)]


def test_rows_that_differ_only_in_their_room_are_no_copies_and_a_changed_room_is_read(tmp_path):
    times = pd.Timestamp(day(1)) + pd.to_timedelta(range(1001, 90_000_000, 3_000_017), unit="ms")[:25]
    log = pd.DataFrame({"who": [f"u{number % 7}" for number in range(25)], "time": times})
    for name, room in {"a": "red", "b": "blue", "c": "red"}.items():
        log.assign(room=room).to_csv(tmp_path / f"{name}.csv", index=False)
    assert pd.Series([room for *_, room in chat(tmp_path, "*.csv")]).value_counts().to_dict() == {"red": 25, "blue": 25}
    log.assign(room="green").to_csv(tmp_path / "b.csv", index=False)
    assert {room for *_, room in chat(tmp_path, "*.csv")} == {"red", "green"}
