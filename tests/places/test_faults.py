"""Servers that stop, hang or refuse, and the secrets that reach them."""

import gc
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import dagster as dg
import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.places.stores import COLUMNS, PASSWORD, expected, load, of_days, stored
from tests.support.pipeline import SHORT, day, small_log, tables, write_settings
from tests.support.seaweed import KEYS

LARGE = small_log(days=6, events_a_day=60_000)


@pytest.fixture(params=["bucket", "pg"])
def place(request):
    return request.getfixturevalue(request.param)


def test_a_server_that_stops_in_mid_read_loses_nothing(place, tmp_path, spillover):
    place.append(early := of_days(1, 2, LARGE).iloc[::2])
    load(tmp_path, place.source)
    before = tables(tmp_path)
    place.append(late := of_days(3, 6, LARGE))
    place.relay.after(1_000_000, place.server.stop)
    try:
        failed = spillover("run", "-p", tmp_path)
    finally:
        place.server.start()
    assert failed.code == 1 and "Traceback" not in failed.err
    [message] = [line for line in failed.err.splitlines() if line.startswith("Error")]
    assert place.source.get("path", "events in ${APP_DATABASE_URL}") in message and "could not be read" in message
    assert tables(tmp_path) == before
    load(tmp_path)
    assert stored(tmp_path) == expected(early, late)


def test_a_connection_that_is_lost_once_is_tried_again(place, tmp_path):
    place.append(log := of_days(1, 1, LARGE))
    cuts = []
    place.relay.after(500_000, lambda: cuts.append(place.relay.cut()))
    load(tmp_path, place.source)
    assert cuts and stored(tmp_path) == expected(log)


def test_a_server_that_hangs_times_out(place, tmp_path):
    place.append(log := of_days(1, 1, LARGE))
    place.relay.after(500_000, place.relay.hang)
    with pytest.raises(SpilloverError, match=r"(?i)could not be read.*time"):
        load(tmp_path, place.source | {"timeout_seconds": 1.5})
    gc.collect()  # the call that was left behind must outlive this, and then get its answer
    place.relay.reset()
    load(tmp_path, place.source)
    assert stored(tmp_path) == expected(log)


def test_the_command_ends_cleanly_while_a_database_still_hangs(pg, tmp_path):
    pg.append(of_days(1, 1, LARGE))
    write_settings(tmp_path, sources=[pg.source | {"columns": COLUMNS, "timeout_seconds": 2}], experiments={})
    pg.relay.after(500_000, pg.relay.hang)
    command = [Path(sys.executable).with_name("spillover"), "run", "-p", tmp_path]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert ended.returncode == 1 and "timeout_seconds" in ended.stderr and "Traceback" not in ended.stderr


def test_what_is_missing_is_named_and_never_taken_for_empty(bucket, pg, tmp_path):
    for source, message in [
        ({"path": "s3://no-such-bucket/logs"}, "s3://no-such-bucket/logs could not be read: .*bucket does not exist"),
        (bucket.source, f'no file matches "s3://{bucket.name}/logs". An empty or unmounted source'),
        (pg.source, r'events in \${APP_DATABASE_URL} could not be read: .*"events" does not exist'),
        (pg.source | {"database": "${NOT_SET}"}, "the environment variable NOT_SET is empty or not set"),
        ({"path": "nonsense://logs"}, "nonsense://logs: Protocol not known"),
    ]:
        with pytest.raises(SpilloverError, match=message):
            load(tmp_path, source)


@pytest.mark.parametrize(
    ("module", "extra", "source"),
    [
        ("s3fs", "s3", {"path": "s3://bucket/logs"}),
        ("adbc_driver_postgresql.dbapi", "postgres", {"database": "postgresql://127.0.0.1:1/app", "table": "t"}),
        ("adbc_driver_sqlite.dbapi", "sqlite", {"database": "app.db", "table": "t"}),
        ("deltalake", "delta", {"path": "delta"}),
        ("pyiceberg", "iceberg", {"path": "iceberg"}),
        ("pyiceberg", "iceberg", {"catalog": "lake", "table": "app.events"}),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, extra, source):
    for name in "delta/_delta_log/0.json", "delta/a.parquet", "iceberg/metadata/v1.metadata.json", "iceberg/a.parquet":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SpilloverError, match=rf"Install the extra {extra}, as in pip install '.\[{extra}\]'"):
        load(tmp_path, source)


def everything_written(folder, printed):
    """All files but the project file, byte by byte, and the rows of the databases, which may be compressed."""
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != "spillover.yaml"]
    assert {"warehouse.duckdb", "results.duckdb", "trial.html", "runs.db"} <= {path.name for path in files}
    texts = [*printed, *map(str, files), *(path.read_bytes().decode("latin-1") for path in files)]
    for path in folder.glob("*.duckdb"):
        with duckdb.connect(path, read_only=True) as connection:
            for schema, name in connection.sql("SELECT schema_name, table_name FROM duckdb_tables()").fetchall():
                texts.append(str(connection.sql(f"SELECT COLUMNS(*)::VARCHAR FROM {schema}.{name}").fetchall()))
    return "\n".join(texts)


@pytest.mark.parametrize("in_the_file", [False, True])
def test_no_password_is_written_anywhere_and_rotating_one_redoes_nothing(
    bucket, pg, tmp_path, spillover, monkeypatch, in_the_file
):
    log = small_log(days=5)
    pg.append(log[log.behavior == "share"])
    bucket.append(log[log.behavior != "share"])
    printed, wrong, rotated = [], "n0t-the-r1ght-0ne", "r0tated p4ssword#2"

    def run(address, key, secret, code):
        monkeypatch.setenv("APP_DATABASE_URL", address)
        monkeypatch.setenv("STORE_SECRET", secret)
        options = {"key": key, "secret": secret if in_the_file else "${STORE_SECRET}"}
        sources = [pg.source | ({"database": address} if in_the_file else {}), bucket.source | {"options": options}]
        write_settings(tmp_path, sources=[each | {"columns": COLUMNS} for each in sources], **SHORT)
        outcomes = [spillover(command, "-p", tmp_path) for command in ("run", "status")]
        printed.extend(each.out + each.err for each in outcomes)
        assert outcomes[0].code == code, outcomes[0].err
        return printed[-2]

    monkeypatch.delenv("DAGSTER_HOME", raising=False)
    run(pg.address(PASSWORD), "reader", KEYS["reader"], 0)
    assert "password authentication failed" in run(pg.address(wrong), "reader", KEYS["reader"], 1)
    assert "logs could not be read: The request signature" in run(pg.address(PASSWORD), "reader", wrong, 1)
    # libpq quotes the piece of an address that it cannot parse.
    assert "percent-encoded" in run(pg.address("x").replace(":x@", f":{wrong}%zz@"), "reader", KEYS["reader"], 1)
    pg.execute(f"ALTER ROLE {pg.name} PASSWORD '{rotated}'")
    bucket.relay.reset()
    assert "Nothing to do" in run(pg.address(rotated), "rotated", KEYS["rotated"], 0)
    assert b"GET /" + bucket.name.encode() + b"/logs/2" not in bucket.relay.sent

    written = everything_written(tmp_path, printed)
    assert pg.name in written if in_the_file else "APP_DATABASE_URL" in written
    for secret in PASSWORD, wrong, rotated, *KEYS.values():
        assert secret not in written and quote(secret, safe="") not in written and secret[:8] not in written


def test_init_writes_a_variable_and_not_the_password(pg, tmp_path, spillover, monkeypatch):
    pg.append(log := of_days(1, 4))
    address = pg.address(PASSWORD)
    known = spillover("init", tmp_path / "known", "--from", address)
    monkeypatch.delenv("APP_DATABASE_URL")
    unknown = spillover("init", tmp_path / "unknown", "--from", address, "--table", "events")
    texts = [(tmp_path / name / "spillover.yaml").read_text() for name in ("known", "unknown")]
    assert "${APP_DATABASE_URL}" in texts[0] and "SPILLOVER_SOURCE_PASSWORD" in unknown.err
    assert "tr0ub4dor" not in "".join([*texts, known.out, known.err, unknown.out, unknown.err])
    monkeypatch.setenv("SPILLOVER_SOURCE_PASSWORD", PASSWORD)
    load(tmp_path / "unknown")
    assert stored(tmp_path / "unknown") == expected(log)


def test_the_sensor_asks_no_server(pg, tmp_path):
    pg.append(of_days(1, 2))
    assert load(tmp_path, pg.source) == [day(1), day(2)]
    pg.relay.reset()
    [sensor] = open_project(tmp_path).definitions().sensors
    with dg.DagsterInstance.ephemeral() as instance:
        assert sensor(dg.build_sensor_context(instance=instance)).asset_events
    assert pg.relay.received == 0
