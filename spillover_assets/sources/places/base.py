"""What every place has in common: it is listed as parts, and each part is read from a local file.

A part that is not a local file already is copied when it is needed. Copies can be deleted at any time between runs.
"""

import json
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Literal

from filelock import FileLock

from spillover_assets.config.sources import Source, Stored
from spillover_assets.errors import SpilloverError, changed_meanwhile, no_column
from spillover_assets.helpers.files import replacing
from spillover_assets.sources.formats.records import holds
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Progress, silent

COPIES = ".source_copies"
PART_OF = "::"
"""In a label, it stands between the name of a table and that of one of its parts."""

UNDATED = f"{PART_OF}undated"
"""The end of the label of the part of a database whose rows have no ordinary time."""

Kind = Literal["file", "object", "table"]
Maker = Callable[[Path], None]
"""Writes a part's copy at the given path."""


@dataclass(frozen=True)
class Part:
    label: str
    stamp: str
    """The size, the time of writing in nanoseconds, and a digest, joined by hyphens. It changes when the part does."""
    path: Path
    kind: Kind = "file"
    """A local file, the copy of an object, or some rows of a table that were copied to Parquet."""

    @property
    def size(self) -> int:
        return int(self.stamp.partition("-")[0])

    def reading(self, source: Source) -> Source:
        """The settings for the file at `path`."""
        settings = {"format": "parquet", "table": None, "query": None}
        return source.model_copy(update=settings) if self.kind == "table" else source


@dataclass(frozen=True)
class Home:
    """What a place needs to know of the project."""

    folder: Path
    """Relative paths start here."""
    copies: Path
    first_day: date | None = None
    last_day: date | None = None
    progress: Progress = silent


class NotListed(SpilloverError):
    """The place has never been asked what it holds."""


class Place(ABC):
    copies_at_once = 1
    is_local = False

    def __init__(self, source: Stored, home: Home) -> None:
        self.source, self.home = source, home
        self.folder = copies_folder(source, home)
        self._makers: dict[Part, Maker] | None = None
        self._is_sampled = False

    @abstractmethod
    def _list(self) -> dict[Part, Maker]:
        """Asks what the place holds now. A place that cannot be read raises an error, and never looks empty."""

    def parts(self, ask: bool = True) -> list[Part]:
        """What the place holds now or, without `ask`, what it held when it was last asked."""
        if ask:
            with self._lock():
                return list(self._refresh())
        try:
            listed = json.loads((self.folder / "listing.json").read_text(encoding="utf-8"))
        except FileNotFoundError:
            raise NotListed(f"{self.source.name} has yet to be read: a run will do that.") from None
        return [Part(label, stamp, self.folder / path, kind) for label, stamp, path, kind in listed]

    def only_file(self) -> Path | None:
        """A table that is one file, such as the users file, as it was last listed. None if it is absent."""
        self.fetch(parts := self._last_listed())
        return parts[0].path if parts else None

    def only_stamp(self) -> str | None:
        """Returns the stamp of `only_file`, without fetching it."""
        return next((part.stamp for part in self._last_listed()), None)

    def _last_listed(self) -> list[Part]:
        try:
            return self.parts(ask=False)
        except NotListed:
            return self.parts()

    def sample(self) -> list[Part]:
        """The parts to guess the columns from, the best first."""
        self._is_sampled = True
        return sorted(self.parts(), key=lambda part: -part.size)

    def columns(self, names: list[str], label: str) -> list[str]:
        """Returns those of a table's columns that the source reads, which is all if it gives any by position.

        A missing column is refused here, where the message can list all the columns that the table has.
        """
        source = self.source
        if self._is_sampled or not isinstance(source, Source):
            return names
        for column in (
            str(each) for role, each in source.roles.items() if role != "behavior" or source.columns.behavior
        ):
            if not column.partition(".")[0].isdigit() and not any(holds(name, column) for name in names):
                raise SpilloverError(f"{label}: {no_column(column, names)}")
        wanted = [*map(str, source.roles.values()), *map(str, source.properties.values())]
        wanted += [] if "columns" in source.model_fields_set else ["target", "value"]
        if any(column.partition(".")[0].isdigit() for column in wanted):
            return names
        return [name for name in names if any(holds(name, column) for column in wanted)]

    def fetch(self, parts: Iterable[Part]) -> None:
        """Makes the copies that these parts lack."""
        if not (missing := [part for part in parts if part.kind != "file" and not part.path.exists()]):
            return
        with self._lock():
            makers = self._refresh() if self._makers is None else self._makers
            for part in (part for part in missing if part not in makers):
                raise changed_meanwhile(part.label)
            pool = ThreadPoolExecutor(self.copies_at_once)
            try:
                for number, part in enumerate(pool.map(lambda part: _made(part, makers[part]), missing), start=1):
                    self.home.progress(f"Copying {part.label} ({number} of {len(missing)})")
            finally:
                pool.shutdown(cancel_futures=True)

    def discard(self, labels: Collection[str]) -> None:
        """Deletes the copies of these parts."""
        if (self.folder / "listing.json").exists():
            for part in Place.parts(self, ask=False):
                if part.label in labels and part.path.exists():
                    shutil.rmtree(self.folder.joinpath(*part.path.relative_to(self.folder).parts[:2]))

    def copy(self, label: str, stamp: str, kind: Kind, below: Sequence[str] = ("rows.parquet",)) -> Part:
        """A part that is read from a copy. The copy's folder is named after a digest, never after a user's text."""
        return Part(label, stamp, self.folder.joinpath("parts", digest(label, stamp), *below), kind)

    def _lock(self) -> FileLock:
        (self.folder / "parts").mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder / "lock")

    def _refresh(self) -> dict[Part, Maker]:
        self._makers = self._list()
        paths = {part: part.path.relative_to(self.folder) for part in self._makers}
        with replacing(self.folder / "listing.json") as draft:
            draft.write_text(json.dumps([[part.label, part.stamp, str(at), part.kind] for part, at in paths.items()]))
        remove_others(self.folder / "parts", {path.parts[1] for path in paths.values()})
        return self._makers


def copies_folder(source: Stored, home: Home) -> Path:
    """A table's copies have only the columns that the source reads, so other columns get another folder."""
    columns = (sorted(source.roles.items()), sorted(source.properties.items())) if isinstance(source, Source) else None
    return home.copies / digest(source.name, source.table, source.query, columns)


def _made(part: Part, maker: Maker) -> Part:
    if not part.path.exists():
        with replacing(part.path) as draft:
            maker(draft)
    return part


def remove_others(folder: Path, kept: Collection[str]) -> None:
    """Deletes the folders in `folder` that have another name than these."""
    for entry in folder.iterdir() if folder.is_dir() else ():
        if entry.name not in kept:
            shutil.rmtree(entry, ignore_errors=True)
