"""Gives readers what is stored: the record of decisions, results.duckdb and reports/index.html."""

from spillover_assets.config.project import ProjectFile
from spillover_assets.files import replacing
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report.decisions import record_decisions
from spillover_assets.report.overview import INDEX, overview
from spillover_assets.stages.chain import STAGES
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.publish import publish_results


def publish_tables(engine: Engine, project: ProjectFile) -> None:
    record_decisions(engine, project)
    publish_results(engine, project)


def publish(engine: Engine, project: ProjectFile) -> None:
    publish_tables(engine, project)
    write_index(engine, project)


def write_index(engine: Engine, project: ProjectFile) -> None:
    """Writes the list of experiments beside their reports, once there is one. An unchanged page is left untouched."""
    path = project.folder / "reports" / f"{INDEX}.html"
    if not path.parent.is_dir():
        return
    from spillover_assets.report.page.environment import template

    experiments = overview(Freshness(engine, project, STAGES))
    page = template("index.html").render(experiments=experiments, synthetic=project.synthetic)
    if not path.is_file() or path.read_bytes() != page.encode():
        with replacing(path) as draft:
            draft.write_bytes(page.encode())
