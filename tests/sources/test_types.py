"""Types that arrive as something else: lengths of time, money, infinite times, lists and very wide integers."""

import io
import json
import sqlite3
from datetime import timedelta

import duckdb
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spillover_assets.api.init import init_project
from spillover_assets.config.experiments import TableFile
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.population import users_meeting
from tests.support.pipeline import rows, write_settings
from tests.support.quick import run_up_to

EVENT = {"source": "ann", "behavior": "watch", "time": "2026-03-01"}
VALUE = {"columns": {"value": "x"}}


@pytest.fixture
def typed(write):
    """Saves a DuckDB expression as the column x of a log, in a database or in Parquet as DuckDB writes it."""

    def save(expression, form):
        path = write(b"", f"log.{form}")
        path.unlink()
        query = f"SELECT 'ann' AS source, 'watch' AS behavior, DATE '2026-03-01' AS time, {expression} AS x"
        with duckdb.connect(path if form == "duckdb" else ":memory:") as connection:
            connection.execute(f"CREATE TABLE log AS {query}" if form == "duckdb" else f"COPY ({query}) TO '{path}'")
        return path

    return save


def parquet(write, cells, notes=None):
    table = pa.table({name: [cell] * len(cells) for name, cell in EVENT.items()} | {"x": cells})
    pq.write_table(table.replace_schema_metadata(notes), path := write(b"", "log.parquet"))
    return path


def properties(read, path):
    return [json.loads(each)["x"] for each in read(path, columns={}, properties=["x"]).column("properties")]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_is_seconds_in_any_unit(read, write, unit):
    path = parquet(write, pa.array([timedelta(seconds=90), None], pa.duration(unit)))
    assert (read(path, **VALUE).column("value"), properties(read, path)) == ([90, None], ["90", None])


@pytest.mark.parametrize(
    ("column", "wrap"),
    [
        ("x", lambda cells: cells),
        ("x.k", lambda cells: pa.StructArray.from_arrays([cells], ["k"])),
        ("x.k", lambda cells: pa.MapArray.from_arrays([0, 1], ["k"], cells)),
    ],
)
def test_a_duration_in_a_dictionary_is_seconds(read, write, column, wrap):
    path = parquet(write, wrap(pa.array([timedelta(seconds=90)], pa.duration("ms")).dictionary_encode()))
    found = read(path, columns={"value": column}, properties={"x": column})
    assert found.rows("value", "properties") == [(90, '{"x":"90"}')]


@pytest.mark.parametrize("form", ["duckdb", "parquet"])
def test_an_interval_is_seconds(read, typed, form):
    path = typed("unnest([NULL, INTERVAL '2 days 3.5 seconds'])", form)
    assert read(path, **VALUE).column("value") == [None, timedelta(days=2, seconds=3.5).total_seconds()]


def test_the_interval_that_spark_stores_as_microseconds_is_seconds(read, write):
    schema = {"type": "struct", "fields": [{"name": "x", "type": "interval day to second"}]}
    path = parquet(write, [90_000_000], {"org.apache.spark.sql.parquet.row.metadata": json.dumps(schema)})
    assert read(path, columns={"value": "x"}).column("value") == [90]


def test_a_length_of_time_is_seconds_as_each_program_prints_it(read, write):
    length = pd.Timedelta(days=1, hours=2, seconds=3.5)
    cells = [length, length.isoformat(), length.to_pytimedelta(), "1 day 02:00:03.5", "26:00:03.5", "26h0m3.5s"]
    cells += ["1.02:00:03.5", "93603.5s", -length, "3:25", "5m", "P1M", "2026-03-01 10:00:00"]
    found = read(pd.DataFrame(EVENT | {"x": list(map(str, cells))}).to_csv(), **VALUE)
    assert (found.column("value"), len(found.rejected)) == ([93_603.5] * 8 + [-93_603.5], 4)
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [*EVENT, "x"], [*EVENT.values(), length.to_pytimedelta()]:
        book.active.append(row)
    book.save(file)
    assert read(write(file.getvalue(), "log.xlsx"), **VALUE).column("value") == [93_603.5]


@pytest.mark.parametrize(
    "cell", ["$1,234.50", "USD 1234.50", "1.234,50 €", "R$ 1.234,50", "CHF 1'234.50", "1 234,5 kr"]
)
def test_money_is_its_amount(read, cell):
    assert read(pd.DataFrame([EVENT | {"x": cell}]).to_csv(), **VALUE).column("value") == [1234.5]


@pytest.mark.parametrize(
    ("number", "kind"),
    [(2**128 - 1, "UHUGEINT"), (-(2**127), "HUGEINT"), (10**50 + 1, "BIGNUM"), (2**64 - 1, "UBIGINT")],
)
def test_an_integer_of_any_width_keeps_its_digits(read, typed, number, kind):
    cell = f"'{number}'::{kind}"
    path = typed(f"{{'id': {cell}, 'to': [{cell}]}}", "duckdb")
    found = read(path, columns={"source": "x.id", "target": "x.to", "value": "x.id"})
    assert found.rows("source", "target", "value") == [(str(number), str(number), float(number))]


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMP_NS"])
def test_an_infinite_time_is_no_events_time_and_is_after_every_date(read, typed, kind):
    path = typed(
        f"unnest(['infinity', '-infinity', '2026-07-01']::{kind}[]), unnest([1, 2, 3]) AS user_id, 0", "parquet"
    )
    pq.write_table(pq.read_table(path).rename_columns([*EVENT, "x", "user_id", "other"]), path)
    assert properties(read, path)[:2] == ["infinity", "-infinity"]
    assert list(read(path, columns={"time": "x"}).rejected) == [1, 2]
    for condition in "x >= '2026-06-01'", "x >= '2026-06-01 12:00'":
        assert sorted(users_meeting(condition, TableFile(path=path.name), path, "UTC").to_pylist()) == ["1", "3"]


def test_a_list_is_the_same_text_from_every_format(read, write, typed):
    lines = write(json.dumps(EVENT | {"x": ["news", "café"]}))
    for path in lines, parquet(write, [["news", "café"]]), typed("['news', 'café']", "duckdb"):
        assert properties(read, path) == ['["news","café"]']
    assert (
        users_meeting("contains(x, 'café')", TableFile(path="p", user_column="source"), path, "UTC")[0].as_py() == "ann"
    )


@pytest.mark.parametrize(
    "cells", [pa.array([["a"]], pa.list_(pa.string_view())), pa.array([[2**63 - 1]], pa.list_(pa.timestamp("us")))]
)
def test_a_list_of_unusual_items_does_not_stop_init(write, tmp_path, cells):
    assert init_project(tmp_path, parquet(write, cells)).guess.contents.days.total() == 1


def test_a_map_is_no_list_of_recipients(read, typed):
    with pytest.raises(SpilloverError, match="holds objects, not ids"):
        read(typed("MAP {'to': 7}", "parquet"), columns={"target": "x"})


@pytest.mark.parametrize(("role", "cell"), [("source", "[7]"), ("behavior", "['a']"), ("value", "DATE '2026-03-01'")])
def test_a_type_that_cannot_have_a_role_is_refused_by_its_columns_name(read, typed, role, cell):
    with pytest.raises(SpilloverError, match=f'the column "x" holds .* cannot be the {role}'):
        read(typed(cell, "parquet"), columns={role: "x"})


def test_a_type_that_cannot_be_read_matters_only_where_it_is_used(read, write, typed, tmp_path):
    periods = write(pd.DataFrame(EVENT | {"x": pd.period_range("2026-03-01", periods=1)}).to_parquet(), "log.parquet")
    for number, path in enumerate([periods, typed("{'to': 7}::VARIANT", "parquet")]):
        assert init_project(tmp_path / str(number), path).guess.contents.days.total() == 1
        for columns in {"time": "x"}, {"target": "x.to"}:
            with pytest.raises(SpilloverError, match=r'the column "x" has the type (pandas.period|VARIANT)'):
                read(path, columns=columns)
    assert read(typed("{'to': 7}::VARIANT", "duckdb"), columns={"target": "x.to"}).column("target") == ["7"]


def test_a_users_file_may_have_a_column_that_cannot_be_read(tmp_path):
    users = pd.DataFrame({"user_id": ["ann", "bob"], "month": pd.period_range("2026-03", periods=2, freq="M")})
    users.to_parquet(tmp_path / "users.parquet")
    pd.DataFrame([EVENT]).to_csv(tmp_path / "log.csv")
    write_settings(tmp_path, sources=[{"path": "log.csv"}], users="users.parquet")
    run_up_to(tmp_path, "users")
    assert rows(tmp_path, "SELECT user_id FROM users ORDER BY 1") == [("ann",), ("bob",)]


def test_julian_days_are_read_as_sqlite_reads_them(read, write):
    times = ["2026-03-01 23:59:59.999", "2026-03-02 00:00:00"]
    connection = sqlite3.connect(":memory:")
    days = [connection.execute("SELECT julianday(?)", [time]).fetchone()[0] for time in times]
    connection.close()
    for path in parquet(write, days), write(pd.DataFrame(EVENT | {"x": days}).to_csv()):
        assert read(path, "Asia/Tokyo", columns={"time": "x"}).column("time") == times


def test_nan_in_parquet_is_an_empty_cell(read, write):
    path = parquet(write, pa.array([7.0, float("nan"), 8.0]))  # its statistics give only 7 and 8
    found = read(path, columns={"target": "x", "value": "x"})
    assert found.rows("target", "value") == [("7", 7), (None, None), ("8", 8)]


@pytest.mark.parametrize(
    ("cell", "form"), [("to_json('u1')", "duckdb"), ("to_json('u1')", "parquet"), ("'u1'::VARIANT", "duckdb")]
)
def test_a_json_string_is_its_text(read, typed, cell, form):
    assert read(typed(cell, form), columns={"source": "x"}).column("source") == ["u1"]


def test_an_id_in_bytes_does_not_depend_on_the_others_in_its_file(read, write):
    for cells, ids in ([b"ann", b"\xff\x07"], ["ann", "ff07"]), ([b"ann", b"\0\x07", b""], ["ann", "0007", None]):
        assert read(parquet(write, pa.array(cells)), columns={"target": "x"}).column("target") == ids


def test_a_list_of_intervals_is_readable(read, typed):
    assert properties(read, typed("[INTERVAL 1 DAY]", "duckdb")) == ['["1 day"]']


def prices(*cells):
    return "source\tbehavior\ttime\tx\n" + "".join(f"ann\tbuy\t2026-03-01\t{cell}\n" for cell in cells)


@pytest.mark.parametrize("cells", [("5,- €", "1.200,- €"), ("CHF 5.–", "CHF 1'200.-"), ("5,-", "1.200")])
def test_a_dash_for_no_cents_is_no_minus(read, cells):
    assert read(prices(*cells), **VALUE).column("value") == [5, 1200]


def test_money_is_not_assumed_to_have_three_decimals(read):
    with pytest.raises(SpilloverError, match=r'line 3: "1\.000" could be 1\.000 or 1000\. Set decimal'):
        read(prices("500 €", "1.000 €"), **VALUE)


def test_a_decimal_comma_leaves_a_column_of_real_numbers_alone(read):
    def values(*cells):
        return read("".join(json.dumps(EVENT | {"x": cell}) + "\n" for cell in cells), decimal=",", **VALUE)

    assert values(2.5, 1.234).column("value") == [2.5, 1.234]
    assert values("500", "1.234").column("value") == [500, 1234]


def test_a_real_in_the_users_file_is_the_number_that_it_shows(write):
    users = pa.table({"user_id": ["ann", "bob"], "spent": pa.array([19.99, 1], pa.float32())})
    pq.write_table(users, path := write(b"", "users.parquet"))
    assert users_meeting("spent >= 19.99", TableFile(path=path.name), path, "UTC").to_pylist() == ["ann"]
