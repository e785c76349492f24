"""Runs the job `catch_up` in this process, as `spillover run` does, so that it shows in the UI like any other run."""

import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from uuid import uuid4

import dagster as dg

from spillover_assets.assets.catch_up import catch_up_job, tags_of
from spillover_assets.assets.home import dagster_home
from spillover_assets.assets.leases import lease
from spillover_assets.assets.listener import Herald
from spillover_assets.assets.site import Site
from spillover_assets.helpers.interrupts import interrupted_safely, is_interrupt
from spillover_assets.loop.run import Loop, Run
from spillover_assets.pipeline.work import Done

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def launch(loop: Loop, instance: dg.DagsterInstance | None, on_done: Callable[[Done], None] | None) -> Run:
    """Runs the loop as the job's step, and returns or raises what the loop did."""
    project, run_id, site = loop.project, str(uuid4()), Site(loop.project.folder)
    outcome: Future[Run] = Future()

    def work(context: dg.OpExecutionContext) -> None:
        try:
            outcome.set_result(loop.run(Herald(context, site, publishes=False), on_done))
        except BaseException as error:
            outcome.set_exception(KeyboardInterrupt() if is_interrupt(error) else error)
            raise

    with (
        interrupted_safely(),
        nullcontext(instance) if instance else dg.DagsterInstance.from_config(str(dagster_home(project))) as instance,
        lease(project.folder, run_id),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "coroutine .*shutdown_asyncgens")  # Dagster's, inside a notebook's event loop
        result = catch_up_job(site, project, work).execute_in_process(
            _QUIET, instance, raise_on_error=False, run_id=run_id, tags=tags_of(loop.order)
        )
    if not result.success and not (outcome.done() and outcome.exception()):
        raise KeyboardInterrupt  # before or after the step
    return outcome.result()
