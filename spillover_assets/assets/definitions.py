"""A project as Dagster definitions. Building them reads the project file and nothing else."""

import warnings

import dagster as dg

from spillover_assets.assets.automation import daily_schedule, watching_sensor
from spillover_assets.assets.catch_up import catch_up_job
from spillover_assets.assets.leases import lease_resource
from spillover_assets.assets.site import Site
from spillover_assets.assets.stage_assets import sources_asset, stage_asset
from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.scope import Scope
from spillover_assets.pipeline.stage import stages_of
from spillover_assets.report.stage import ALL_STAGES


def project_definitions(site: Site, project: ProjectFile, alone: bool = False) -> dg.Definitions:
    """Returns the project's assets, job, schedule, sensor and resources.

    With `alone`, the project has Dagster to itself, so a run of assets stays in one process and holds a lease.
    """
    resources = {site.warehouse_key: site.warehouse()} | ({"run_lease": lease_resource(site.folder)} if alone else {})
    with warnings.catch_warnings():
        for category in dg.PreviewWarning, dg.BetaWarning:  # about our use of Dagster, which a team cannot change
            warnings.simplefilter("ignore", category)
        stages = stages_of(ALL_STAGES, project)
        assets = [stage_asset(site, stage, Scope(project, name), set(resources)) for stage, name in stages]
        job = catch_up_job(site, project)
        return dg.Definitions(
            assets=[*assets, *([sources_asset(site, project, set(resources))] if site.upstream else [])],
            jobs=[job],
            schedules=[daily_schedule(site, project, job)],
            sensors=[watching_sensor(site, project)],
            resources=resources,
            executor=dg.in_process_executor if alone else None,
        )
