"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

ProjectFolder = Annotated[
    Path,
    typer.Option("--project", "-p", envvar="SPILLOVER_PROJECT", metavar="DIR", help="The folder with spillover.yaml."),
]
ExperimentName = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="An experiment of the project file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


def date_option(text: str) -> Any:
    return typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help=text)
