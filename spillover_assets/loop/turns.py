"""A run's turns at the warehouse, which only one process can have open."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import duckdb

from spillover_assets.config.project import ProjectFile
from spillover_assets.warehouse.connection import connect, engine_on, warehouse_path
from spillover_assets.warehouse.engine import Engine, Progress

_SECONDS_A_TURN = 2.0
_SECONDS_BETWEEN_TURNS = 0.06
"""A process that waits for the warehouse tries its lock every 0.05 seconds."""


class Turns:
    """Keeps the warehouse open across quick steps, since opening and closing it takes longer than they do.

    Once it has been open for two seconds, it is closed between steps. Others then get a turn, and memory is returned.
    """

    def __init__(self, project: ProjectFile) -> None:
        self._project, self._held = project, ExitStack()
        self._connection: duckdb.DuckDBPyConnection | None = None
        self._ends = 0.0

    @contextmanager
    def step(self, progress: Progress) -> Iterator[Engine]:
        """Yields an engine whose scratch tables end with the block. An error in the block closes the warehouse."""
        connection, self._connection = self._connection, None
        with self._held.pop_all() as held:
            if connection is None:
                path, memory_limit = warehouse_path(self._project), self._project.memory_limit
                connection = held.enter_context(connect(path, progress, memory_limit=memory_limit))
                self._ends = time.monotonic() + _SECONDS_A_TURN
            connection.execute("RESET memory_limit")  # the engine's limit is worked out from DuckDB's default
            with connection.cursor() as cursor, engine_on(cursor, self._project, progress) as engine:
                yield engine
            if time.monotonic() < self._ends:
                self._connection, self._held = connection, held.pop_all()
                return
        time.sleep(_SECONDS_BETWEEN_TURNS)

    def close(self) -> None:
        """Closes the warehouse, if it is open. The next step opens it again."""
        self._connection = None
        self._held.close()
