"""Stops a command whose warehouse lacks arms that were published, and so may have been served.

A draw depends on the logs as they were, so one made again after late rows gives many users the other arm.
"""

import shlex
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError, first_few, printable
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_all, refuse_edits, replace_flags
from spillover_assets.stages.assignments.imported import refuse_other_rows
from spillover_assets.store.erasure import PENDING
from spillover_assets.warehouse.connection import open_warehouse, warehouse_path
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import RESULTS, Lost, lost_assignments

_RESTORE = "Restore a backup of warehouse.duckdb that has these arms, as docs/guides/backup.md describes."


@contextmanager
def keeping_arms(
    project: ProjectFile, opening: AbstractContextManager[Engine], replacing: Collection[str] = ()
) -> Iterator[Engine]:
    """Opens the warehouse for writing with `opening`, unless `refuse_lost_arms` objects. A refusal creates nothing."""
    if not warehouse_path(project).exists() and (project.folder / RESULTS).exists():
        with open_warehouse(project, create=False) as empty:
            refuse_lost_arms(empty, project, replacing)
    with opening as engine:
        refuse_lost_arms(engine, project, replacing)
        yield engine


def refuse_lost_arms(engine: Engine, project: ProjectFile, replacing: Collection[str] = ()) -> None:
    """Raises an error if results.duckdb has arms that the warehouse lacks, and that a run would not bring back."""
    lost = [each for each in lost_assignments(engine, project.folder) if each.experiment not in replacing]
    listed = [each for each in lost if each.experiment in project.experiments]
    if left := [rest for each in listed for rest in _left_after_a_run(engine, project, each)]:
        raise _refusal(engine, project, left)
    if removed := [f'"{printable(each.experiment)}"' for each in lost if each not in listed]:
        raise SpilloverError(
            f"{project.folder / RESULTS} has arms that the warehouse lacks, of {first_few(removed)}, which "
            f"spillover.yaml no longer lists. Nothing was changed. {_RESTORE} Or move {RESULTS} out of the folder, "
            "which keeps those arms and their results, and run again. If an experiment was renamed, first import "
            "its arms under the new name, or they are drawn afresh."
        )


def refuse_other_arms(engine: Engine, project: ProjectFile, name: str) -> None:
    """Raises an error if one experiment's stored arms are not the published ones, for a command that shows them."""
    if engine.read(f"FROM {PENDING} WHERE step = 'delete'"):
        raise SpilloverError("spillover forget was stopped before it had finished. Use spillover run first.")
    if lost_assignments(engine, project.folder, only=name):
        refuse_lost_arms(engine, project)
        raise SpilloverError(f'The warehouse has yet to get back the arms of "{name}". Use spillover run first.')


def _left_after_a_run(engine: Engine, project: ProjectFile, lost: Lost) -> list[Lost]:
    """Tries the experiment's import or further ramp steps, stores nothing, and returns what would still be lost."""
    scope = Scope(project, lost.experiment)
    if not (scope.experiment.assignments or read_all(engine, [scope.name])):
        return [lost]
    try:
        refuse_edits(engine, scope)
        refuse_other_rows(engine, scope)
    except SpilloverError:
        return [lost]
    with engine.transaction(keep=False):
        assignments.write(engine, scope)
        return lost_assignments(engine, project.folder, only=scope.name)


def _refusal(engine: Engine, project: ProjectFile, lost: list[Lost]) -> SpilloverError:
    names = [each.experiment for each in lost]
    stored = read_all(engine, names)
    state = "was restored or made anew" if warehouse_path(project).exists() else "is missing"
    whose = [f'{each.differing:,} of the {each.users:,} users of "{each.experiment}"' for each in lost]
    importing = (
        f"Keep the served arms. Use spillover export {shlex.quote(names[0])} --published --out arms.parquet, give "
        "the experiment assignments: arms.parquet in spillover.yaml, and run again"
    )
    importing += f" with {replace_flags(stored)}, which discards the warehouse's own arms." if stored else "."
    importing += " Give each experiment a file of its own." * (len(lost) > 1)
    importing += "".join(
        f' The file that "{name}" imports now does not give all those users the same arm, cluster and entry.'
        for name in names
        if project.experiments[name].assignments and name not in stored
    )
    lines = [
        f"{warehouse_path(project)} {state}, and {RESULTS} has arms that it lacks, for {first_few(whose)}. "
        "A run could give them other arms than they were served. Nothing was changed. Do one of these:",
        f"- {_RESTORE}",
        f"- {importing}",
        f"- If nobody was served, draw afresh with spillover run {replace_flags(names)}.",
    ]
    if stored:
        lines.append(f"- If the warehouse's own arms are the ones that were served, move {RESULTS} out of the folder.")
    return SpilloverError(*lines)
