"""Makes Dagster's default event storage several times quicker, for a run that reports thousands of partitions."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import dagster as dg
import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage
from dagster._core.storage.sqlite import SQLITE_BUSY_TIMEOUT_SECONDS

_ABOUT_THE_SCHEMA = "has_table", "_has_asset_key_col_on_connection"


@contextmanager
def connections_kept(instance: dg.DagsterInstance) -> Iterator[None]:
    """Keeps Dagster's SQLite files open in the block, where it would reopen them and wait for the disk each time.

    A power cut can now lose the last events, though it cannot damage the file. The next run reports them again.
    """
    storage: Any = instance.event_log_storage
    if type(storage) is not SqliteEventLogStorage or "_connect" in vars(storage):
        yield
        return
    connect, kept = storage._connect, dict[str, sqlalchemy.Connection]()

    @contextmanager
    def reconnect(shard: str) -> Iterator[sqlalchemy.Connection]:
        if shard not in kept:
            with connect(shard):  # which makes the file's tables
                options = {"timeout": SQLITE_BUSY_TIMEOUT_SECONDS, "check_same_thread": False}
                address = storage.conn_string_for_shard(shard)
                engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool, connect_args=options)
                connection = stack.enter_context(engine.connect())
                connection.exec_driver_sql("PRAGMA synchronous = NORMAL")
                connection.commit()
                kept[shard] = connection
        with storage._db_lock, kept[shard].begin():
            yield kept[shard]

    remembered = {name: cache(getattr(storage, name)) for name in _ABOUT_THE_SCHEMA if hasattr(storage, name)}
    with ExitStack() as stack:
        for name, method in {"_connect": reconnect, **remembered}.items():
            vars(storage)[name] = method
            stack.callback(vars(storage).pop, name)
        yield
