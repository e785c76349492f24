"""Every stage that this package declares, and the project file that may name their checks."""

from pathlib import Path

from spillover_assets.config.load import Choices, read_project_file
from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.discovery import members_of
from spillover_assets.inference.methods import METHODS
from spillover_assets.metrics.catalog import metric_types
from spillover_assets.pipeline.stage import Stage, in_order

# The decision imports this module, and declares no stage.
STAGES = in_order(found for found in members_of(__package__, skip="decision") if isinstance(found, Stage))
CHECKS = {check.name: check for stage in STAGES for check in stage.checks}


def choices() -> Choices:
    blocking = [check.name for stage in STAGES for check in stage.checks if check.blocking]
    return Choices(metric_types(), blocking, METHODS)


def load_project(folder: Path) -> ProjectFile:
    """Reads the folder's spillover.yaml. A mistake in it is an error that names its line."""
    return read_project_file(folder, choices())
