"""Recognises the files that the product writes, so that a source's folder or pattern never reads them as events."""

import gzip
import os
import re
import zlib
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.config.load import FILE_NAME

_IN_A_PROJECT = re.compile(
    r"spillover\.yaml|(warehouse|results)\.duckdb(\..+)?|warehouse\.lock|\.run\..+|dagster_home|\.tmp_dagster_home.*"
    r"|\.source_copies|\.spillover_cache"
)
_REPORTS = "reports"
_SPARK_STORAGE = re.compile(r"_warehouse-[0-9a-f]{12}")
_DRAFTS_PAGES_AND_PLOTS = re.compile(r"\..+\.draft(\..+)?|.*\.(html?|png|svg|pdf)", re.IGNORECASE)
_TABLES = (("user_id", "cluster_id", "design", "arm", "bucket", "entry"), ("user_id", "cluster_id"))
"""The columns that `export` and `cluster` write, under any name that the user chooses."""
_HEAD_BYTES = 100


def is_project_state(path: Path, folder: Path) -> bool:
    """Whether a file is the project file, a database or a lock of the project in `folder`."""
    real = path.resolve()
    return any(
        _IN_A_PROJECT.fullmatch(each.name) and each.parent.resolve() == folder.resolve() for each in (path, real)
    )


def without_own_files(paths: Collection[Path], folder: Path, pattern: Path) -> list[Path]:
    """The matches of an absolute pattern that the product did not write, for this project or for another.

    The pattern may ask by name for `reports`, which can hold a team's logs too, and for another project's database.
    """
    fixed = next((n for n, part in enumerate(pattern.parts) if re.search(r"[*?[]", part)), len(pattern.parts))
    fixed = max(fixed, len(folder.parts)) if pattern.is_relative_to(folder) else fixed
    base, home = Path(*pattern.parts[:fixed]), folder.resolve()
    bases = base.resolve(), Path(os.path.normpath(base))

    @lru_cache(None)
    def is_own(entry: Path) -> bool:
        name, parent = entry.name, entry.parent
        if not name:
            return False
        if _SPARK_STORAGE.fullmatch(name) or is_own(parent):
            return True
        if name != _REPORTS and not _IN_A_PROJECT.fullmatch(name):
            return False
        if name != _REPORTS and parent == home:
            return True
        asked = name in pattern.parts[fixed:] or any(each.is_relative_to(entry) for each in bases)
        return not asked and (parent == home or (parent / FILE_NAME).exists())

    return [
        path
        for path in paths
        if not (is_own(Path(os.path.normpath(path))) or is_own(path.resolve()) or _is_output(path))
    ]


def _is_output(path: Path) -> bool:
    """Whether a command wrote this file where the user told it to."""
    if _DRAFTS_PAGES_AND_PLOTS.fullmatch(path.name):
        return True
    return bool(exported_columns(path.with_name("units.csv") if path.name == "features.json" else path))


def exported_columns(path: Path) -> tuple[str, ...]:
    """Returns a file's columns if it is a table that `export` or `cluster` wrote, and otherwise nothing."""
    try:
        status = path.stat()
        columns = _columns(path, status.st_size, status.st_mtime_ns)
    except (OSError, EOFError, zlib.error, pa.ArrowException):  # the reader says what is wrong with it
        return ()
    return columns if columns in _TABLES else ()


@lru_cache(100_000)
def _columns(path: Path, *version: int) -> tuple[str, ...]:
    """A table's columns, if it is in a form that the product writes. `version` only keeps the cache fresh."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if head.startswith(b"PAR1"):
            return tuple(pq.read_schema(file).names)
        if head.startswith(b"\x1f\x8b"):
            head = gzip.GzipFile(fileobj=file).read(_HEAD_BYTES)
    return tuple(re.split("[,\t]", head.decode("latin-1").partition("\n")[0].rstrip("\r")))
