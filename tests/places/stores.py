"""The places where a test keeps its events. Each kind of table takes the same changes."""

import re
import sqlite3
import uuid
from contextlib import closing
from urllib.parse import quote

import adbc_driver_postgresql.dbapi
import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
from pyiceberg.catalog.sql import SqlCatalog

from tests.support.pipeline import day, rows, run_stages, small_log, write_settings

PASSWORD = "tr0ub4dor@h0rse/b4ttery"
COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")}
LOG = small_log(days=12, events_a_day=120)


def of_days(first, last=None, log=LOG):
    return log[(log.day >= day(first)) & (log.day <= day(last or first))]


def messages(first, days):
    """Forty thousand rows a day, of two ids and a time."""
    rng, count = np.random.default_rng(first), 40_000 * days
    times = np.datetime64(day(first), "us") + np.arange(count) * np.timedelta64(2_160_000, "us")
    return pa.table({"source": rng.integers(0, 50_000, count), "target": rng.integers(0, 50_000, count), "at": times})


def as_arrow(log):
    table = pa.Table.from_pandas(log.drop(columns="day", errors="ignore"), preserve_index=False)
    fields = {"time": pa.timestamp("us"), "value": pa.float64()}
    return table.cast(pa.schema([(name, fields.get(name, pa.string())) for name in table.column_names]))


def load(folder, source=None, **changes):
    """Runs the project as far as its events, and returns the days that were loaded."""
    if source:
        write_settings(folder, sources=[{"columns": COLUMNS} | source], **{"experiments": {}, "end": None} | changes)
    return [each.day for each in run_stages(folder, stages=["interactions"])]


def stored(folder):
    sql = "SELECT source, target, behavior, epoch(time)::BIGINT FROM interactions"
    return sorted(rows(folder, sql), key=str)


def expected(*logs):
    log = pd.concat(logs)
    targets = [None if pd.isna(target) else target for target in log.target]
    return sorted(zip(log.source, targets, log.behavior, [int(t.timestamp()) for t in log.time], strict=True), key=str)


class Bucket:
    def __init__(self, server, relay):
        self.server, self.relay, self.name = server, relay, server.new_bucket()
        self.source = {"path": f"s3://{self.name}/logs"}

    def downloads(self):
        """The keys that the product asked for since the relay was reset."""
        return sorted(re.findall(rf"GET /{self.name}/([^ ?]+) HTTP", self.relay.sent.decode()))

    def put(self, objects):
        self.server.files.pipe({f"{self.name}/{key}": data for key, data in objects.items()}, batch_size=16)

    def append(self, log):
        days = log.groupby("day")
        self.put({f"logs/{at}.csv": each.drop(columns="day").to_csv(index=False).encode() for at, each in days})


class _TakesSql:
    def delete_before(self, time):
        self.delete(f"time < '{time}'")

    def delete_user(self, user):
        self.delete(f"source = '{user}'")


class _SqlTable(_TakesSql):
    def delete(self, condition):
        self.execute(f"DELETE FROM events WHERE {condition}")


class PostgresTable(_SqlTable):
    def __init__(self, server, relay):
        self.server, self.relay, self.name = server, relay, f"app_{uuid.uuid4().hex[:8]}"
        self.source = {"database": "${APP_DATABASE_URL}", "table": "events"}
        self._url = server.url
        # The user may write, so that only the product keeps it from doing so.
        self.execute(f"CREATE ROLE {self.name} LOGIN SUPERUSER PASSWORD '{PASSWORD}'")
        self.execute(f"CREATE DATABASE {self.name}")
        self._url = server.url.rpartition("/")[0] + f"/{self.name}"

    def address(self, password):
        return f"postgresql://{self.name}:{quote(password, safe='')}@127.0.0.1:{self.relay.port}/{self.name}"

    def execute(self, sql):
        with adbc_driver_postgresql.dbapi.connect(self._url, autocommit=True) as link, link.cursor() as cursor:
            cursor.executescript(sql)

    def append(self, log):
        with adbc_driver_postgresql.dbapi.connect(self._url, autocommit=True) as link, link.cursor() as cursor:
            cursor.adbc_ingest("events", log if isinstance(log, pa.Table) else as_arrow(log), "create_append")


class SqliteTable(_SqlTable):
    def __init__(self, path):
        self.path, self.source = path, {"database": f"sqlite:///{path}", "table": "events"}

    def execute(self, sql):
        with closing(sqlite3.connect(self.path)) as connection:
            connection.executescript(sql)

    def append(self, log):
        with closing(sqlite3.connect(self.path)) as connection:
            log.drop(columns="day", errors="ignore").to_sql("events", connection, if_exists="append", index=False)


class DeltaTable(_TakesSql):
    def __init__(self, path, **settings):
        self.path, self.source, self._settings = path, {"path": str(path)}, settings

    def append(self, log, mode="append", **settings):
        rows = log if isinstance(log, pa.Table) else as_arrow(log)
        deltalake.write_deltalake(self.path, rows, mode=mode, **self._settings, **settings)

    def overwrite(self, log):
        self.append(log, "overwrite")

    def delete(self, condition):
        deltalake.DeltaTable(self.path).delete(condition)

    def compact(self):
        table = deltalake.DeltaTable(self.path)
        assert table.optimize.compact()["numFilesRemoved"] > 1
        table.create_checkpoint()


class IcebergTable:
    def __init__(self, path, uri="sqlite:///:memory:", **properties):
        self.path, self.source, self.table, self._properties = path, {"path": str(path)}, None, properties
        self.catalog = SqlCatalog("test", uri=uri, warehouse=path.parent.as_uri())
        self.catalog.create_namespace("app")

    def append(self, log):
        rows = log if isinstance(log, pa.Table) else as_arrow(log)
        self.table = self.table or self.catalog.create_table(
            "app.events", rows.schema, location=self.path.as_uri(), properties=self._properties
        )
        self.table.append(rows)

    def overwrite(self, log):
        self.table.overwrite(log if isinstance(log, pa.Table) else as_arrow(log))

    def delete_before(self, time):
        self.table.delete(f"time < '{pd.Timestamp(time).isoformat()}'")

    def delete_user(self, user):
        self.table.delete(f"source = '{user}'")

    def compact(self):
        """PyIceberg cannot compact, so the same rows are written again as one file."""
        assert len(list(self.table.scan().plan_files())) > 1
        self.table.overwrite(self.table.scan().to_arrow())
