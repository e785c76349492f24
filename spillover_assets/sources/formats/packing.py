"""Opens compressed files and archives, and refuses those that expand past a limit. The content tells their kind."""

import io
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, nullcontext
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

import pyarrow as pa
from fsspec.compression import compr

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.sources.side_files import is_side_file

FREE_BYTES = 100 << 20
MAX_RATIO = 200
"""A packed file may expand to `FREE_BYTES` plus this many times its size. Real logs expand 5 to 50 times."""

ZIP = b"PK\x03\x04"

_MAX_LAYERS = 6
_BYTES_OF_AN_ENTRY = 4096  # what an empty member counts as, since it also takes time to open
_BYTES_OF_A_CELL = 100  # in openpyxl, which parses a row of any length at once
_CODECS: dict[bytes, Any] = {
    rb"\x1f\x8b": compr["gzip"],
    rb"BZh[1-9](1AY|\x17rE)": compr["bz2"],
    rb"\xfd7zXZ\x00": compr["xz"],
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_DAMAGE = (EOFError, OSError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.error, tarfile.TarError)
_NOTES = re.compile(r"^readme(?!.*\.(csv|tsv|jsonl?|parquet|gz)$)|\.(html?|pdf|bib|png|svg)$", re.IGNORECASE)
_EDGES = re.compile(r"^out\.|(^|[._-])edges(\.\w+)?$|\.mtx$")  # as KONECT, Netzschleuder and others name them
_OF_A_GRAPH = re.compile(r"^(rel|meta|ent)\.|(^|[._-])(nodes|vertices|gprops|features|target|(node_)?labels)(\.\w+)?$")

Files = Generator[tuple[str, io.BufferedReader], None, None]
"""Unpacked files, each with its path inside the archive. That path is empty for a file that is in no archive."""


@contextmanager
def open_bytes(path: Path, label: str) -> Iterator[io.BufferedReader]:
    """Opens a plain, gzip, bzip2, xz or zstd file, or the one data file in a zip or tar archive."""
    names = data_files(path, label, None, is_log=False)
    if len(names) > 1:
        raise SpilloverError(f"{label}: a table is one file, but the archive has {first_few(names)}. Unpack it.")
    with closing(_Unpacker(path, label, None)) as unpacker, _damage_explained(label):
        yield next(stream for name, stream in unpacker.files if name in names)


def members(path: Path, label: str, pattern: str | None) -> Iterator[tuple[Path, str | None]]:
    """Yields each data file of an archive, unpacked until the next is asked for. Any other file is its own one member.

    A member comes with its name if there are several. Its path keeps the folders that are columns, such as kind=share.
    """
    names, seen = data_files(path, label, pattern, is_log=True), Counter[str]()
    if names == [""]:
        yield path, None
        return
    with closing(_Unpacker(path, label, pattern)) as unpacker, _damage_explained(label):
        for name, stream in (each for each in unpacker.files if each[0] in names):
            with TemporaryDirectory() as folder:
                columns = [part for part in (*path.parts[:-1], *name.split("/")[:-1]) if "=" in part]
                copy = Path(folder, *columns, "data")
                copy.parent.mkdir(parents=True, exist_ok=True)
                with copy.open("wb") as file:
                    shutil.copyfileobj(stream, file)
                seen[name := name.removeprefix("./")] += 1  # an archive that is appended to may have a name twice
                yield copy, name + f"#{seen[name]}" * (seen[name] > 1) if len(names) > 1 else None


def data_files(path: Path, label: str, pattern: str | None, is_log: bool) -> list[str]:
    """Returns the names of the files to read in an archive. Raises an error if the file is damaged or too large."""
    with _damage_explained(label):
        status = path.stat()
        names = _checked_names(path, label, pattern, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    edges = [name for name in names if _EDGES.search(PurePosixPath(name).name)]
    others = [name for name in names if name not in edges and not _OF_A_GRAPH.search(PurePosixPath(name).name)]
    return edges if edges and not pattern and not (is_log and others) else names


@lru_cache(1000)
def _checked_names(path: Path, label: str, pattern: str | None, _version: tuple[int, ...]) -> list[str]:
    """Unpacks the whole file and keeps nothing, so that one past the limit is refused before a row is parsed."""
    names = []
    with closing(_Unpacker(path, label, pattern)) as unpacker:
        for name, stream in unpacker.files:
            names.append(name)
            while stream is not unpacker.file and stream.read(1 << 20):
                pass
    if not names:
        wanted = f'file that matches members: "{pattern}"' if pattern else "data file"
        raise SpilloverError(f"{label}: the archive has no {wanted}. It has {first_few(unpacker.seen) or 'no files'}.")
    return names


def refuse_expansion(label: str, unpacked: int, packed: int) -> None:
    """Raises an error if so many bytes are too many to come from so few."""
    if unpacked > FREE_BYTES + MAX_RATIO * packed:
        raise SpilloverError(
            f"{label}: the file expands past the limit of {FREE_BYTES >> 20} MiB plus {MAX_RATIO} times its size. "
            "If it does hold that much data, save it unpacked."
        )


class _Unpacker:
    """Walks through the layers of a packed file, such as the gzip files in a zip, and counts each layer's bytes.

    fsspec's archives would keep only one of two members with the same name, and cannot stream a compressed tar.
    """

    def __init__(self, path: Path, label: str, pattern: str | None) -> None:
        self.file, self._label, self._pattern = path.open("rb"), label, pattern
        self.files = self._files(self.file, "", 0)
        self.seen: list[str] = []
        self._sizes, self._packed = Counter[int](), 0

    def close(self) -> None:
        with self.file:
            self.files.close()

    def count(self, layer: int, size: int) -> None:
        """Compares a layer with the part of the file read so far, so that a long file too is refused early."""
        self._sizes[layer] += size
        self._packed = max(self._packed, self.file.tell())
        refuse_expansion(self._label, self._sizes[layer], self._packed)

    def _files(self, stream: Any, name: str, layer: int) -> Files:
        if layer > _MAX_LAYERS:
            raise SpilloverError(f"{self._label}: the file is packed more than {_MAX_LAYERS} times over. Unpack it.")
        stream = io.BufferedReader(_Counted(stream, self, layer)) if layer else stream
        start = stream.peek(512)
        if decompress := next((each for mark, each in _CODECS.items() if re.match(mark, start)), None):
            yield from self._files(decompress(stream), name, layer + 1)
        elif start[257:263] in (b"ustar\0", b"ustar "):
            with tarfile.open(fileobj=stream, mode="r|") as tar:
                for entry in tar:
                    if self._is_data(name, entry.name) and entry.isfile():
                        yield from self._files(tar.extractfile(entry), _below(name, entry.name), layer + 1)
            while stream.read(1 << 20):  # the checksum of a compressed archive is at its end
                pass
        elif start.startswith(ZIP):
            with TemporaryFile() if layer else nullcontext(stream) as file:
                if layer:  # a zip file's index is at its end
                    shutil.copyfileobj(stream, file)
                yield from self._zipped(file, name, layer)
        else:
            yield name, stream

    def _zipped(self, file: Any, name: str, layer: int) -> Files:
        with zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" in archive.namelist():
                self.count(layer + 1, sum(entry.file_size for entry in archive.infolist()))
                cells = sum(archive.read(entry).count(b"<c") for entry in archive.infolist())
                self.count(layer + 2, _BYTES_OF_A_CELL * cells)
                file.seek(0)
                yield name, file
                return
            file.seek(0)  # reading the index does not count as progress through the file
            for entry in archive.infolist():
                if self._is_data(name, entry.filename) and not entry.is_dir():
                    if entry.flag_bits & 1:
                        raise SpilloverError(f"{self._label}: the archive has a password. Unpack it first.")
                    yield from self._files(archive.open(entry), _below(name, entry.filename), layer + 1)

    def _is_data(self, archive: str, name: str) -> bool:
        self.count(0, _BYTES_OF_AN_ENTRY)
        self.seen.append(name)
        at = PurePosixPath(name)
        is_chosen = bool(archive) or fnmatchcase(str(at), self._pattern or "*")
        return bool(at.parts) and is_chosen and not _NOTES.search(at.name) and not is_side_file(at.parts)


class _Counted(io.RawIOBase):
    def __init__(self, stream: IO[bytes], unpacker: _Unpacker, layer: int) -> None:
        self._stream, self._unpacker, self._layer = stream, unpacker, layer

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._unpacker.count(self._layer, len(data))
        buffer[: len(data)] = data
        return len(data)


def _below(archive: str, name: str) -> str:
    return f"{archive}/{name}" if archive else name


@contextmanager
def _damage_explained(label: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise SpilloverError(f"{label}: {error.strerror}.") from error
        raise SpilloverError(
            f"{label}: the file is damaged or cut short ({error}). Copy or export it again."
        ) from error
