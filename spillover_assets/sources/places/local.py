"""A path on this machine. Its files are read where they are, except those of lake tables and of DuckDB's views."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from spillover_assets.sources.formats.columnar import Database, is_duckdb
from spillover_assets.sources.places import lakes
from spillover_assets.sources.places.base import PART_OF, Maker, Part, Place
from spillover_assets.sources.places.folder import file_stamp, list_files, local_path
from spillover_assets.sources.places.store import Store
from spillover_assets.warehouse.digests import digest


class Local(Place):
    is_local = True

    def parts(self, ask: bool = True) -> list[Part]:
        plain, tables, views = self._sorted_out
        files = [Part(self._label(path), file_stamp(path), path) for path in plain]
        return files + (super().parts(ask) if tables or views else [])

    def only_file(self) -> Path | None:
        return self._named if self._named.is_file() else None

    def only_stamp(self) -> str | None:
        return file_stamp(self._named) if self._named.is_file() else None

    @property
    def _named(self) -> Path:
        return self.home.folder / local_path(self.home.folder, self.source.path)

    def _list(self) -> dict[Part, Maker]:
        _, tables, views = self._sorted_out
        found: dict[Part, Maker] = {}
        for table in tables:
            found |= lakes.parts_of(self, self._store, table, self._label(Path(table.root)))
        for path, view in views.items():
            stamp = f"{path.stat().st_size}-0-{digest(view.digest())}"
            found[self.copy(f"{view.label}{PART_OF}rows", stamp, "table")] = view.export
        return found

    @cached_property
    def _sorted_out(self) -> tuple[list[Path], list[lakes.Table], dict[Path, Database]]:
        """The plain files, the lake tables, and the DuckDB files whose rows come from other files."""
        paths = list_files(self.home.folder, self.source)
        named, spelled = self._named, {_spelled(path): path for path in paths}
        whole = _spelled(named) if named.exists() else None
        tables, plain = lakes.tables_of(self._store, _near_markers(named, paths), spelled, whole)
        lakes.refuse_stray_data(self.source, self._store, plain - {whole})
        paths = [path for name, path in spelled.items() if name in plain]
        likely = (path for path in paths if len(paths) == 1 or path.suffix in (".duckdb", ".ddb", ".db"))
        views = {path: view for path in likely if is_duckdb(path) and (view := self._view(path))}
        return [path for path in paths if path not in views], tables, views

    def _view(self, path: Path) -> Database | None:
        """The rows of a DuckDB file, if they come from other files. A file that is unchanged is asked only once."""
        note = self.folder / f"plain-{digest(self._label(path))}"
        if note.exists() and note.read_text() == file_stamp(path):
            return None
        stamp, database = file_stamp(path), Database(path, self.source, self._label(path))
        if database.reads_other_files():
            return database
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(stamp)
        return None

    @cached_property
    def _store(self) -> Store:
        return Store(self.source, str(self.home.folder))

    def _label(self, path: Path) -> str:
        """Relative to the project's folder where it can be, so that the folder can move."""
        return Path(
            os.path.relpath(path, self.home.folder) if path.is_relative_to(self.home.folder) else path
        ).as_posix()


def _spelled(path: Path) -> str:
    return path.absolute().as_posix()


def _near_markers(named: Path, paths: Iterable[Path]) -> list[str]:
    """The folders that may be tables: the `named` one, and those above these files."""
    parents = {path.absolute().parent for path in paths if lakes.may_be_of_a_table(path.as_posix())}
    folders = parents.union([named], *(parent.parents for parent in parents))
    return [_spelled(each) for each in folders if any(os.path.isdir(each / name) for name in lakes.MARKERS)]  # noqa: PTH112
