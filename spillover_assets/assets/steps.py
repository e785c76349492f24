"""What every step of a run does around its work: it opens the warehouse, reports progress and explains a failure."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import dagster as dg

from spillover_assets.assets.site import Site
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.interrupts import interrupted_safely
from spillover_assets.pipeline.checks import Blocked
from spillover_assets.pipeline.files.source_files import source_files
from spillover_assets.pipeline.files.survey import survey
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.stage import Stage
from spillover_assets.report.publishing import publish_tables, write_index
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.stages.assignments.served import keeping_arms
from spillover_assets.warehouse.connection import engine_on
from spillover_assets.warehouse.engine import Engine, Progress, silent
from spillover_assets.warehouse.publish import is_published

REPLACE_TAG = "spillover/replace_assignment"
"""On a run of an experiment's `assignments` asset, with the experiment's name, it discards the assignment."""

_SECONDS_BETWEEN_LOGS = 2.0

Context = dg.OpExecutionContext | dg.AssetExecutionContext


def logged(context: Context, also: Progress = silent) -> Progress:
    """Progress for the run's log. It stops a run that was terminated where Dagster cannot signal its process."""
    last = -_SECONDS_BETWEEN_LOGS

    def log(text: str) -> None:
        nonlocal last
        also(text)
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOGS:
            last = time.monotonic()
            context.log.info(text)
            run = context.instance.get_run_by_id(context.run.run_id)
            if run and run.status in (dg.DagsterRunStatus.CANCELING, dg.DagsterRunStatus.CANCELED):
                raise dg.DagsterExecutionInterruptedError

    return log


@contextmanager
def explained() -> Iterator[None]:
    """An error that the user can fix fails the step with its message, and is not retried."""
    try:
        with interrupted_safely():  # once more, as Dagster gives each step a signal handler of its own
            yield
    except SpilloverError as error:
        findings = error.findings if isinstance(error, Blocked) else []
        figures = {key: value for finding in findings for key, value in finding.figures.items()}
        raise dg.Failure(str(error), metadata=figures, allow_retries=False) from None


@contextmanager
def opened(context: Context, site: Site, project: ProjectFile, also: Progress = silent) -> Iterator[Engine]:
    progress, warehouse = logged(context, also), getattr(context.resources, site.warehouse_key)
    if warehouse.connection_config or warehouse.database != site.warehouse().database:
        raise SpilloverError(
            f"This project uses {site.warehouse().database}. Remove {site.warehouse_key} from the run's config."
        )

    @contextmanager
    def opening() -> Iterator[Engine]:
        with warehouse.get_connection(progress) as connection, engine_on(connection, project, progress) as engine:
            yield engine

    with keeping_arms(project, opening(), [context.run.tags.get(REPLACE_TAG, "")]) as engine:
        yield engine


def freshness_for(
    engine: Engine, project: ProjectFile, stage: Stage, replacing: Collection[str], ask: bool = True
) -> Freshness:
    """The state that a stage starts from. One that reads the logs surveys them first, since a file may have changed.

    Without `ask`, the servers' answers to the run's own survey stand.
    """
    if stage.reads_logs:
        with engine.transaction():
            survey(engine, project, source_files(project, ask, engine.progress))
    return Freshness(engine, project, ALL_STAGES, replacing if stage.frozen else ())


def publish_after(freshness: Freshness, stage: Stage) -> None:
    """Publishes what the stage has stored, if readers see any of it."""
    if stage.file or any(map(is_published, stage.all_tables)):
        publish_tables(freshness.engine, freshness.project)
    if stage.file:
        write_index(freshness.engine, freshness.project)
