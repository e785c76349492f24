"""Writes an experiment's assignment for serving."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.assignments.export import export_growthbook, export_table, formula_cells, sdk_warnings
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.assignments.served import refuse_other_arms
from spillover_assets.stages.chain import STAGES
from spillover_assets.store.source_files import local_files
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine, Progress, silent
from spillover_assets.warehouse.published import RESULTS, open_results

FORMATS = ("csv", "parquet", "growthbook")


@dataclass(frozen=True)
class Export:
    path: Path
    users: int
    day: date
    """The day whose traffic was exported."""
    next_step: date | None
    """The day on which the ramp next adds users."""
    formula_rows: int
    """How many rows of a CSV file hold text that a spreadsheet would run as a formula."""
    warnings: list[str] = field(default_factory=list)
    """The seeds and ids on which GrowthBook's SDKs would disagree."""


def export(
    project: ProjectFile,
    name: str,
    out: Path,
    kind: str | None,
    on: date | None,
    for_spreadsheet: bool,
    progress: Progress,
    published: bool,
) -> Export:
    kind = kind or ("parquet" if out.suffix == ".parquet" else "csv")
    _refuse_bad_target(project, out, kind)
    if published and (kind == "growthbook" or on or for_spreadsheet):
        raise SpilloverError(
            "--published writes all arms as they are, as csv or parquet. Leave out --on, --for-spreadsheet and "
            "--format growthbook."
        )
    if published:
        return _export_published(project, name, out, kind)
    experiment = project.experiment(name)
    day = max(experiment.start, on or project.today())
    with open_warehouse(project, progress, create=False) as engine:
        refuse_other_arms(engine, project, name)
        _refuse_unless_current(Freshness(engine, project, STAGES), name)
        if kind == "growthbook":
            frozen = read_frozen(engine, name)
            users, warnings = export_growthbook(engine, project, frozen, out, day), sdk_warnings(engine, frozen)
        else:
            users, warnings = export_table(engine, name, out, kind, day, for_spreadsheet and kind == "csv"), []
        risky = formula_cells(engine, name) if kind == "csv" and not for_spreadsheet else 0
    next_step = next((step.date for step in experiment.ramp if step.date > day), None)
    return Export(out, users, day, next_step, risky, warnings)


def _export_published(project: ProjectFile, name: str, out: Path, kind: str) -> Export:
    """Writes the arms that results.duckdb has, with every step of a ramp, so that they can be imported again."""
    with open_results(project.folder) as connection:
        results = Engine(connection, silent)
        last = dict(results.execute("SELECT experiment, max(entry) FROM assignments GROUP BY 1").fetchall())
        if name not in last:
            raise SpilloverError(f'{RESULTS} has no arms of "{name}".{suggestion(name, last)}')
        return Export(out, export_table(results, name, out, kind, None, False), last[name], None, 0)


def _refuse_unless_current(freshness: Freshness, name: str) -> None:
    partition = Partition("assignments", name)
    freshness.refuse_edits([name])
    if freshness.is_current(partition):
        return
    if partition in freshness.stored:
        raise SpilloverError(f'"{name}" has changed in spillover.yaml since the last run. Use spillover run first.')
    if partition in freshness.waiting and freshness.stored:
        earlier = " To assign now, set its snapshot to the date of one that exists."
        raise SpilloverError(f'"{name}" has no assignment yet: {freshness.waiting[partition]}.{earlier}')
    raise SpilloverError(f'"{name}" has no assignment yet. Use spillover run first.')


def _refuse_bad_target(project: ProjectFile, out: Path, kind: str) -> None:
    if kind not in FORMATS:
        raise SpilloverError(f'"{kind}" is not a format. Give one of {", ".join(FORMATS)}.')
    if out.exists() and out.is_dir() != (kind == "growthbook"):
        given, needed = ("folder", "file") if out.is_dir() else ("file", "folder")
        raise SpilloverError(f"{out} is a {given}, and --format {kind} writes a {needed}. Choose another --out.")
    names = ["spillover.yaml", "warehouse.duckdb", "results.duckdb", *(table.path for table in project.table_files)]
    own = [*(project.folder / name for name in names), *local_files(project, [*project.sources, *project.table_files])]
    own += [project.folder / source.database for source in project.sources if source.database]
    if out.exists() and any(path.exists() and path.samefile(out) for path in own):
        raise SpilloverError(f"{out} is one of the project's own files, and was left as it is. Choose another --out.")
