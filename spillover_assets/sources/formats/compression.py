"""Opens compressed files and archives. The compression is detected from the content, never from the name."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from spillover_assets.errors import SpilloverError

_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, NotImplementedError)
_NOTES = re.compile(r"^(\.|readme|license|meta\.|ent\.)|\.(html?|md|pdf|bib)$", re.IGNORECASE)
_EDGES = re.compile(r"^out\.|(^|[._-])edges(\.\w+)?$|\.mtx$")  # as KONECT, Netzschleuder and others name them


@contextmanager
def open_bytes(path: Path, label: str) -> Iterator[IO[bytes]]:
    """Opens a plain, gzip, bzip2, xz or zstd file, or the one data file in a zip or tar archive."""
    try:
        with ExitStack() as stack:
            yield _unpack(path, label, stack)
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise SpilloverError(f"{label}: {error.strerror}.") from error
        raise SpilloverError(
            f"{label}: the file is damaged or cut short ({error}). Copy or export it again."
        ) from error


def _unpack(path: Path, label: str, stack: ExitStack) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        name = _only_data_file([member.filename for member in archive.infolist() if not member.is_dir()], label)
        if archive.getinfo(name).flag_bits & 1:
            raise SpilloverError(f"{label}: the archive has a password. Unpack it first.")
        return stack.enter_context(archive.open(name))
    unpack = next(
        (opener for mark, opener in _UNPACKERS.items() if re.match(mark, start)), lambda path: path.open("rb")
    )
    with unpack(path) as stream:
        is_tar = stream.read(263)[257:] in (b"ustar\0", b"ustar ")
    if not is_tar:
        return stack.enter_context(unpack(path))
    tar = stack.enter_context(tarfile.TarFile.open(path))
    content = tar.extractfile(_only_data_file([member.name for member in tar if member.isfile()], label))
    assert content is not None
    return content


def _only_data_file(names: list[str], label: str) -> str:
    data = [name for name in names if not _NOTES.search(PurePosixPath(name).name)]
    data = [name for name in data if _EDGES.search(PurePosixPath(name).name)] or data
    if len(data) != 1:
        listed = ", ".join(data[:5]) or "none"
        raise SpilloverError(f"{label}: the archive must hold one data file, but has {listed}. Unpack it and name one.")
    return data[0]
