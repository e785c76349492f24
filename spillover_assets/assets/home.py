"""The project's dagster_home: run history, and each stage's last failure."""

from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.files import replacing
from spillover_assets.warehouse.digests import digest

SETTINGS = """\
telemetry:
  enabled: false

# Capturing each step's output starts two more processes, and the stages log through Dagster anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

nux:
  enabled: false
"""


def dagster_home(project: ProjectFile) -> Path:
    """Made if it is not there."""
    settings = project.folder / "dagster_home" / "dagster.yaml"
    if not settings.exists():
        with replacing(settings) as draft:
            draft.write_text(SETTINGS, encoding="utf-8")
    return settings.parent


def _failure_path(project: ProjectFile, stage: str, name: str) -> Path:
    # Not in the warehouse, which may be the very thing that failed.
    return project.folder / "dagster_home" / "failures" / f"{stage}-{digest(name)}.txt"


def note_failure(project: ProjectFile, stage: str, name: str, message: str | None) -> None:
    """None when the stage has succeeded."""
    path = _failure_path(project, stage, name)
    if message is None:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as draft:
        draft.write_text(message, encoding="utf-8")


def last_failure(project: ProjectFile, stage: str, name: str) -> str | None:
    path = _failure_path(project, stage, name)
    return path.read_text(encoding="utf-8") if path.exists() else None
