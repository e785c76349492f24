"""spillover export"""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import ExperimentName, ProjectFolder
from spillover_assets.cli.output import progress, warn
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.config.project import ProjectFile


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
    on: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="With a ramp, the traffic of this day; default today."),
    ] = None,
    for_spreadsheet: Annotated[
        bool, typer.Option("--for-spreadsheet", help="Put ' before text that a spreadsheet would run as a formula.")
    ] = False,
    project: ProjectFolder = Path(),
) -> None:
    """Write an experiment's assignment, for serving."""
    from spillover_assets.config.load import load_project
    from spillover_assets.pipeline.freshness import current_assignment
    from spillover_assets.stages.assignments.export import export_growthbook, export_table, formula_cells
    from spillover_assets.warehouse.connection import open_warehouse

    settings = load_project(project)
    planned = settings.experiment(experiment)
    kind = kind or (Format.parquet if out.suffix == ".parquet" else Format.csv)
    _refuse_bad_target(settings, out, kind)
    day = max(planned.start, on.date() if on else settings.today())
    with progress(f"Exporting {experiment}") as update, open_warehouse(settings, update, create=False) as engine:
        frozen = current_assignment(engine, settings, experiment)
        if kind == Format.growthbook:
            users = export_growthbook(engine, frozen, out, day)
        else:
            users = export_table(engine, experiment, out, kind, day, for_spreadsheet and kind == Format.csv)
        risky = formula_cells(engine, experiment) if kind == Format.csv and not for_spreadsheet else 0
    print(f"Wrote {users:,} users to {out}.")
    if later := [step.date for step in planned.ramp if step.date > day]:
        print(f"This is the traffic of {day}. For the ramp's next step, export again with --on {later[0]}.")
    if risky:
        warn(f"{risky:,} rows hold text that a spreadsheet would run as a formula. To view it, use --for-spreadsheet.")


def _refuse_bad_target(project: "ProjectFile", out: Path, kind: Format) -> None:
    from spillover_assets.sources.places.folder import list_files

    if out.exists() and out.is_dir() != (kind == Format.growthbook):
        given, needed = ("folder", "file") if out.is_dir() else ("file", "folder")
        raise SpilloverError(f"{out} is a {given}, and --format {kind} writes a {needed}. Choose another --out.")
    tables = [project.users, *(experiment.assignments for experiment in project.experiments.values())]
    names = ["spillover.yaml", "warehouse.duckdb", "results.duckdb", *(table.path for table in tables if table)]
    own = [project.folder / name for name in names]
    own += [path for source in project.sources for path in list_files(project.folder, source)]
    if out.exists() and any(path.exists() and path.samefile(out) for path in own):
        raise SpilloverError(f"{out} is one of the project's own files, and was left as it is. Choose another --out.")
