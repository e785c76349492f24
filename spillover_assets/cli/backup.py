"""spillover backup"""

from pathlib import Path
from typing import Annotated

import typer

from spillover_assets.cli.options import ProjectFolder
from spillover_assets.cli.output import working_on


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write. An earlier backup is replaced.")],
    project: ProjectFolder = Path(),
) -> None:
    """Write a consistent copy of the warehouse, also while a run is going."""
    with working_on(project, "Backing up the warehouse") as opened:
        written = opened.backup(file)
    print(f"Wrote {file} ({written.stat().st_size / 1e6:,.1f} MB). To restore it, see docs/guides/backup.md.")
