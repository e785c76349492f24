"""What every step of a run does around its work: it begins the loop, reports progress and explains a failure."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import dagster as dg

from spillover_assets.assets import checks
from spillover_assets.assets.quick_storage import connections_kept
from spillover_assets.assets.site import Site
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.interrupts import interrupted_safely
from spillover_assets.loop.run import Loop, begin
from spillover_assets.pipeline.checks import Blocked
from spillover_assets.pipeline.work import Order
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.engine import Progress

_SECONDS_BETWEEN_LOGS = 2.0


def logged(context: dg.OpExecutionContext) -> Progress:
    """Returns a function that writes progress to the run's log, at most every two seconds.

    It also stops a run that was terminated, for when Dagster cannot signal the run's process.
    """
    last = -_SECONDS_BETWEEN_LOGS

    def log(text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOGS:
            last = time.monotonic()
            context.log.info(text)
            run = context.instance.get_run_by_id(context.run.run_id)
            if run and run.status in (dg.DagsterRunStatus.CANCELING, dg.DagsterRunStatus.CANCELED):
                raise dg.DagsterExecutionInterruptedError

    return log


def log_news(context: dg.OpExecutionContext, found: checks.Evaluations) -> None:
    """Logs those of the evaluations that Dagster does not show already."""
    for evaluation in checks.news(context.instance, found, context.run.run_id):
        context.log_event(evaluation)  # type: ignore[arg-type]


@contextmanager
def working(context: dg.OpExecutionContext) -> Iterator[None]:
    """Surrounds a step's work. An error that the user can fix fails the step with its message, and is not retried."""
    try:
        # Dagster gives each step a signal handler of its own, so the one of `spillover run` does not reach here.
        with interrupted_safely(), connections_kept(context.instance):
            yield
    except SpilloverError as error:
        findings = error.findings if isinstance(error, Blocked) else []
        figures = {key: value for finding in findings for key, value in finding.figures.items()}
        raise dg.Failure(str(error), metadata=figures, allow_retries=False) from None


@contextmanager
def begun(context: dg.OpExecutionContext, site: Site, defined: ProjectFile, order: Order) -> Iterator[Loop]:
    """Begins the loop with the project file as it is now. `defined` is that file as the definitions were built from."""
    try:
        project = load_project(site.folder)
    except SpilloverError as error:
        log_news(context, checks.unloadable(site, defined, error))
        raise
    with begin(project, order, logged(context)) as loop:
        yield loop
