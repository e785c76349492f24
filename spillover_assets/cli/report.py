"""spillover report"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, progress, warn
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.report.facts import Facts


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it; default reports/EXPERIMENT.html.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write an experiment's report, one HTML file that opens with no network, and print its verdict."""
    from spillover_assets.config.load import load_project
    from spillover_assets.pipeline.survey import surveyed
    from spillover_assets.report.facts import current_facts
    from spillover_assets.report.page import write_report
    from spillover_assets.report.verdict import as_text
    from spillover_assets.warehouse.connection import open_warehouse
    from spillover_assets.warehouse.publish import report_path

    settings = load_project(project)
    settings.experiment(experiment)
    if out and (out.is_dir() or out.suffix.lower() not in (".html", ".htm")):
        raise SpilloverError(f"--out {out}: name a file that ends in .html. Nothing was written.")
    path = out or project / report_path(settings, experiment).relative_to(settings.folder)
    with (
        progress(f"Reporting on {experiment}") as say,
        open_warehouse(settings, say, create=False) as engine,
        surveyed(engine, settings) as (_, problems),
    ):
        facts = current_facts(engine, settings, experiment)
        stale = f'The readouts of "{experiment}" are out of date'
        if facts.behind and facts.day is None:
            raise SpilloverError(f"{stale}. Use spillover run first, or see why with spillover status.")
        write_report(facts, path)
        text, figures = as_text(facts), _figures(facts)
    for problem in problems:
        warn(f"The report rests on the logs as the last run found them. {problem}")
    if facts.waiting:
        warn(f"Further readouts are waiting: {facts.waiting}.")
    if facts.behind:
        warn(f"{stale} after {facts.day}, so the report stops there. Use spillover run.")
    if as_json:
        print_json(figures | {"report": path})
    else:
        print(f"{text}\n\nThe report is in {path}.")


def _figures(facts: "Facts") -> dict[str, Any]:
    from spillover_assets.report.checks import failures
    from spillover_assets.report.verdict import conclusions

    arms = [
        {key: getattr(conclusion, key) for key in ("arm", "decision", "title", "summary", "reservations")}
        for conclusion in conclusions(facts)
    ]
    return {
        "experiment": facts.name,
        "day": facts.day,
        "finished": facts.final,
        "synthetic": facts.synthetic,
        "arms": arms,
        "readouts": [result.row for result in facts.results],
        "failed_checks": {finding.check: finding.description for finding in failures(facts.findings)},
    }
