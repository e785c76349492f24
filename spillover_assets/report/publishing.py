"""Gives readers what is stored: the record of decisions, results.duckdb and reports/index.html."""

from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.files import file_digest, replacing
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.report.overview import INDEX, overview, report_file
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.check_table import record_checks
from spillover_assets.stages.decision.record import record_decisions
from spillover_assets.stages.decision.standing import FinalFacts, read_standing
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.publish import publish_results


def publish_tables(engine: Engine, project: ProjectFile) -> None:
    record_decisions(engine, project)
    record_checks(engine, project)
    publish_results(engine, project)


def publish(engine: Engine, project: ProjectFile) -> None:
    publish_tables(engine, project)
    _redo_reports_of_removed(engine, project)
    write_index(engine, project)


def _redo_reports_of_removed(engine: Engine, project: ProjectFile) -> None:
    """Makes the reports of experiments that have left the project file agree with a restored warehouse.

    No stage keeps such a report current. It is made again from the last recorded result, or deleted if there is none.
    """
    where = "stage = 'report' AND experiment = $name"
    for name in sorted(read_all(engine).keys() - project.experiments.keys()):
        path = report_file(project, name)
        written = [row["file_digest"] for row in engine.read(f"FROM bookkeeping.partitions WHERE {where}", name=name)]
        if not path.is_file() or written in ([None], [file_digest(path)]):
            continue
        from spillover_assets.report.page import write_report

        if standing := read_standing(engine, name):
            write_report(FinalFacts(Freshness(engine, project, STAGES), name, standing.day, standing=standing), path)
            sql = f"UPDATE bookkeeping.partitions SET file_digest = $digest WHERE {where}"
            engine.execute(sql, name=name, digest=file_digest(path))
        else:
            path.unlink()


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
