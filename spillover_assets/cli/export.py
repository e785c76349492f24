"""spillover export"""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from spillover_assets.cli.options import ExperimentName, ProjectFolder, date_option
from spillover_assets.cli.output import warn, working_on


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    growthbook = "growthbook"


def command(
    experiment: ExperimentName,
    out: Annotated[Path, typer.Option(metavar="PATH", help="The file to write; for growthbook, the folder.")],
    kind: Annotated[
        Format | None, typer.Option("--format", help="Left out, parquet or csv by the file's name.")
    ] = None,
    on: Annotated[datetime | None, date_option("With a ramp, the traffic of this day; default today.")] = None,
    for_spreadsheet: Annotated[
        bool, typer.Option("--for-spreadsheet", help="Put ' before text that a spreadsheet would run as a formula.")
    ] = False,
    published: Annotated[
        bool, typer.Option("--published", help="Take the arms from results.duckdb, to recover from a lost warehouse.")
    ] = False,
    project: ProjectFolder = Path(),
) -> None:
    """Write an experiment's assignment, for serving."""
    with working_on(project, f"Exporting {experiment}") as opened:
        export = opened.export(experiment, out, kind, on, for_spreadsheet, published)
    print(f"Wrote {export.users:,} users to {out}.")
    if export.next_step:
        print(
            f"This is the traffic of {export.day}. For the ramp's next step, export again with --on {export.next_step}."
        )
    warn(*export.warnings)
    if risky := export.formula_rows:
        warn(f"{risky:,} rows hold text that a spreadsheet would run as a formula. To view it, use --for-spreadsheet.")
