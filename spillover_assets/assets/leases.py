"""Finds runs whose process died. Dagster would leave them started for good, each holding a place in its queue.

A run holds a lock on a file with its id, and deletes the file when it ends. The system frees the lock if it dies.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

_DIED = "Its process ended before it did. Nothing is half-written, and the next run takes up its work."


def _folder(project_folder: Path) -> Path:
    return project_folder / "dagster_home" / "leases"


@contextmanager
def lease(folder: Path, run_id: str) -> Iterator[None]:
    path = _folder(folder) / run_id
    with FileLock(path.with_suffix(".lock")):
        path.touch()  # only once it is locked, or the run could be taken for dead
        yield
        path.unlink(missing_ok=True)
    path.with_suffix(".lock").unlink(missing_ok=True)


def lease_resource(folder: Path) -> dg.ResourceDefinition:
    """Returns a resource that holds the lease of a run whose steps are all in one process."""

    @dg.resource
    def run_lease(context: dg.InitResourceContext) -> Iterator[None]:
        with lease(folder, str(context.run and context.run.run_id)):
            yield

    return run_lease


def _dead_runs(folder: Path) -> list[str]:
    dead = []
    for path in (path for path in _folder(folder).glob("*") if not path.suffix):
        with suppress(Timeout), FileLock(path.with_suffix(".lock"), timeout=0):
            dead += [path.name] * path.exists()
    return dead


def fail_dead_runs(instance: dg.DagsterInstance, folder: Path) -> None:
    """Marks as failed each run whose lease is no longer locked. Another instance's runs are left for that instance."""
    for run in filter(None, map(instance.get_run_by_id, _dead_runs(folder))):
        if not run.is_finished:
            instance.report_run_failed(run, _DIED)
        for suffix in "", ".lock":
            (_folder(folder) / f"{run.run_id}{suffix}").unlink(missing_ok=True)
