"""Backs up the warehouse, to a file that is not needed for anything else."""

from pathlib import Path

from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.work import RUN_LOCK
from spillover_assets.sources.places.base import COPIES
from spillover_assets.store.source_files import local_files
from spillover_assets.warehouse.backup import is_warehouse, write_backup
from spillover_assets.warehouse.connection import CACHE, warehouse_path
from spillover_assets.warehouse.damage import log_of, refuse_foreign_files
from spillover_assets.warehouse.engine import Progress
from spillover_assets.warehouse.published import RESULTS


def backup(project: ProjectFile, given: Path, progress: Progress) -> Path:
    warehouse, out = warehouse_path(project), given.expanduser().resolve()
    refuse_foreign_files(warehouse)
    if not warehouse.exists():
        raise SpilloverError(f"There is no {warehouse.name} in {project.folder}, so there is nothing to back up.")
    if objection := _objection(project, out):
        raise SpilloverError(f"{given} {objection}. Nothing was written. Name another file.")
    is_new = not out.exists()
    write_backup(project, out, progress)
    if is_new and any(out.samefile(each) for each in local_files(project, project.sources)):
        out.unlink()
        raise SpilloverError(f"{given} would be read as a source's events. Nothing was written. Name another folder.")
    return out


def _objection(project: ProjectFile, out: Path) -> str | None:
    """Returns why the backup may not go to this path. The only file with content that it replaces is another backup."""
    warehouse = warehouse_path(project)
    databases = warehouse, project.folder / RESULTS
    own = {each.name for each in (*databases, *map(log_of, databases), warehouse.with_suffix(".lock"))}
    if out.is_dir():
        return "is a folder"
    if (out.name in {*own, RUN_LOCK} and (out.parent / FILE_NAME).exists()) or (
        out.exists() and out.samefile(warehouse)
    ):
        return "is one of a project's own files"
    if any(out.is_relative_to((project.folder / name).resolve()) for name in (CACHE, COPIES)):
        return "is in a folder that runs empty"
    if log_of(out).exists():
        return f"has a write-ahead log beside it, {log_of(out).name}, so another program may have it open"
    if out.exists() and not (out.is_file() and (not out.stat().st_size or is_warehouse(out))):
        return "exists, and is not an earlier backup"
    return None
