"""The asset that keeps an experiment's report current."""

import dagster as dg

from spillover_assets.assets.factory import AssetFactory, asset_key
from spillover_assets.warehouse.publish import mark_published, report_path


def report_asset(factory: AssetFactory, name: str, results: dg.AssetsDefinition) -> dg.AssetsDefinition:
    project = factory.project

    @dg.asset(key=asset_key(project, "report", name), group_name=project.slug(name), deps=[results], kinds={"html"})
    def report(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """One HTML file with the verdict, the effects and the checks, for people who do not use Dagster."""
        path = report_path(project, name)
        with factory.warehouse(context, "report", name) as engine:
            path.parent.mkdir(exist_ok=True)
            path.touch()
            mark_published(engine, project, name)
        return dg.MaterializeResult(metadata={"path": dg.MetadataValue.path(path)})

    return report
