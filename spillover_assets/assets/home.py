"""The project's own dagster_home, which holds the history of its runs."""

from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.files import replacing

SETTINGS = """\
telemetry:
  enabled: false

# Capturing each step's output starts two more processes, and the stages log through Dagster anyway.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

nux:
  enabled: false

# Frees the place in the queue of a run that died while it was starting or being terminated.
run_monitoring:
  enabled: true
"""


def dagster_home(project: ProjectFile) -> Path:
    """Returns the project's dagster_home, and first makes it with its settings if it is not there."""
    settings = project.folder / "dagster_home" / "dagster.yaml"
    if not settings.exists():
        with replacing(settings) as draft:
            draft.write_text(SETTINGS, encoding="utf-8")
    return settings.parent
