"""What `spillover ui` and workspace.yaml load: the project of SPILLOVER_PROJECT, or of the current folder."""

import os
from pathlib import Path

import dagster as dg

from spillover_assets.api.demo import demo_of_checkout
from spillover_assets.api.project import open_project
from spillover_assets.assets.definitions import project_definitions
from spillover_assets.assets.site import Site
from spillover_assets.config.load import FILE_NAME


def _definitions(folder: Path) -> dg.Definitions:
    demo = demo_of_checkout(folder)
    if demo and not (demo / FILE_NAME).exists():
        return dg.Definitions([dg.AssetSpec("no_project_yet", description="Run `make demo`, then reload definitions.")])
    project = open_project(demo or folder)
    return project_definitions(Site(project.folder), project.settings, alone=True)


defs = _definitions(Path(os.environ.get("SPILLOVER_PROJECT", "")))
