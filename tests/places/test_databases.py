import hashlib
import shutil
import sys

import duckdb
import pandas as pd
import pytest

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.events import open_events
from spillover_assets.sources.places.base import Home
from spillover_assets.sources.places.choose import place_of
from tests.places.stores import COLUMNS, expected, load, messages, of_days, stored
from tests.support.pipeline import day, rows, write_settings

PLAIN = {"source": "source", "target": "target", "time": "at"}


def test_a_new_day_transfers_little_more_than_itself_although_no_copy_is_left(pg, tmp_path):
    pg.append(messages(1, 4))
    load(tmp_path, pg.source | {"columns": PLAIN, "behavior": "message"})
    for copies in (tmp_path / ".source_copies").glob("*/parts"):
        shutil.rmtree(copies)
    pg.relay.reset()
    assert load(tmp_path) == []
    idle = pg.relay.received  # the driver reads the server's list of types when it connects
    pg.relay.reset()
    pg.append(messages(5, 1))
    assert load(tmp_path) == [day(5)]
    row = 5 + 2 + 3 * (4 + 8) + 4 + 4  # a message's header, the count of fields, and three fields and the day
    assert 40_000 <= (pg.relay.received - idle) / row < 40_100 and idle < 300_000
    assert rows(tmp_path, "SELECT count(*) FROM interactions") == [(200_000,)]


@pytest.fixture(params=["pg", "sqlite"])
def database(request):
    return request.getfixturevalue(request.param)


def test_rows_of_any_age_that_are_changed_deleted_or_added_are_read_in(database, tmp_path):
    database.append(log := pd.concat([of_days(1, 3), of_days(5, 12)]))
    load(tmp_path, database.source)
    database.execute(f"UPDATE events SET source = 'corrected' WHERE time < '{day(2)}'")
    database.delete(f"time >= '{day(2)} 10:00:00' AND time < '{day(2)} 12:00:00'")
    database.append(of_days(4))
    assert load(tmp_path) == [day(1), day(2), day(4)]
    kept = log[(log.day > day(2)) | (log.day == day(2)) & ~log.time.dt.hour.isin([10, 11])]
    assert stored(tmp_path) == expected(of_days(1).assign(source="corrected"), of_days(4), kept)


def test_days_before_reread_days_are_compared_by_count(database, tmp_path):
    database.append(of_days(1, 9))
    load(tmp_path, database.source | {"reread_days": 2})
    database.execute("UPDATE events SET source = 'corrected' WHERE behavior = 'share'")
    database.append(of_days(2).head(1))
    assert load(tmp_path) == [day(2), day(7), day(8), day(9)]
    assert load(tmp_path, database.source | {"reread_days": 4}) == [day(5), day(6)]


def place(folder, database, **settings):
    return place_of(Source(**database.source | {"columns": COLUMNS} | settings), Home(folder, folder / "copies"))


def test_a_day_keeps_its_stamp_without_its_copy_and_is_fetched_only_on_demand(database, tmp_path):
    database.append(of_days(1, 6).assign(source="ann@example.com"))
    parts = place(tmp_path, database).parts()
    place(tmp_path, database).discard({part.label for part in parts})
    database.execute("UPDATE events SET value = value")
    assert place(tmp_path, database).parts() == parts
    assert not any(b"ann@" in path.read_bytes() or path.suffix == ".parquet" for path in tmp_path.glob("copies/**/*.*"))
    place(tmp_path, database).fetch([parts[1], parts[4]])
    assert [part.path.exists() for part in parts] == [False, True, False, False, True, False]
    assert sorted(pd.to_datetime(pd.read_parquet(parts[1].path).time)) == sorted(of_days(2).time)
    shutil.rmtree(tmp_path / "copies")
    database.delete_before(day(2))
    assert place(tmp_path, database).parts() == parts[1:]


def test_a_change_that_a_count_missed_is_found_when_the_day_is_fetched(sqlite, tmp_path):
    sqlite.append(of_days(1, 3))
    table = place(tmp_path, sqlite, reread_days=0)
    table.discard({(first := table.parts()[0]).label})
    sqlite.execute("UPDATE events SET source = 'corrected'")
    assert table.parts()[0] == first
    with pytest.raises(SpilloverError, match="2026-03-01 changed"):
        table.fetch([first])
    assert set(pd.read_parquet(table.parts()[0].path).source) == {"corrected"}


def test_text_that_only_looks_like_a_date_is_listed_as_undated(database, tmp_path):
    times = "2026-03-01 10:00", "2026-02-30 10:00", "2026-03-0x", "2026/03/02", "20 Mar 2026", "2026-03-09 10:00"
    database.execute("CREATE TABLE events (source text, time text); INSERT INTO events VALUES ('a', NULL)")
    database.execute("INSERT INTO events VALUES " + ", ".join(f"('a', '{time}')" for time in times))
    for _ in range(2):
        parts = place(tmp_path, database, columns={}, behavior="m", reread_days=0).parts()
        found = {part.label.partition("::")[2]: len(pd.read_parquet(part.path)) for part in parts}
        assert found == {"undated": 5, "2026-03-01": 1, "2026-03-09": 1}


def test_an_earlier_start_asks_for_the_earlier_days(database, tmp_path):
    early = of_days(1).assign(time=lambda log: log.time - pd.Timedelta(days=60))
    database.append(pd.concat([early, of_days(1, 9)]))
    load(tmp_path, database.source)
    assert rows(tmp_path, "SELECT out_of_range FROM row_accounting") == [(0,)]
    load(tmp_path, database.source, start=day(-59))
    assert stored(tmp_path) == expected(early, of_days(1, 9))


def test_a_finished_project_outlives_its_rows(database, tmp_path):
    database.append(of_days(1, 3))
    load(tmp_path, database.source, end=day(3))
    database.append(of_days(1).assign(time=lambda log: log.time + pd.Timedelta(days=90)))
    database.delete_before(f"{day(80)}")
    assert load(tmp_path) == []
    shutil.rmtree(tmp_path / ".source_copies")
    assert load(tmp_path) == []
    assert stored(tmp_path) == expected(of_days(1, 3))
    database.append(later := of_days(2).assign(time=lambda log: log.time + pd.Timedelta(days=90)))
    load(tmp_path, database.source, end=day(95))
    assert len(stored(tmp_path)) == len(of_days(1, 3)) + len(of_days(1)) + len(later)


def test_a_query_chooses_rows_and_names_columns(database, tmp_path):
    database.append(log := of_days(1, 3))
    query = (
        """SELECT source AS "From whom", target, time, '100%' AS kind FROM events WHERE behavior = 'share' -- only"""
    )
    columns = {"source": "from_whom", "target": "target", "time": "time", "behavior": "kind"}
    load(tmp_path, {"database": database.source["database"], "query": query, "columns": columns})
    assert stored(tmp_path) == expected(log[log.behavior == "share"].assign(behavior="100%"))


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM events RETURNING *",
        "SELECT * FROM events) AS a; COMMIT; DELETE FROM events; SELECT * FROM (SELECT * FROM events",
        "SELECT * FROM events WHERE wipe()",
    ],
)
def test_a_query_cannot_write(pg, tmp_path, query):
    pg.append(log := of_days(1))
    pg.execute("CREATE FUNCTION wipe() RETURNS boolean LANGUAGE sql AS 'DELETE FROM events; SELECT true'")
    with pytest.raises(SpilloverError, match="the query in"):
        load(tmp_path, {"database": pg.source["database"], "query": query})
    load(tmp_path, pg.source)
    assert stored(tmp_path) == expected(log)


def test_a_sqlite_file_is_left_as_it_is_and_never_made(sqlite, tmp_path):
    with pytest.raises(SpilloverError, match=r"app\.sqlite does not exist"):
        load(tmp_path, sqlite.source)
    assert not sqlite.path.exists()
    sqlite.append(of_days(1))
    before = hashlib.sha256(sqlite.path.read_bytes()).digest()
    assert load(tmp_path, sqlite.source | {"database": "app.sqlite"}) == [day(1)]
    assert hashlib.sha256(sqlite.path.read_bytes()).digest() == before


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("timestamptz", "TIMESTAMPTZ '2026-03-01 23:30:00+00' + n * INTERVAL '1 day'"),
        ("date", "DATE '2026-03-01' + n"),
        ("bigint", "(1772407800 + n * 86400) * 1000::bigint"),
        ("numeric", "1772407800.0 + n * 86400"),
        ("double precision", "1772407800 + n * 86400"),
        ("text", "(DATE '2026-03-01' + n) || 'T15:30:00-08:00'"),
        ("text", "to_char(DATE '2026-03-01' + n, 'DD Mon YYYY') || ' 23:30'"),
    ],
)
def test_postgres_times_of_any_type_are_read_day_by_day(pg, tmp_path, kind, value):
    pg.execute(
        f"CREATE TABLE events (source int, target int, at {kind}); ALTER DATABASE {pg.name} SET TimeZone = 'Japan'"
    )
    for first, last in (0, 5), (6, 7):
        pg.execute(f"INSERT INTO events SELECT n, n + 1, {value} FROM generate_series({first}, {last}) AS n")
        assert load(tmp_path, pg.source | {"columns": PLAIN, "behavior": "m"})[0] == day(first + 1)
    first_time = 1772323200 if kind == "date" else 1772407800
    assert stored(tmp_path) == [(str(n), str(n + 1), "m", first_time + n * 86400) for n in range(8)]


def test_postgres_json_strings_and_addresses_are_ids_as_people_write_them(pg, tmp_path):
    pg.execute("""CREATE VIEW odd AS SELECT '"u1"'::jsonb AS a, inet '192.0.2.1' AS b, date '2026-03-01' AS c""")
    roles = {"source": "a", "target": "b", "time": "c"}
    load(tmp_path, {"database": pg.source["database"], "table": "odd", "behavior": "visit", "columns": roles})
    assert rows(tmp_path, "SELECT source, target FROM interactions") == [("u1", "192.0.2.1")]


def test_postgres_types_keep_their_ids(pg, tmp_path):
    one, two = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    pg.execute(f"""
        CREATE TYPE kind AS ENUM ('share');
        CREATE SCHEMA app;
        CREATE TABLE app."Odd ""name" (a uuid, b uuid[], c numeric, d jsonb, e kind, f timestamp, g numeric, h point);
        INSERT INTO app."Odd ""name" VALUES
            ('{one}', '{{{two},NULL}}', 123456789012345678901234, '{{"to": [7, 8]}}', 'share', '2026-03-01', 1.5, NULL),
            ('{one}', NULL, NULL, NULL, 'share', NULL, NULL, NULL)
    """)
    source = {"database": pg.source["database"], "table": 'app.Odd "name'}
    roles = {"source": "a", "target": ["b", "c", "d.to"], "behavior": "e", "time": "f", "value": "g"}
    load(tmp_path, source | {"columns": roles})
    found = rows(tmp_path, "SELECT source, target, behavior, value FROM interactions ORDER BY target")
    assert found == [(one, target, "share", 1.5) for target in ("123456789012345678901234", "7", "8", two)]
    assert rows(tmp_path, "SELECT reason FROM rejected_rows") == [("the time is empty",)]


@pytest.mark.parametrize(
    ("kind", "cell", "value"),
    [
        ("money", "1234.5", 1234.5),
        ("cash", "2.5", 2.5),
        ("interval", "'1 day 1.5 s'", 86_401.5),
        ("oid", "4000000000", 4e9),
    ],
)
def test_a_postgres_value_is_what_the_table_shows(pg, tmp_path, kind, cell, value):
    pg.execute(f"""
        CREATE DOMAIN cash AS money;
        CREATE TABLE events (source int, time date, value {kind});
        INSERT INTO events VALUES (1, '2026-03-01', {cell})
    """)
    [part] = place(tmp_path, pg, columns={"value": "value"}, behavior="m").parts()
    assert pd.read_parquet(part.path).value.astype(float).tolist() == [value]


def test_a_decimal_comma_leaves_the_numbers_of_a_database_alone(database, tmp_path):
    database.execute("CREATE TABLE events (source int, time date, value numeric)")
    database.execute("INSERT INTO events VALUES (1, '2026-03-01', 1.234)")
    settings = {"columns": {"value": "value"}, "behavior": "m", "decimal": ","}
    [part] = place(tmp_path, database, **settings).parts()
    with open_events(duckdb.connect(), part.path, Source(path="copy", **settings), "UTC", "events") as events:
        assert events.connection.sql(f"SELECT value FROM {events.relation}").fetchall() == [(1.234,)]


def test_a_role_that_may_read_only_some_columns_is_enough(pg, tmp_path):
    pg.append((log := of_days(1, 2)).assign(body="private", note="unused"))
    pg.execute(
        f"ALTER ROLE {pg.name} NOSUPERUSER; GRANT SELECT (source, target, behavior, time, note) ON events TO {pg.name}"
    )
    with pytest.raises(SpilloverError, match=r'may read only some columns: there is no column "value"'):
        load(tmp_path, pg.source)
    write_settings(tmp_path, sources=[pg.source], experiments={}, end=None)
    load(tmp_path)
    assert stored(tmp_path) == expected(log)
    assert all("note" not in pd.read_parquet(path) for path in tmp_path.rglob("rows.parquet"))


def test_infinite_times_stay_infinite(pg, tmp_path):
    pg.execute("""
        CREATE TABLE events (source int, time timestamp, a timestamptz, b date);
        INSERT INTO events VALUES (1, '2026-03-01', 'infinity', '-infinity'),
            (2, '2026-03-01', '-infinity', 'infinity'), (3, 'infinity', NULL, NULL)
    """)
    load(tmp_path, pg.source | {"columns": {}, "behavior": "m", "properties": ["a", "b"]})
    found = rows(tmp_path, "SELECT properties ->> 'a', properties ->> 'b' FROM interactions ORDER BY source")
    assert found == [("infinity", "-infinity"), ("-infinity", "infinity")]
    [(reason,)] = rows(tmp_path, "SELECT reason FROM rejected_rows")
    assert "infinity" in reason


def test_sqlite_julian_days_are_read_day_by_day(sqlite, tmp_path):
    sqlite.append(log := of_days(1, 3))
    sqlite.execute("UPDATE events SET time = julianday(time)")
    load(tmp_path, sqlite.source)
    assert stored(tmp_path) == expected(log)
    assert [part.label[-10:] for part in place(tmp_path, sqlite).parts()] == [str(day(n)) for n in (1, 2, 3)]


def test_sqlite_cells_may_change_their_type_after_many_rows(sqlite, tmp_path):
    sqlite.execute("""
        CREATE TABLE events (source, target, behavior, time, value);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 120000)
        INSERT INTO events SELECT 1, NULL, 'view', 1772323200, NULL FROM n;
        INSERT INTO events VALUES (2.0, 'ann', 'share', '2026-03-01 10:00:00', 0.1 + 0.2),
            (9007199254740993, 7, 'share', 1772323200.5, 3)
    """)
    load(tmp_path, sqlite.source)
    found = rows(tmp_path, "SELECT source, target, value FROM interactions WHERE behavior = 'share' ORDER BY 1")
    assert found == [("2", "ann", 0.1 + 0.2), ("9007199254740993", "7", 3)]
    assert load(tmp_path) == []


def test_a_driver_that_we_know_nothing_of_gets_plain_sql(pg, tmp_path, monkeypatch):
    """PostgreSQL's own driver stands in for it, under another name."""
    monkeypatch.setitem(sys.modules, "adbc_driver_other.dbapi", sys.modules["adbc_driver_postgresql.dbapi"])
    pg.append(of_days(1, 6))
    pg.execute("ALTER TABLE events ALTER time TYPE timestamptz USING time AT TIME ZONE 'UTC'")
    pg.execute(f"ALTER ROLE {pg.name} SET TimeZone = 'America/Los_Angeles'")
    load(tmp_path, pg.source | {"driver": "other"})
    pg.append(of_days(7))
    pg.append(late := of_days(1).head(1).assign(source="latecomer"))
    assert load(tmp_path) == [day(1), day(7)] and b"hashtext" not in pg.relay.sent
    assert stored(tmp_path) == expected(of_days(1, 7), late)
    pg.execute("ALTER TABLE events ADD spot point, ADD watched interval DEFAULT '90.5 s'")
    [part, *_] = place(tmp_path, pg, driver="other", properties=["watched"]).parts()
    assert set(pd.read_parquet(part.path).watched) == {90.5}
    with pytest.raises(SpilloverError, match='the column "spot" has the type point, which cannot be read'):
        place(tmp_path, pg, driver="other", properties=["spot"]).parts()


def test_a_new_property_is_filled_in_from_the_rows_that_the_database_still_has(database, tmp_path):
    database.append(of_days(1, 9).assign(surface="feed"))
    load(tmp_path, database.source)
    database.delete_before(str(day(3)))
    load(tmp_path, database.source | {"properties": ["surface"], "columns": COLUMNS})
    assert stored(tmp_path) == expected(of_days(1, 9))
    assert rows(tmp_path, "SELECT DISTINCT day FROM property_gaps ORDER BY day") == [(day(1),), (day(2),)]
