"""What the readers of Delta and Iceberg tables share: a table's live files, and local copies of its metadata."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Lock

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.helpers.files import replacing
from spillover_assets.sources.places.base import PART_OF, Maker, Part, Place
from spillover_assets.sources.places.faults import Caller
from spillover_assets.sources.places.store import Entry, Store
from spillover_assets.warehouse.digests import digest

Choose = Callable[[list[str]], list[str]]
"""Given the names of a table's columns, it returns those to read."""


@dataclass(frozen=True)
class LiveFile:
    """A data file that belongs to the present version of a table."""

    name: str
    """Its path from the table's folder, or its whole path if it is kept elsewhere."""
    size: int
    version: object
    """All else that its rows depend on: the table's columns, and the deletes that apply to it."""
    schema: pa.Schema
    scan: Callable[[], Iterator[pa.RecordBatch]]
    """Yields the rows that are not deleted."""


def parts_of_files(place: Place, label: str, files: Iterable[LiveFile], call: Caller) -> dict[Part, Maker]:
    """Returns a part for each live file of the table with this label. Its copy has what the file's scan yields."""

    def write(file: LiveFile, to: Path) -> None:
        with pq.ParquetWriter(to, file.schema) as writer:
            for batch in file.scan():
                writer.write(batch.cast(file.schema))

    def make(file: LiveFile, to: Path) -> None:
        call(partial(write, file, to))

    return {
        place.copy(f"{label}{PART_OF}{file.name}", f"{file.size}-0-{digest(file.version)}", "table"): partial(
            make, file
        )
        for file in sorted(files, key=lambda file: file.name)
    }


class Mirror:
    """A folder of copies of a table's metadata. The libraries read those, and so need no keys of their own."""

    def __init__(self, store: Store, folder: Path) -> None:
        self.store, self.folder = store, folder
        self._used: dict[Path, Lock] = defaultdict(Lock)
        folder.mkdir(parents=True, exist_ok=True)

    def local(self, entry: Entry, name: str) -> Path:
        """Returns a local file with the entry's content. It is downloaded to `name` unless it is there already."""
        if self.store.protocol == "file":
            return Path(entry.path)
        with self._used[copy := self.folder / name]:
            status = copy.stat() if copy.exists() else None
            if not status or entry.size not in (None, status.st_size) or status.st_mtime_ns != entry.written:
                with replacing(copy) as draft:
                    self.store.download(entry, draft)
        return copy

    def remove_unused(self) -> None:
        """Deletes the copies that `local` has not been asked for."""
        for path in {path for path in self.folder.rglob("*") if path.is_file()} - self._used.keys():
            path.unlink()
