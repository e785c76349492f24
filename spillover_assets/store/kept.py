"""Arrays that took long to make from an experiment's pre-period, kept in a file for the experiment's next day.

The file's name is a digest of all that they were made from, and a zip file has a checksum of each array. So one that
is stale or damaged is never used, and the arrays are made again. They hold no user's id or number.
"""

from collections.abc import Mapping
from datetime import date
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spillover_assets.config.project import ProjectFile
from spillover_assets.warehouse.connection import CACHE
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import EVENTS, Engine, as_stored

_CONTENTS = "contents"


def kept_file(engine: Engine, project: ProjectFile, experiment: str, span: tuple[date, date], settings: Any) -> Path:
    """Returns the file for an experiment's arrays that follow from the span's events and from `settings`."""
    days = f"day BETWEEN {engine.bind(span[0])} AND {engine.bind(span[1])}"
    made = engine.read(f"SELECT day, fingerprint FROM bookkeeping.partitions WHERE stage = 'interactions' AND {days}")
    events = engine.read(f"SELECT count(*) FROM {as_stored(EVENTS)} WHERE {days}")
    key = digest(metadata.version("spillover-assets"), span, sorted(map(str, made)), events, settings)
    return project.folder / CACHE / f"kept-{digest(experiment)}-{key}.npz"


def read_kept(path: Path) -> dict[str, NDArray[Any]] | None:
    """Returns the file's arrays, or None if it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        return arrays if arrays.pop(_CONTENTS).item() == _contents(arrays) else None
    except Exception:  # zipfile and NumPy raise errors of a dozen classes, depending on which byte is wrong
        return None


def write_kept(path: Path, arrays: Mapping[str, Any]) -> None:
    path.parent.mkdir(exist_ok=True)
    np.savez(path, **arrays, **{_CONTENTS: _contents(arrays)})  # type: ignore[arg-type]


def discard_kept(project: ProjectFile, experiment: str) -> None:
    """Deletes this experiment's files, and those of experiments that the project no longer has."""
    others = {digest(name) for name in project.experiments if name != experiment}
    for path in (project.folder / CACHE).glob("kept-*"):
        if path.name.split("-")[1] not in others:
            path.unlink()


def _contents(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Describes the arrays. A checksum is only checked at an array's end, which a damaged header could hide."""
    return digest([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
