"""The asset that keeps an experiment's report current."""

import textwrap

import dagster as dg

from spillover_assets.assets.factory import AssetFactory, asset_key
from spillover_assets.report.facts import current_facts
from spillover_assets.report.verdict import as_text
from spillover_assets.warehouse.publish import mark_published, report_path


def report_asset(factory: AssetFactory, name: str, results: dg.AssetsDefinition) -> dg.AssetsDefinition:
    project = factory.project

    @dg.asset(key=asset_key(project, "report", name), group_name=project.slug(name), deps=[results], kinds={"html"})
    def report(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """One HTML file with the verdict, the effects and the checks, for people who do not use Dagster."""
        from spillover_assets.report.page import write_report

        path = report_path(project, name)
        with factory.warehouse(context, "report", name) as engine:
            facts = current_facts(engine, project, name)
            write_report(facts, path)
            mark_published(engine, project, name)
            verdict = dg.MetadataValue.md(textwrap.indent(as_text(facts), "    "))  # as code, so names stay text
        return dg.MaterializeResult(metadata={"path": dg.MetadataValue.path(path), "verdict": verdict})

    return report
