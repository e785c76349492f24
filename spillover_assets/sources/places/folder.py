"""Lists the local files that a source's path names, and detects whether a file has changed."""

import glob
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.own_files import is_project_state, without_own_files

_NOT_DATA_PREFIXES = (".", "_", "~$")
_NOT_DATA_SUFFIXES = (".crc", ".tmp", ".part", ".partial", ".crdownload", ".wal", ".lock", ".md", ".md5", ".sha256")
_NOT_DATA_STEMS = ("readme", "license", "thumbs", "desktop")
_STAMPED_BYTES = 4096


def list_files(folder: Path, source: Source) -> list[Path]:
    """The files that a source's path names: one file, everything under a folder, or the matches of a pattern."""
    if "://" in source.path:
        raise SpilloverError(f"{source.path}: only local files are read. Copy or mount the files, and give that path.")
    pattern = os.path.expanduser(source.path)  # noqa: PTH111  (Path's raises on "~$name")
    named = folder / pattern
    if named.is_file():
        return [] if is_project_state(named, folder) else [named]
    found = set(_files_under(named) if named.is_dir() else _matches(pattern, folder))
    return _once_each(sorted(without_own_files(found, folder, named)))


def file_stamp(path: Path) -> str:
    """A file's size, modification time and a digest of both ends, since some copying tools keep or round the time."""
    digest = hashlib.blake2b(digest_size=8)
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        digest.update(file.read(_STAMPED_BYTES))
        file.seek(max(0, status.st_size - _STAMPED_BYTES))
        digest.update(file.read(_STAMPED_BYTES))
    stamp = f"{status.st_size}-{status.st_mtime_ns}-{digest.hexdigest()}"
    pending = path.with_name(path.name + ".wal")  # a DuckDB file's latest writes may be only here
    return f"{stamp}+{file_stamp(pending)}" if pending.is_file() else stamp


def _matches(pattern: str, folder: Path) -> Iterator[Path]:
    spelled_out = Path(pattern).parts
    for match in glob.glob(pattern, root_dir=folder, recursive=True):  # noqa: PTH207  (patterns may be absolute)
        if any(_is_not_data(part, spelled_out) for part in Path(match).parts):
            continue
        path = folder / match
        if path.is_dir():
            yield from _files_under(path)
        elif path.is_file():
            yield path


def _files_under(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        visited.add(Path(parent).resolve())
        folders[:] = [
            name for name in folders if not _is_not_data(name) and Path(parent, name).resolve() not in visited
        ]
        yield from (Path(parent, name) for name in names if not _is_not_data(name) and Path(parent, name).is_file())


def _is_not_data(name: str, pattern_parts: tuple[str, ...] = ()) -> bool:
    """Whether a name is that of a marker, checksum, note or unfinished copy which the pattern does not ask for."""
    if name in pattern_parts or ("=" in name and not name.startswith(".") and "." not in name):
        return False
    name = name.lower()
    prefixes = tuple(
        mark for mark in _NOT_DATA_PREFIXES if not any(part.startswith(mark) for part in pattern_parts[-1:])
    )
    suffixes = tuple(mark for mark in _NOT_DATA_SUFFIXES if not any(part.endswith(mark) for part in pattern_parts[-1:]))
    is_note = "." in name and name.split(".")[0] in _NOT_DATA_STEMS and not name.endswith((".csv", ".gz", ".parquet"))
    return name.startswith(prefixes) or name.endswith(suffixes) or is_note or name in ("readme", "license")


def _once_each(paths: list[Path]) -> list[Path]:
    """Keeps one path for each file, so that a link such as latest.csv does not load its events a second time."""
    by_identity: dict[tuple[int, int] | Path, Path] = {}
    for path in sorted(paths, key=Path.is_symlink):
        status = path.stat()
        by_identity.setdefault((status.st_dev, status.st_ino) if status.st_ino else path, path)
    return sorted(by_identity.values())
