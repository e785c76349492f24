"""Takes ids out of the files that the product wrote in a project's folder, other than its two databases.

Files are recognised by their content, since a report, an export or a backup may have any name.
"""

import glob
import html
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from urllib import parse

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.files import file_digest, replacing
from spillover_assets.pipeline.quoting import without_cells
from spillover_assets.sources.places.own_files import exported_columns
from spillover_assets.store.erased import RENAMED, Erased, rewrite_texts
from spillover_assets.store.erasure import erase_users
from spillover_assets.store.source_files import delete_copies, local_files
from spillover_assets.warehouse.backup import is_warehouse
from spillover_assets.warehouse.compact import compact
from spillover_assets.warehouse.connection import CACHE, connect, warehouse_path
from spillover_assets.warehouse.engine import Engine, Progress

Scrub = Callable[[str], str]

_LEFTOVER = re.compile(rf"\..+\.draft(\.wal|\.tmp)?|\.spillover-\w{{8}}|{re.escape(CACHE)}")
"""What a killed command was writing, and what any run can make again."""
_DAGSTER = re.compile(r"dagster_home|\.tmp_dagster_home.*")
_MESSAGES = {"description", "message", "user_message", "md_str"}
"""The keys of Dagster's events under which a check's or an error's words are."""
_PAGE_TEXT = re.compile(r'(?<=>)[^<]+|(?<=data-segment=")[^"]+')
"""A report's text, and its one attribute that holds a cell of the users file."""
_PAGE_MARK = b"""content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""


def _entries(project: ProjectFile) -> Iterator[Path]:
    """Yields the files and leftovers in the folder, but not the team's sources, hidden folders or other projects."""
    sources = [*project.sources, *project.table_files]
    named = [project.folder / each.database for each in project.sources if each.database]
    theirs = {path.resolve() for path in (*local_files(project, sources), *named)}
    for parent, folders, names in os.walk(project.folder):
        yield from (Path(parent, name) for name in folders if _LEFTOVER.fullmatch(name))
        folders[:] = [
            name
            for name in folders
            if _DAGSTER.fullmatch(name) or not (name.startswith(".") or Path(parent, name, FILE_NAME).exists())
        ]
        files = (Path(parent, name) for name in names)
        yield from (path for path in files if path.is_file() and not path.is_symlink() and path.resolve() not in theirs)


def delete_leftovers(project: ProjectFile) -> None:
    """Deletes the cache, the copies of remote sources, and what killed commands left half-written."""
    delete_copies(project)
    spilled = project.folder.glob("*.duckdb.tmp")
    for path in [*spilled, *(p for p in _entries(project) if _LEFTOVER.fullmatch(p.name))]:
        if path.is_dir():
            shutil.rmtree(path.resolve())
        else:
            path.unlink(missing_ok=True)


def scrub_files(
    project: ProjectFile, erased: Erased, fading: Erased, imported: Collection[str], progress: Progress
) -> list[str]:
    """Rewrites the files that hold the ids, and returns a sentence for each file that may still hold some.

    Args:
        erased: The people who were erased. They also leave exports and backups.
        fading: The ids and cells of forgotten days. They only leave reports and Dagster's history.
        imported: The digests of the files that assignments were imported from, which are the team's.
    """
    scrub, left = lru_cache(100_000)(Erased(erased.hashes | fading.hashes).scrub_plain), []
    for path in list(_entries(project)):
        label = path.relative_to(project.folder)
        try:
            if not path.is_file() or path == warehouse_path(project):
                continue
            with path.open("rb") as file:
                head = file.read(400)
            if _DAGSTER.fullmatch(label.parts[0]):
                _scrub_dagster(project, path, head, scrub)
            elif _PAGE_MARK in head:
                _rewrite(path, lambda page: _PAGE_TEXT.sub(lambda text: _scrub_html(text[0], scrub), page))
            elif head[8:12] == b"DUCK" and is_warehouse(path):
                left += _erase_from_backup(path, label, erased, fading, progress)
            elif erased and (columns := exported_columns(path)) and file_digest(path) not in imported:
                _erase_from_export(path, head, columns, erased)
        except (OSError, sqlite3.Error, duckdb.Error, ValueError) as error:  # it must not stop every later run
            left.append(f"{label} could not be cleaned ({str(error).splitlines()[0]}). Delete it.")
    return left


def _rewrite(path: Path, change: Scrub) -> None:
    old = path.read_bytes().decode(errors="surrogateescape")
    if (new := change(old)) != old:
        with replacing(path) as draft:
            draft.write_bytes(new.encode(errors="surrogateescape"))


def _scrub_html(text: str, scrub: Scrub) -> str:
    plain = html.unescape(text)
    return text if scrub(plain) == plain else html.escape(scrub(plain))


def _scrub_dagster(project: ProjectFile, path: Path, head: bytes, scrub: Scrub) -> None:
    """Dagster's databases are changed in place, since the UI may have them open."""
    if path.suffix in (".txt", ".log", ".out", ".err"):
        _rewrite(path, scrub)
    if not head.startswith(b"SQLite format 3"):
        return
    unquote = without_cells(project)

    def scrubbed(cell: str) -> str:
        return rewrite_texts(cell, lambda text, keys: scrub(unquote(text) if _MESSAGES.intersection(keys) else text))

    with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as database:
        database.create_function("scrubbed", 1, scrubbed, deterministic=True)
        for table, column in database.execute(
            "SELECT t.name, c.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c WHERE t.type = 'table'"
        ).fetchall():
            cell = f'"{column}"'
            database.execute(
                f"""UPDATE "{table}" SET {cell} = scrubbed({cell})
                WHERE {cell} LIKE '{{%' AND typeof({cell}) = 'text' AND scrubbed({cell}) <> {cell}"""
            )
        database.execute("VACUUM")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _erase_from_backup(path: Path, label: Path, erased: Erased, fading: Erased, progress: Progress) -> list[str]:
    """Old days stay in a backup, since an experiment that was live when it was made needs them."""
    left = [f"{label} is a backup that may still have the forgotten days. Make it anew."] if fading else []
    if not erased:
        return left
    with connect(path, progress) as connection:
        engine = Engine(connection, progress)
        if engine.read("FROM bookkeeping.parquet_root"):
            return [f"{label} is a warehouse whose tables are in Spark's storage, and still has them. Delete both."]
        with engine.transaction():
            erased.store(engine)
            erase_users(engine)
    compact(path, progress)
    path.with_suffix(".lock").unlink(missing_ok=True)
    return left


def _erase_from_export(path: Path, head: bytes, columns: tuple[str, ...], erased: Erased) -> None:
    """The other rows stay as they are, since an app may be serving them."""
    packing = "gzip" if head.startswith(b"\x1f\x8b") else "none"
    if head.startswith(b"PAR1"):
        scan, options = "read_parquet($path, hive_partitioning = false)", "FORMAT parquet"
    else:
        delimiter = "\t" if b"user_id\t" in head else ","
        dialect = f"compression = '{packing}', delim = '{delimiter}', header = true"
        scan = f"""read_csv($path, {dialect}, all_varchar = true, quote = '"', hive_partitioning = false)"""
        options = "FORMAT csv, " + dialect.replace(" =", "")
    with duckdb.connect() as connection:
        rows = connection.sql(f"FROM {scan}", params={"path": glob.escape(str(path))}).to_arrow_table()
        ids = map(str, rows["user_id"].to_pylist())  # --for-spreadsheet puts an apostrophe before some
        kept = rows.filter(pa.array([not (erased.stand_in(each) or erased.stand_in(each.lstrip("'"))) for each in ids]))
        clusters = kept["cluster_id"].cast(pa.string())
        names = clusters.unique()
        if path.name == "units.csv":  # a newcomer's cluster is their id as served, and another name is another arm
            theirs = [
                each for each in names.drop_null().to_pylist() if any(map(erased.stand_in, {each, parse.unquote(each)}))
            ]
            kept, names = kept.filter(pc.invert(pc.is_in(clusters, pa.array(theirs, pa.string())))), names[:0]
        pairs = erased.renamed("cluster_id", pa.table([names], ["cell"]))
        if len(kept) == len(rows) and not len(pairs):
            return
        if len(pairs):
            stand_ins = dict(zip(*(pairs[name].to_pylist() for name in RENAMED.names), strict=True))
            new = pa.array([stand_ins.get(each, each) for each in clusters.to_pylist()])
            kept = kept.set_column(columns.index("cluster_id"), "cluster_id", new)
        with replacing(path) as draft:
            connection.register("kept", kept)
            connection.execute(f"COPY kept TO $path ({options}, USE_TMP_FILE false)", {"path": str(draft)})
            draft.chmod(path.stat().st_mode)
