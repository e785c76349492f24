"""Brings a project up to date. Dagster is not even imported when there is nothing to do."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from spillover_assets.config.project import ProjectFile
from spillover_assets.loop.run import Run, begin
from spillover_assets.pipeline.work import Done, Order
from spillover_assets.warehouse.engine import Progress

if TYPE_CHECKING:
    from dagster import DagsterInstance

_UNFINISHED = ".run.unfinished"
"""Left by a run that did not end well. It may have stored its last partition, and been stopped before Dagster heard."""


def run(
    project: ProjectFile,
    order: Order,
    progress: Progress,
    instance: "DagsterInstance | None" = None,
    on_done: Callable[[Done], None] | None = None,
) -> Run:
    """If a stage fails, those that do not need it still run, and the error is raised at the end."""
    unfinished = project.folder / _UNFINISHED
    with begin(project, order, progress) as loop:
        if not loop.work.due and not unfinished.exists():
            return loop.run()
        loop.turns.close()
        progress("Starting Dagster")
        from spillover_assets.assets.launch import launch

        unfinished.touch()
        outcome = launch(loop, instance, on_done)
        unfinished.unlink()
        return outcome
