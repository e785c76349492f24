"""Runs the job `catch_up` in this process, as `spillover run` does, so that it shows in the UI like any other run."""

import warnings
from contextlib import nullcontext
from uuid import uuid4

import dagster as dg

from spillover_assets.assets.catch_up import Caller, catch_up_job, tags_of
from spillover_assets.assets.home import dagster_home
from spillover_assets.assets.leases import lease
from spillover_assets.assets.site import Site
from spillover_assets.errors import SpilloverError
from spillover_assets.interrupts import interrupted_safely, is_interrupt
from spillover_assets.pipeline.materialise import InputsBehind

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def launch(caller: Caller, instance: dg.DagsterInstance | None) -> None:
    """Raises what the steps raised, once those that could go on have finished."""
    project, run_id = caller.project, str(uuid4())
    with (
        interrupted_safely(),
        nullcontext(instance) if instance else dg.DagsterInstance.from_config(str(dagster_home(project))) as instance,
        lease(project.folder, run_id),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "coroutine .*shutdown_asyncgens")  # Dagster's, inside a notebook's event loop
        _fail_runs_of_format_1(instance)
        result = catch_up_job(Site(project.folder), caller).execute_in_process(
            _QUIET, instance, raise_on_error=False, run_id=run_id, tags=tags_of(caller.order)
        )
    if result.success:
        return
    for error in caller.errors:
        if is_interrupt(error):
            raise KeyboardInterrupt
        if not isinstance(error, SpilloverError):
            raise error
    if not caller.errors:
        raise KeyboardInterrupt  # between two steps
    causes = [error for error in caller.errors if not isinstance(error, InputsBehind)] or caller.errors
    raise SpilloverError("\n".join(dict.fromkeys(map(str, causes))))


def _fail_runs_of_format_1(instance: dg.DagsterInstance) -> None:
    """Those runs held no lease, but they did hold the turn that this one now has."""
    for run in instance.get_runs(
        dg.RunsFilter(tags={"spillover/runner": "true"}, statuses=[dg.DagsterRunStatus.STARTED])
    ):
        instance.report_run_failed(run, "Its process ended before it did.")
