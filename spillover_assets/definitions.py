"""What Dagster loads: the project of SPILLOVER_PROJECT, or of the current folder, or a checkout's demo."""

import os
from pathlib import Path

import dagster as dg

from spillover_assets.assets.schedules import project_definitions
from spillover_assets.cli.ui import project_to_serve

defs: dg.Definitions = project_definitions(project_to_serve(Path(os.environ.get("SPILLOVER_PROJECT", ""))))
