"""Brings a project up to date. Dagster is not even imported when there is nothing to do and nothing to tell it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from spillover_assets.config.project import ProjectFile
from spillover_assets.loop.run import Run, begin
from spillover_assets.pipeline.work import Done, Order
from spillover_assets.warehouse.engine import Progress

if TYPE_CHECKING:
    from dagster import DagsterInstance

_TOLD = "dagster_home/told"
"""Holds the loop's state as of the last run that ended well. In any other state, Dagster may be behind."""
_HISTORY = "dagster_home/history"


def run(
    project: ProjectFile,
    order: Order,
    progress: Progress,
    instance: "DagsterInstance | None" = None,
    on_done: Callable[[Done], None] | None = None,
    keep_open: bool = False,
) -> Run:
    """Makes all that is due, and returns what was made.

    If a stage fails, those that do not need it still run, and the error is raised at the end.
    """
    told = project.folder / _TOLD

    def with_warehouse_closed(done: Done) -> None:
        loop.turns.close()
        if on_done:
            on_done(done)

    with begin(project, order, progress) as loop:
        has_history = instance is not None or (project.folder / _HISTORY).exists()
        if not loop.work.due and (not has_history or (told.exists() and told.read_text() == loop.state())):
            return loop.run()
        loop.turns.close()
        progress("Starting Dagster")
        from spillover_assets.assets.launch import launch

        told.unlink(missing_ok=True)
        outcome = launch(loop, instance, with_warehouse_closed if on_done and not keep_open else on_done)
        told.write_text(loop.state())
        return outcome
