"""Arrays that took long to make from the events, kept for the stage or the day that needs them next."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from importlib import metadata
from pathlib import Path
from typing import Any

from spillover_assets.store.counting.events import day_keys
from spillover_assets.store.counting.folder import Arrays, read_arrays, write_arrays
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine

_RELEASE = metadata.version("spillover-assets")


@dataclass(frozen=True)
class Kept:
    path: Path
    key: str

    @classmethod
    def of(cls, engine: Engine, kind: str, owner: object, span: tuple[date, date], settings: Any) -> "Kept":
        """One owner's arrays, which follow from the span's events and from `settings`. They hold no user's number."""
        assert engine.arrays is not None
        key = digest(_RELEASE, span, list(day_keys(engine, *span).items()), settings)
        return cls(engine.arrays / f"{kind}-{digest(owner)}", key)

    def read(self) -> Arrays | None:
        key, arrays = read_arrays(self.path) or (None, None)
        return arrays if key == self.key else None

    def write(self, arrays: Arrays) -> None:
        write_arrays(self.path, self.key, arrays)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def keep_only(engine: Engine, kind: str, owners: Iterable[object]) -> None:
    """Deletes the arrays of this kind that any other owner left."""
    assert engine.arrays is not None
    for path in set(engine.arrays.glob(f"{kind}-*")) - {engine.arrays / f"{kind}-{digest(each)}" for each in owners}:
        path.unlink()
