"""spillover report"""

from pathlib import Path
from typing import Annotated

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, warn, working_on


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it; default reports/EXPERIMENT.html.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write an experiment's report, one HTML file that opens with no network, and print its verdict."""
    with working_on(project, f"Reporting on {experiment}") as opened:
        report = opened.report(experiment, out)
    path = out or project / report.path.relative_to(opened.folder)
    warn(*report.warnings)
    if as_json:
        figures = {key: value for key, value in vars(report).items() if key not in ("path", "text", "warnings")}
        keys = "arm", "decision", "title", "summary", "reservations"
        print_json(
            figures | {"arms": [{key: getattr(arm, key) for key in keys} for arm in report.arms], "report": path}
        )
    else:
        print(f"{report.text}\n\nThe report is in {path}.")
