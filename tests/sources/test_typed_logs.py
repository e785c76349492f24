import gzip
import json
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spillover_assets.errors import SpilloverError

MOMENT = datetime(2026, 1, 5, 3, tzinfo=UTC)
NAMES = ("source", "target", "behavior", "time")


@pytest.fixture
def parquet(write):
    def save(name="log.parquet", options=None, **columns):
        path = write(b"", name)
        count = len(next(iter(columns.values()), [0]))
        usual = {"source": [7] * count, "target": [8] * count, "behavior": ["share"] * count, "time": [MOMENT] * count}
        table = pa.table({name: cells for name, cells in (usual | columns).items() if cells is not None})
        pq.write_table(table, path, **options or {})
        return path

    return save


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pa.array([7], pa.int32()), "7"),
        (pa.array([2**64 - 1], pa.uint64()), "18446744073709551615"),
        ([7.0], "7"),
        ([Decimal("7.00")], "7"),
        ([Decimal(10**30)], "1" + "0" * 30),
        ([" 007 "], "007"),
        (["Zoe\u0308"], "Zoë"),
        (pa.array(["007"]).dictionary_encode(), "007"),
        ([b"ann"], "ann"),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), "00000000-0000-0000-0000-000000000001"),
    ],
)
def test_a_parquet_id_is_spelled_as_in_text(read, parquet, ids, expected):
    assert read(parquet(source=ids)).column("source") == [expected]


@pytest.mark.parametrize(
    "times",
    [
        [MOMENT],
        pa.array([MOMENT], pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([datetime(2026, 1, 4, 22)], pa.timestamp("ms")),
        pa.array([datetime(2026, 1, 4, 22)], pa.timestamp("ns")),
        pa.array([int(MOMENT.timestamp())], pa.int32()),
        [int(MOMENT.timestamp()) * 1000],
        [MOMENT.timestamp()],
        [Decimal(int(MOMENT.timestamp()))],
        ["2026-01-05T03:00:00Z"],
        [20260104220000],
    ],
)
def test_parquet_times_of_every_type_agree(read, parquet, times):
    assert read(parquet(time=times), "America/New_York").rows("time", "day") == [("2026-01-05 03:00:00", "2026-01-04")]


def test_a_parquet_date_is_that_day_in_any_zone(read, parquet):
    assert read(parquet(time=[date(2026, 1, 5)]), "America/New_York").column("day") == ["2026-01-05"]


def test_the_timestamps_that_spark_writes_are_in_utc(read, parquet):
    path = parquet(options={"use_deprecated_int96_timestamps": True, "store_schema": False})
    assert read(path, "America/New_York").column("time") == ["2026-01-05 03:00:00"]


@pytest.mark.parametrize("sources", [["1", None, "3", "4", "5"], [1.0, None, 3.0, 4.0, 5.0]])
def test_bad_parquet_rows_are_counted_from_one(read, parquet, sources):
    times = pa.array([0, 0, None, 0, 2**63 - 1], pa.timestamp("us", "UTC"))
    path = parquet(source=sources, time=times, value=[float("nan"), 1, 1, float("inf"), 1])
    found = read(path, "Europe/Paris", columns={name: name for name in (*NAMES, "value")})
    assert (found.rows("source", "value"), list(found.rejected)) == ([("1", None)], [2, 3, 4, 5])


def test_ids_that_pandas_turned_into_text_are_the_same_users(read, parquet):
    path = parquet(source=[7, 8, 9], target=["8.0", "nan", "7.0"], behavior=["share"] * 3, time=[0] * 3)
    assert read(path).column("target") == ["8", None, "7"]


def test_an_id_too_long_for_its_float_is_rejected(read, parquet):
    assert "rounded" in read(parquet(source=[2.0**60])).rejected[1]


def test_odd_names_of_files_columns_and_behaviors_stay_text(read, parquet):
    path = parquet("it's [1]*?/$log.parquet", **{'Sent "By"': ["ann"]})
    path.with_name("$log.parquet2").write_text("not this one")
    found = read(path, columns={"source": 'sent_"by"', "time": "time"}, behavior="it's $1")
    assert found.rows("source", "target", "behavior") == [("ann", None, "it's $1")]


def test_a_nested_field_is_a_dotted_column(read, parquet):
    path = parquet(actor=[{"id": 5, "tags": ["x"]}])
    assert read(path, columns={"source": "actor.id", "time": "time"}).column("source") == ["5"]


def test_hive_folders_supply_columns(read, parquet, write):
    columns = {"source": "source", "behavior": "kind", "time": "dt"}
    for path in parquet("kind=a%20b/dt=2026-01-09/0.parquet"), write("source\n7\n", "kind=a%20b/dt=2026-01-09/0.csv"):
        assert read(path, columns=columns).rows("source", "behavior", "day") == [("7", "a b", "2026-01-09")]
    path = parquet("behavior=like/0.parquet", source=[1], behavior=None)
    assert read(path).column("behavior") == ["like"]


def test_a_damaged_parquet_file_is_named_wherever_the_damage_is(read, parquet):
    path = parquet(source=[str(number) for number in range(5000)])
    whole = path.read_bytes()
    for damaged in whole[:-9], whole[:4] + b"\xff" * 2000 + whole[2004:]:
        path.write_bytes(damaged)
        with pytest.raises(SpilloverError, match=r"log\.parquet: the Parquet file is damaged"):
            read(path)


def test_json_lines_keep_ids_whole_and_count_broken_lines(read):
    lines = [
        '{"source": "cut',
        '{"source": 123456789012345678901234567890, "behavior": "watch", "time": 1767582000}',
        "",
        "[1, 2]",
        '{"Time": "2026-01-05T03:00:00Z", "behavior": "share", "target": 7, "source": "007", "x": "\\ud83d"}',
        '{"source": null, "target": 7, "behavior": "share", "time": 1767582000}',
    ]
    found = read(gzip.compress("\r\n".join(lines).encode()))
    assert found.rows(*NAMES) == [
        ("123456789012345678901234567890", None, "watch", "2026-01-05 03:00:00"),
        ("007", "7", "share", "2026-01-05 03:00:00"),
    ]
    assert list(found.rejected) == [1, 4, 6]


def test_a_json_key_may_first_appear_late(read, tiny_blocks):
    rows = [{"source": 1, "behavior": "watch", "time": 0}] * 5 + [
        {"source": 1, "target": 2, "behavior": "b", "time": 0}
    ]
    assert read("".join(json.dumps(row) + "\n" for row in rows)).column("target") == [None] * 5 + ["2"]


def test_a_json_array_of_nested_objects_is_a_log(read):
    content = json.dumps([{"by": {"id": number}, "at": "2026-01-05"} for number in (1, None)], indent=1)
    found = read(f"// exported\n{content}", columns={"source": "by.id", "time": "at"}, behavior="post")
    assert (found.rows("line", "source"), list(found.rejected)) == ([(3, "1")], [9])


@pytest.fixture
def database(tmp_path):
    path = tmp_path / "app's data.db"
    with duckdb.connect(path) as connection:
        connection.execute(
            """CREATE TABLE events AS SELECT 2::HUGEINT << 70 AS source, uuid '00000000-0000-0000-0000-000000000001'
                   AS target, 'share'::ENUM('share') AS behavior, TIMESTAMPTZ '2026-01-05 03:00:00+00' AS time;
               CREATE SCHEMA old; CREATE TABLE old.events AS FROM events LIMIT 0"""
        )
    return path


def test_a_table_or_query_in_another_database_is_a_log(read, database):
    expected = [(str(2**71), "00000000-0000-0000-0000-000000000001", "share", "2026-01-05 03:00:00")]
    assert read(database, table="Events").rows(*NAMES) == expected
    assert read(database, query="FROM events UNION ALL FROM events;").rows(*NAMES) == expected * 2
    assert read(database, table="old.events").events == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "set table or query"),
        ({"table": "event"}, 'Did you mean "events"'),
        ({"query": "SELECT nope FROM events"}, "nope"),
        ({"query": "DELETE FROM events"}, "one SELECT"),
    ],
)
def test_a_wrong_table_or_query_is_explained(read, database, settings, message):
    with pytest.raises(SpilloverError, match=message):
        read(database, **settings)
