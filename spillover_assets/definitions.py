"""What Dagster loads: the project of SPILLOVER_PROJECT, or of the current folder, or a checkout's demo."""

import os
from pathlib import Path

import dagster as dg

from spillover_assets.assets.schedules import project_definitions
from spillover_assets.config.load import folder_to_serve, load_project

defs: dg.Definitions = project_definitions(load_project(folder_to_serve(Path(os.environ.get("SPILLOVER_PROJECT", "")))))
