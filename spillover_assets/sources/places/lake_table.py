"""What the readers of Delta and Iceberg tables share: a table's live files, each of which is a part."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from spillover_assets.sources.places.base import PART_OF, Maker, Part, Place
from spillover_assets.sources.places.faults import Caller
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
    scan: Callable[[Path], Iterator[pa.RecordBatch]]
    """Yields the rows that are not deleted. It is given a folder for temporary files."""


def parts_of_files(place: Place, label: str, files: Iterable[LiveFile], call: Caller) -> dict[Part, Maker]:
    """Returns a part for each live file of the table with this label. Its copy has what the file's scan yields."""

    def write(file: LiveFile, to: Path) -> None:
        with pq.ParquetWriter(to, file.schema) as writer:
            for batch in file.scan(to.parent):
                writer.write(batch.cast(file.schema))

    parts: dict[Part, Maker] = {}
    for file in sorted(files, key=lambda file: file.name):
        part = place.copy(f"{label}{PART_OF}{file.name}", f"{file.size}-0-{digest(file.version)}", "table")
        parts[part] = partial(lambda file, to: call(partial(write, file, to)), file)
    return parts
