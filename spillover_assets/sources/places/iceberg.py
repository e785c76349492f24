"""The live files of an Iceberg table, found by its catalog or its folder, and their rows as PyIceberg scans them."""

import re
from collections.abc import Callable, Iterator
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
from spillover_assets.sources.places.lake_table import Choose, LiveFile, Mirror, parts_of_files
from spillover_assets.sources.places.store import Entry
from spillover_assets.warehouse.digests import digest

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


def iceberg_files(mirror: Mirror, root: str, choose: Choose, pinned: str | None) -> list[LiveFile]:
    """Returns the live files of the table in the folder `root`, as of the metadata file `pinned` or else the latest."""
    imported("pyiceberg", "iceberg", mirror.store.call.name)
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.table import StaticTable

    state = _read_state(mirror, Entry(pinned)) if pinned else _latest_state(mirror, f"{root}/metadata")
    home = state.location.rstrip("/") + "/"
    is_apart = "write.metadata.path" in state.properties or dirname(pinned or "") == root

    def local(address: str) -> Path:
        """The metadata has whole addresses, which still name the old folder if the table was copied or moved."""
        is_inside = address.startswith(home) and not is_apart
        path = f"{root}/{address.removeprefix(home)}" if is_inside else mirror.store.path_of(address)
        return mirror.local(Entry(path), digest(address))

    table = StaticTable(("static",), state, root, _reading(local), NoopCatalog("static"))
    return _live_files(table, choose, lambda address: (mirror.folder / digest(address)).unlink(missing_ok=True))


def _latest_state(mirror: Mirror, folder: str) -> Any:
    """Returns the metadata that was updated last, of those that no other file's `metadata-log` has as its past.

    The numbers in the names only say which files to read first, since they start again when a catalog takes a table
    over. A file that is known to be past is not read.
    """
    numbers = {
        entry: int(found[1]) for entry in mirror.store.find(folder) if (found := METADATA_FILE.search(entry.path))
    }
    states, past = {}, set[str]()
    for entry in sorted(numbers, key=lambda entry: (entry.written, numbers[entry]), reverse=True):
        if basename(entry.path) not in past:
            states[basename(entry.path)] = state = _read_state(mirror, entry)
            past |= {basename(each.metadata_file) for each in state.metadata_log}
    last, *others = sorted(states.keys() - past, key=lambda name: -states[name].last_updated_ms)
    for other in others:
        if states[last].metadata_log and states[last].metadata_log[-1:] == states[other].metadata_log[-1:]:
            raise SpilloverError(
                f"{mirror.store.call.name}: {other} and {last} follow the same version, and only the catalog knows "
                "which was committed. Name the table by its catalog, or give the right file as the path."
            )
    return states[last]


def _read_state(mirror: Mirror, entry: Entry) -> Any:
    from pyiceberg.serializers import FromInputFile

    name = digest(entry.path) + ".gz" * (".gz" in basename(entry.path)) + ".metadata.json"
    return FromInputFile.table_metadata(_reading(lambda _: mirror.local(entry, name)).new_input(name))


def _live_files(table: Any, choose: Choose, release: Callable[[str], None] = lambda _: None) -> list[LiveFile]:
    """Plans PyIceberg's scan of a table. `release` is given the address of each data file once it is read."""
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import ArrowScan

    wanted = table.schema().select(*choose([field.name for field in table.schema().fields]))

    def scan(task: Any) -> Iterator[pa.RecordBatch]:
        yield from ArrowScan(table.metadata, table.io, wanted, AlwaysTrue()).to_record_batches([task])
        release(task.file.file_path)

    try:
        tasks = table.scan().plan_files()
    except ValueError as error:
        raise ValueError(f"{error}. Compact the table with the engine that writes it, to apply its deletes") from None
    home, schema = table.location().rstrip("/") + "/", wanted.as_arrow()
    return [
        LiveFile(
            task.file.file_path.removeprefix(home),
            task.file.file_size_in_bytes,
            (str(wanted), sorted(each.file_path for each in task.delete_files)),
            schema,
            partial(scan, task),
        )
        for task in tasks
    ]


def _reading(local: Callable[[str], Path]) -> Any:
    """Returns PyIceberg's access to files, which opens the `local` file for each address."""
    from pyarrow.fs import LocalFileSystem
    from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO

    class Copies(PyArrowFileIO):
        def new_input(self, location: str) -> Any:
            return PyArrowFile(location, str(local(location)), LocalFileSystem())

    return Copies()
