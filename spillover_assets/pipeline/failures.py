"""Each stage's last failure, for `status`. It is kept outside the warehouse, which may be what failed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import replacing
from spillover_assets.helpers.interrupts import is_interrupt
from spillover_assets.pipeline.materialise import InputsBehind
from spillover_assets.warehouse.digests import digest


def _path(project: ProjectFile, stage: str, name: str) -> Path:
    return project.folder / "dagster_home" / "failures" / f"{stage}-{digest(name)}.txt"


@contextmanager
def noted(project: ProjectFile, stage: str, name: str) -> Iterator[None]:
    """Keeps the block's error as the stage's last failure, and raises it."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputsBehind) and not is_interrupt(error):
            is_known = isinstance(error, SpilloverError | OSError)
            with suppress(OSError), replacing(_path(project, stage, name)) as draft:
                draft.write_text(str(error) if is_known else f"{type(error).__name__}: {error}", encoding="utf-8")
        raise


def forget_failure(project: ProjectFile, stage: str, name: str) -> None:
    _path(project, stage, name).unlink(missing_ok=True)


def last_failure(project: ProjectFile, stage: str, name: str) -> str | None:
    path = _path(project, stage, name)
    return path.read_text(encoding="utf-8") if path.exists() else None
