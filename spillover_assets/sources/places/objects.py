"""The objects at an address such as s3://analytics/events/. They are chosen as the files of a local path are."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import PurePosixPath

from spillover_assets.config.addresses import expanded
from spillover_assets.config.sources import Source
from spillover_assets.sources.places import lakes
from spillover_assets.sources.places.base import Maker, Part, Place
from spillover_assets.sources.places.store import ABSENT, Entry, Store
from spillover_assets.sources.side_files import is_side_file
from spillover_assets.warehouse.digests import digest


class Objects(Place):
    copies_at_once = 8

    def _list(self) -> dict[Part, Maker]:
        self.home.progress(f"Listing {self.source.name}")
        store = Store(self.source, expanded(self.source.path))
        if not isinstance(self.source, Source):  # a table that is one file
            return self._objects(store, [each for each in store.find(store.root, ABSENT) if each.path == store.root])
        if store.is_web:
            return self._objects(store, store.find(store.root))
        fixed = store.root if not (wild := re.search(r"/[^/]*[*?[]", store.root)) else store.root[: wild.start()]
        if not wild and (kind := lakes.kind_of(store, fixed)):
            return self._table(store, lakes.Table(fixed, kind))
        listed = store.find(fixed)
        chosen = list(_chosen(listed, fixed, store.root))
        paths = [entry.path for entry in chosen]
        above = map(str, PurePosixPath(fixed).parents) if any(map(lakes.may_be_of_a_table, paths)) else ()
        folders = {*lakes.roots_among(entry.path for entry in listed), *above} - {".", "/"}
        tables, plain = lakes.tables_of(store, folders, paths, None if wild else fixed)
        lakes.refuse_stray_data(self.source, store, plain - {store.root})
        found = self._objects(store, [entry for entry in chosen if entry.path in plain])
        return found | {part: maker for table in tables for part, maker in self._table(store, table).items()}

    def _table(self, store: Store, table: lakes.Table) -> dict[Part, Maker]:
        return lakes.parts_of(self, store, table, store.label(table.root))

    def _objects(self, store: Store, entries: list[Entry]) -> dict[Part, Maker]:
        """A copy keeps the folders that are columns, such as kind=share, and the ending of the name."""
        found: dict[Part, Maker] = {}
        for entry in entries:
            label = store.label(entry.path)
            *folders, name = label.split("/")
            below = [*(each for each in folders if "=" in each), "data" + ".parquet" * name.endswith(".parquet")]
            stamp = f"{entry.size or 0}-{entry.written}-{digest(entry.version)}"
            found[self.copy(label, stamp, "object", below)] = partial(store.download, entry)
        return found


def _chosen(listed: list[Entry], fixed: str, pattern: str) -> Iterator[Entry]:
    """The objects that match the pattern, or lie below a match, less the side files."""
    from fsspec.utils import glob_translate

    matches, spelled_out = re.compile(glob_translate(pattern)).match, tuple(pattern.split("/"))
    for entry in listed:
        parts = tuple(entry.path[len(fixed) + 1 :].split("/"))
        if entry.path == pattern:
            yield entry
        elif pattern != fixed and matches(entry.path):
            yield from [entry] * (not is_side_file(parts, spelled_out))
        elif any(matches("/".join([fixed, *parts[:depth]])) for depth in range(len(parts))):
            yield from [entry] * (not is_side_file(parts))
