"""Brings a project up to date. Dagster is not even imported when there is nothing to do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.work import RUN_LOCK, Done, Order, prepare
from spillover_assets.report.decisions import corrections, record_decisions
from spillover_assets.report.publishing import publish
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.warehouse.connection import faults_explained, open_warehouse, queued
from spillover_assets.warehouse.engine import Engine, Progress, Row

if TYPE_CHECKING:
    from dagster import DagsterInstance

_UNFINISHED = ".run.unfinished"
"""Left by a run that did not end well. It may have stored its last partition, and been stopped before Dagster heard."""


@dataclass(frozen=True)
class Run:
    done: list[Done]
    """Each stage that had work to do, in order."""
    notices: list[str]
    """What no stage had the chance to say, such as why an experiment is waiting."""

    @property
    def warnings(self) -> list[str]:
        """What the checks that failed have to say."""
        return [warning for done in self.done for warning in done.warnings]


def run(
    project: ProjectFile,
    order: Order,
    progress: Progress,
    instance: "DagsterInstance | None" = None,
    on_done: Callable[[Done], None] = lambda _: None,
) -> Run:
    """If a stage fails, those that do not need it still run, and the error is raised at the end."""
    done: list[Done] = []
    unfinished = project.folder / _UNFINISHED

    def finished(stage: Done) -> None:
        done.append(stage)
        on_done(stage)

    with faults_explained(project.folder), queued(project.folder / RUN_LOCK, progress):
        with open_warehouse(project, progress) as engine:
            record_decisions(engine, project)
            known = corrections(engine)
            work = prepare(engine, project, ALL_STAGES, order)
            if not work.due and not unfinished.exists():
                publish(engine, project)
                return Run(done, work.notices + _corrected(engine, known))
        progress("Starting Dagster")
        from spillover_assets.assets.catch_up import Caller
        from spillover_assets.assets.launch import launch

        unfinished.touch()
        launch(Caller(project, order, work, progress, finished), instance)
        unfinished.unlink()
        with open_warehouse(project, progress) as engine:
            return Run(done, work.notices + _corrected(engine, known))


def _corrected(engine: Engine, known: list[Row]) -> list[str]:
    return [
        f"The finished result of {row['experiment']} changed. The decision on {row['arm']} is {row['decision']}. "
        + row["reason"]
        for row in corrections(engine)
        if row not in known
    ]
