"""Recognises Delta and Iceberg tables. Their folders also keep files that were replaced, so only live ones are read."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from posixpath import basename, dirname

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.config.sources import Stored
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.base import Maker, Part, Place
from spillover_assets.sources.places.delta import delta_files
from spillover_assets.sources.places.iceberg import METADATA_FILE, iceberg_files
from spillover_assets.sources.places.lake_table import parts_of_files
from spillover_assets.sources.places.store import ABSENT, Store
from spillover_assets.warehouse.digests import digest

MARKERS = ("_delta_log", "metadata", ".hoodie")
"""A table's folder has one of these in it."""

_ICEBERG_DATA = re.compile(r"/(\d{5}-\d+|\d{8}_\d{6}_\w+)-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[\d-]*\.parquet$")
"""The names that Spark, Flink, PyIceberg and Trino give to the data files of an Iceberg table."""


@dataclass(frozen=True)
class Table:
    root: str
    kind: str
    chosen: frozenset[str] | None = None
    """The paths that a source names in it, unless it names the whole table."""


def kind_of(store: Store, folder: str, in_vain: tuple[type[Exception], ...] = ABSENT) -> str | None:
    """Returns which kind of table a folder is, if any. The errors `in_vain` mean that a marker is not there."""
    if store.find(f"{folder}/_delta_log", in_vain):
        return "delta"
    if any(METADATA_FILE.search(entry.path) for entry in store.find(f"{folder}/metadata", in_vain)):
        return "iceberg"
    return "hudi" if store.find(f"{folder}/.hoodie", in_vain) else None


def roots_among(paths: Iterable[str]) -> set[str]:
    """The folders that these paths suggest are tables."""
    return {path.rpartition(f"/{marker}/")[0] for path in paths for marker in MARKERS if f"/{marker}/" in path}


def may_be_of_a_table(path: str) -> bool:
    """Whether the name is of a kind that tables write. A CSV file in a table's folder is still a plain file."""
    return bool(
        re.search(r"\.(parquet|orc|avro|puffin|bin|stats)$|/version-hint\.text$|\.metadata\.json(\.gz)?$", path)
    )


def tables_of(
    store: Store, folders: Collection[str], paths: Collection[str], named: str | None
) -> tuple[list[Table], set[str]]:
    """The tables that some of a source's paths belong to, and the paths that belong to none.

    `folders` may be tables, and `named` is the source's path if it is not a pattern.
    """
    if named and named in paths and METADATA_FILE.search(named):
        return [Table(dirname(named).removesuffix("/metadata"), "iceberg", frozenset([named]))], set()
    tables, plain = [], set(paths)
    for root in sorted(folders, reverse=True):  # a table inside another's folder comes first
        is_whole = named is not None and f"{root}/".startswith(f"{named}/")
        inside = {path for path in plain if path.startswith(f"{root}/") and (root == named or may_be_of_a_table(path))}
        # The keys may well be good for the source's own folder only.
        if (inside or root == named) and (kind := kind_of(store, root, (*ABSENT, PermissionError))):
            tables.append(Table(root, kind, None if is_whole else frozenset(inside)))
            plain -= inside
    return tables, plain


def parts_of(place: Place, store: Store, table: Table, label: str) -> dict[Part, Maker]:
    """Returns a part for each live file that the source names."""
    if table.kind == "hudi":
        raise SpilloverError(f"{label} is a Hudi table, whose live files cannot be told. Export it as Parquet.")
    pinned = next((path for path in table.chosen or () if METADATA_FILE.search(path)), None)
    choose, room = partial(place.columns, label=label), place.folder / "metadata" / digest(table.root)
    read = partial(delta_files, room=room) if table.kind == "delta" else partial(iceberg_files, pinned=pinned)
    files = store.call(lambda: read(store, table.root, choose))
    if table.chosen is not None and not pinned:
        files = [file for file in files if f"{table.root}/{file.name}" in table.chosen]
    return parts_of_files(place, label, files, store.call)


def refuse_stray_data(source: Stored, store: Store, paths: Iterable[str]) -> None:
    """Stops at the data files of an Iceberg table whose metadata is kept elsewhere, as some of them may be dead.

    Such files have Iceberg's names, and ids on their columns. One file of each `data` folder is opened.
    """
    named = {path.rpartition("/data/")[0]: path for path in sorted(paths) if _ICEBERG_DATA.search(path)}
    for path in named.values() if source.format is None else ():
        if store.call(partial(_has_field_ids, store, path)):
            raise SpilloverError(
                f"{source.name}: {basename(path)} is a data file of an Iceberg table whose metadata is not beside it, "
                "so its deleted rows cannot be told. Name the table by its catalog, or give its latest .metadata.json "
                "as the path. If these are plain files that all count, set format: parquet."
            )


def _has_field_ids(store: Store, path: str) -> bool:
    with store.system.open(path, cache_type="none") as file, suppress(pa.ArrowInvalid):  # its reader says what is wrong
        return all(b"PARQUET:field_id" in (field.metadata or {}) for field in pq.read_schema(file))
    return False
