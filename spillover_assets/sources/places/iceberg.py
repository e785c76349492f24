"""The live files of an Iceberg table, found by its catalog or its folder, and their rows as PyIceberg scans them."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

import pyarrow as pa

from spillover_assets.config.addresses import expanded
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.base import Maker, Part, Place
from spillover_assets.sources.places.faults import Caller, imported
from spillover_assets.sources.places.lake_table import Choose, LiveFile, parts_of_files
from spillover_assets.sources.places.store import Store

METADATA_FILE = re.compile(r"/v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?$")


class CatalogTable(Place):
    """A table that is named through its catalog, which knows the last commit and how to reach the files."""

    source: Source
    copies_at_once = 8

    def _list(self) -> dict[Part, Maker]:
        name, options = self.source.name, {key: str(value) for key, value in expanded(self.source.options).items()}
        imported("pyiceberg", "iceberg", name)
        from pyiceberg.catalog import load_catalog

        def files() -> list[LiveFile]:
            catalog = load_catalog(self.source.catalog, **{"init_catalog_tables": "false"} | options)  # never write
            return _live_files(catalog.load_table(str(self.source.table)), partial(self.columns, label=name))

        call = Caller(name, options.get("uri", ""), options)
        return parts_of_files(self, name, call(files), call)


def iceberg_files(store: Store, root: str, choose: Choose, pinned: str | None) -> list[LiveFile]:
    """Returns the live files of the table in the folder `root`, as of the metadata file `pinned` or else the latest."""
    imported("pyiceberg", "iceberg", store.call.name)
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.fsspec import FsspecFileIO, FsspecInputFile
    from pyiceberg.table import StaticTable

    state = _read_state(store, pinned) if pinned else _latest_state(store, f"{root}/metadata")
    home = state.location.rstrip("/") + "/"
    is_apart = "write.metadata.path" in state.properties or dirname(pinned or "") == root

    class InStore(FsspecFileIO):
        def new_input(self, location: str) -> Any:
            """The metadata has whole addresses, which still name the old folder if the table was copied or moved."""
            is_inside = location.startswith(home) and not is_apart
            path = f"{root}/{location.removeprefix(home)}" if is_inside else store.path_of(location)
            return FsspecInputFile(path, store.system)

    return _live_files(StaticTable(("static",), state, root, InStore({}), NoopCatalog("static")), choose)


def _latest_state(store: Store, folder: str) -> Any:
    """Returns the metadata that was updated last, of those that no other file's `metadata-log` has as its past.

    The numbers in the names only say which files to read first, since they start again when a catalog takes a table
    over. A file that is known to be past is not read.
    """
    numbers = {entry: int(found[1]) for entry in store.find(folder) if (found := METADATA_FILE.search(entry.path))}
    states, past = {}, set[str]()
    for entry in sorted(numbers, key=lambda entry: (entry.written, numbers[entry]), reverse=True):
        if basename(entry.path) not in past:
            states[basename(entry.path)] = state = _read_state(store, entry.path)
            past |= {basename(each.metadata_file) for each in state.metadata_log}
    last, *others = sorted(states.keys() - past, key=lambda name: -states[name].last_updated_ms)
    for other in others:
        if states[last].metadata_log and states[last].metadata_log[-1:] == states[other].metadata_log[-1:]:
            raise SpilloverError(
                f"{store.call.name}: {other} and {last} follow the same version, and only the catalog knows "
                "which was committed. Name the table by its catalog, or give the right file as the path."
            )
    return states[last]


def _read_state(store: Store, path: str) -> Any:
    from pyiceberg.table.metadata import TableMetadataUtil

    with store.system.open(path, compression="gzip" if ".gz" in basename(path) else None) as file:
        return TableMetadataUtil.parse_raw(file.read())


def _live_files(table: Any, choose: Choose) -> list[LiveFile]:
    """Returns the files in the plan of PyIceberg's scan of a table."""
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import ArrowScan

    wanted = table.schema().select(*choose([field.name for field in table.schema().fields]))

    def scan(task: Any, _: Path) -> Iterator[pa.RecordBatch]:
        return ArrowScan(table.metadata, table.io, wanted, AlwaysTrue()).to_record_batches([task])

    try:
        tasks = table.scan().plan_files()
    except ValueError as error:
        raise ValueError(f"{error}. Compact the table with the engine that writes it, to apply its deletes") from None
    home, schema = table.location().rstrip("/") + "/", wanted.as_arrow()
    files = []
    for task in tasks:
        name = task.file.file_path.removeprefix(home)
        version = str(wanted), sorted(each.file_path for each in task.delete_files)
        files.append(LiveFile(name, task.file.file_size_in_bytes, version, schema, partial(scan, task)))
    return files
