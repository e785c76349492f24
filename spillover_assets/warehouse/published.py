"""Reads results.duckdb, and compares the arms in it with the warehouse's.

The file is the last copy of the served arms once the warehouse is lost, or restored from before they were drawn.
Each publication has an id, which is both in the file and in the warehouse that wrote it.
"""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import duckdb

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.helpers.sql import literal
from spillover_assets.warehouse.damage import log_of
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    import pandas as pd

RESULTS = "results.duckdb"
REPLACED = "bookkeeping.replaced_assignments"
STAND_IN = "erased-"
"""Where a text held an erased id, it has this and some digits of the id's hash, so texts that differed still do."""

_ARMS = """
    SELECT user_id, design, arm, entry, CASE WHEN design = 'cluster' THEN cluster_id END AS cluster_id
    FROM assignments WHERE experiment = $name
"""


class UnreadableResults(SpilloverError):
    """results.duckdb is damaged, or is not the file that a run wrote."""


@contextmanager
def open_results(folder: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Opens results.duckdb as it was published, even if a notebook holds its lock or has left a log beside it."""
    path = folder / RESULTS
    if not path.exists():
        raise SpilloverError(f"There is no {RESULTS} in {folder} yet. Run the project first.")
    # Connecting to the path would give the old copy if anything in this process still has that open.
    with ExitStack() as scratch, duckdb.connect() as connection:
        try:
            if log_of(path).exists() or not _attach(connection, path):
                duplicate = shutil.copyfile(path, Path(scratch.enter_context(TemporaryDirectory()), RESULTS))
                connection.execute(_attach_results(duplicate))
            yield connection
        except duckdb.Error as error:
            if not _is_unreadable(error):
                raise
            raise UnreadableResults(
                f"{path} is damaged. Move it out of the folder, and use spillover run to write it again. "
                f"DuckDB said: {str(error).splitlines()[0]}"
            ) from None


def _attach_results(path: Path) -> str:
    return f"ATTACH {literal(path)} AS results (TYPE duckdb, READ_ONLY); USE results"


def _attach(connection: duckdb.DuckDBPyConnection, path: Path) -> bool:
    with suppress(duckdb.IOException, duckdb.BinderException):
        return bool(connection.execute(_attach_results(path)))
    return False


def _is_unreadable(error: duckdb.Error) -> bool:
    kinds = duckdb.CatalogException | duckdb.BinderException | duckdb.SerializationException
    signs = "Corrupt database", "not a valid DuckDB", "Could not read"
    return isinstance(error, kinds) or any(sign in str(error) for sign in signs)


def publication_id(folder: Path) -> str:
    """Returns the id in results.duckdb. It is empty if the file is missing, damaged or from before format 7."""
    with suppress(SpilloverError), open_results(folder) as results:
        return "".join(each for (each,) in results.execute("SELECT id FROM bookkeeping.publication").fetchall())
    return ""


def note_replacement(engine: Engine, folder: Path, name: str) -> None:
    """Records that an experiment is being drawn afresh on purpose, so that its published arms may be overwritten."""
    engine.write(REPLACED, [{"experiment": name, "publication": publication_id(folder)}])


@dataclass(frozen=True)
class Lost:
    """An assignment in results.duckdb that the warehouse does not have in full."""

    experiment: str
    users: int
    differing: int
    """How many of those users the warehouse lacks, or has with another arm, cluster or day of entry."""


def lost_assignments(engine: Engine, folder: Path, only: str | None = None) -> list[Lost]:
    """Returns the assignments that publishing would destroy. Nothing is compared if this warehouse wrote the file.

    With `only`, just that experiment is compared.

    Raises:
        UnreadableResults: The file is damaged, and cannot be this warehouse's: it has another id, or this warehouse
            has never published.
    """
    if not (folder / RESULTS).exists():
        return []
    publication = publication_id(folder)
    own = [row["publication"] for row in engine.read("FROM bookkeeping.published WHERE file = $file", file=RESULTS)]
    if publication in own:
        return []
    replaced = engine.read(f"SELECT experiment FROM {REPLACED} WHERE publication = $id", id=publication)
    try:
        with open_results(folder) as results:
            names = {name for (name,) in results.execute("SELECT DISTINCT experiment FROM assignments").fetchall()}
        names -= {row["experiment"] for row in replaced}
        compared = [_compared(engine, folder, name) for name in sorted(names) if only in (None, name)]
    except UnreadableResults:
        if own and not publication:
            return []
        raise UnreadableResults(
            f"{folder / RESULTS} is damaged, and the warehouse is missing or is not the one that wrote it, so a run "
            "could draw other arms than were served. Nothing was changed. Restore a backup of warehouse.duckdb, as "
            f"docs/guides/backup.md describes. Or, to start afresh, move {RESULTS} out of the folder."
        ) from None
    return [each for each in compared if each.differing]


def _compared(engine: Engine, folder: Path, name: str) -> Lost:
    stored = engine.read_arrow(_ARMS, name=name)  # outside the block, or damage here would be blamed on the results
    erased = engine.read_arrow("FROM bookkeeping.erased")
    # Erasing a user takes away their row, and renames an imported cluster that was named after them.
    lacking = f"""
        FROM (FROM ({_ARMS} EXCEPT FROM stored)) AS served WHERE NOT EXISTS (
            FROM (SELECT DISTINCT salt FROM erased) WHERE md5(salt || user_id) IN (SELECT hash FROM erased)
        ) AND NOT EXISTS (
            FROM stored AS s WHERE s.user_id = served.user_id AND s.arm = served.arm AND s.entry = served.entry
                AND contains(s.cluster_id || served.cluster_id, '{STAND_IN}')
        )
    """
    sql = f"SELECT (SELECT count(*) FROM ({_ARMS})), (SELECT count(*) {lacking})"
    with open_results(folder) as results:
        results.register("erased", erased)
        [(users, differing)] = results.register("stored", stored).execute(sql, {"name": name}).fetchall()
    return Lost(name, users, differing)


def published_table(folder: Path, name: str) -> "pd.DataFrame":
    """Returns a whole table of results.duckdb, with its rows sorted."""
    with open_results(folder) as connection:
        names = [table for (table,) in connection.execute("SHOW TABLES").fetchall()]
        if name not in names:
            hint = suggestion(name, names) or f" It has: {', '.join(names)}."
            raise SpilloverError(f'{RESULTS} has no table "{name}".{hint}')
        return connection.execute(f'FROM "{name}" ORDER BY ALL').df()
