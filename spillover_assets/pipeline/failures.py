"""Each stage's last failure, for `status`. It is kept outside the warehouse, which may be what failed."""

from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.files import replacing
from spillover_assets.warehouse.digests import digest


def _path(project: ProjectFile, stage: str, name: str) -> Path:
    return project.folder / "dagster_home" / "failures" / f"{stage}-{digest(name)}.txt"


def note_failure(project: ProjectFile, stage: str, name: str, message: str) -> None:
    with replacing(_path(project, stage, name)) as draft:
        draft.write_text(message, encoding="utf-8")


def forget_failure(project: ProjectFile, stage: str, name: str) -> None:
    _path(project, stage, name).unlink(missing_ok=True)


def last_failure(project: ProjectFile, stage: str, name: str) -> str | None:
    path = _path(project, stage, name)
    return path.read_text(encoding="utf-8") if path.exists() else None
