import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets import SpilloverError, open_project
from tests.support.pipeline import day, log_path, rows, write_settings
from tests.support.quick import run_up_to

COLUMNS = {"source": "source", "target": "target", "time": "time", "event_id": "id"}
SOURCES = [{"path": "*.csv", "behavior": "share", "columns": COLUMNS}]

deliveries = st.lists(
    st.tuples(st.integers(0, 5), st.sampled_from(["", "1", "01", "2", "3"]), st.booleans()), max_size=12
)


def write(path, events):
    lines = [f"{'a' if readable else ''},b,{day(number)} 10:00:00,{key}\n" for number, key, readable in events]
    path.write_text("source,target,time,id\n" + "".join(lines))


def count_by_hand(events):
    stored = repeated = out_of_range = 0
    keys = set()
    for number, key, _ in sorted(event for event in events if event[2]):
        if not 1 <= number <= 4:
            out_of_range += 1
        elif key and key in keys:
            repeated += 1
        else:
            stored += 1
        keys.add(key)
    return len(events), stored, sum(not readable for *_, readable in events), repeated, out_of_range, 0, 0


@pytest.mark.slow
@settings(max_examples=8)
@given(deliveries, deliveries)
def test_rows_read_equal_rows_stored_rejected_repeated_and_out_of_range(first, second):
    first, second = ([(2, "", True)] * 13 + events for events in (first, second))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_settings(folder, end=day(4), sources=SOURCES, experiments={})
        write(folder / "first.csv", first)
        run_up_to(folder, "interactions")
        write(folder / "second.csv", second)
        run_up_to(folder, "interactions")
        assert rows(folder, "FROM row_accounting") == [count_by_hand(first + second)]
        open_project(folder).drop("first.csv")
        run_up_to(folder, "interactions")
        assert rows(folder, "FROM row_accounting") == [count_by_hand(second)]


def test_rejected_rows_are_listed_and_can_block_the_load(finished):
    with log_path(finished, 20).open("a") as file:
        file.write("u1,u2,share,yesterday,\n" * 10 + "u1,u2,share,2026-03-20 10:00:00,\n")
    write_settings(finished, checks={"block_on": ["rejected_rows"]})
    with pytest.raises(SpilloverError, match=r"2026-03-20.csv: 10 of 311 rows were rejected.*line 302"):
        run_up_to(finished, "interactions")
    assert rows(finished, "SELECT file, min(line), max(line) FROM rejected_rows GROUP BY ALL") == [
        ("logs/2026-03-20.csv", 302, 311)
    ]
    assert rows(finished, "SELECT count(*) FROM interactions") == [(22 * 300,)]
    write_settings(finished, checks={"block_on": ["rejected_rows"], "max_rejected_share": "5%"})
    run_up_to(finished, "interactions")
    assert rows(finished, "SELECT count(*) FROM interactions") == [(22 * 300 + 1,)]
