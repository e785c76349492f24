"""The files of the numbered copy. Each can be made again from the warehouse, so one that is damaged counts as missing.

`users.arrow` lists the ids in the order of their numbers, and is only ever added to. Any other file has a line of JSON
and then some arrays.
"""

import json
import mmap
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.helpers.files import replacing

Arrays = dict[str, NDArray[Any]]

_USERS = "users.arrow"
_ALIGNMENT = 64
_WORTH_MAPPING = 4_000_000


def day_file(folder: Path, day: date) -> Path:
    return folder / f"events-{day}"


def discard(folder: Path | None, days: Iterable[date] | None = None) -> None:
    """Deletes the files of these days, or else the whole copy."""
    if folder and folder.exists():
        for day in days or ():
            day_file(folder, day).unlink(missing_ok=True)
        if days is None:
            shutil.rmtree(folder)


def read_users(folder: Path, known: list[str]) -> tuple[list[str], pa.Table | None]:
    """The names of the additions that made the table of users, and the table unless those are the `known` ones."""
    with suppress(OSError, pa.ArrowInvalid), pa.OSFile(str(folder / _USERS)) as file:
        reader = pa.ipc.open_file(file)
        additions = reader.schema.metadata[b"additions"].decode().split()
        return additions, None if additions == known else reader.read_all()
    return [], None


def write_users(folder: Path, additions: list[str], table: pa.Table) -> None:
    table = table.replace_schema_metadata({"additions": " ".join(additions)})
    with replacing(folder / _USERS) as draft, draft.open("wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _checksum(array: NDArray[Any]) -> int:
    words = array.reshape(-1).view(np.uint8 if array.nbytes % 4 else np.uint32)
    return int(np.add.reduce(words, dtype=np.uint32))


def write_arrays(path: Path, notes: Any, arrays: Mapping[str, NDArray[Any]]) -> None:
    """`notes` are JSON values."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    layout = {name: [array.dtype.str, array.shape, _checksum(array)] for name, array in arrays.items()}
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)  # it may be mapped
    with path.open("wb") as file:
        file.write(json.dumps([notes, layout]).encode() + b"\n")
        for array in arrays.values():
            file.write(bytes(-file.tell() % _ALIGNMENT))
            file.write(array.reshape(-1).data)


def read_arrays(path: Path) -> tuple[Any, Arrays] | None:
    """The notes and the arrays, if the file is whole. A large one is mapped into memory, and not copied."""
    with suppress(OSError, ValueError, TypeError), path.open("rb") as file:
        notes, layout = json.loads(file.readline())
        start, size, arrays = file.tell(), file.seek(0, os.SEEK_END), {}
        file.seek(0)
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) if size > _WORTH_MAPPING else bytearray(file.read())
        for name, (kind, shape, checksum) in layout.items():
            start += -start % _ALIGNMENT
            array = arrays[name] = np.ndarray(shape, kind, data, start)
            start += array.nbytes
            if _checksum(array) != checksum:
                return None
        if isinstance(data, mmap.mmap) and hasattr(data, "madvise"):
            data.madvise(mmap.MADV_DONTNEED)  # the check has touched every page, and few may be wanted
        return notes, arrays
    return None
