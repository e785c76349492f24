"""All of a project's assets."""

import warnings

import dagster as dg

from spillover_assets.assets.experiments import experiment_assets
from spillover_assets.assets.factory import AssetFactory
from spillover_assets.assets.shared import event_assets, snapshot_assets
from spillover_assets.config.project import ProjectFile
from spillover_assets.warehouse.engine import Progress

for _category in dg.PreviewWarning, dg.BetaWarning:
    warnings.filterwarnings("ignore", category=_category)


def project_assets(project: ProjectFile, progress: Progress | None = None) -> list[dg.AssetsDefinition]:
    factory = AssetFactory(project, progress)
    experiments = [asset for name in project.experiments for asset in experiment_assets(factory, name)]
    return [*event_assets(factory), *snapshot_assets(factory), *experiments]
