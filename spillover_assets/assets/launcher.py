"""Runs steps in this process, through Dagster, so that they show in the UI."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import dagster as dg

from spillover_assets.assets.factory import REPLACE_TAG, RUNNER_TAG, asset_key
from spillover_assets.assets.graph import project_assets
from spillover_assets.assets.home import dagster_home
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.steps import Step
from spillover_assets.warehouse.engine import Progress

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


@dataclass(frozen=True)
class Launcher:
    project: ProjectFile
    instance: dg.DagsterInstance
    assets: list[dg.AssetsDefinition]

    def run(self, step: Step, replace_assignment: bool) -> list[str]:
        """What the checks that failed have to say."""
        tags = {RUNNER_TAG: "true"} | ({REPLACE_TAG: step.experiment} if replace_assignment else {})
        if len(step.days) > 1:
            tags["dagster/asset_partition_range_start"] = step.days[0].isoformat()
            tags["dagster/asset_partition_range_end"] = step.days[-1].isoformat()
        try:
            result = dg.materialize(
                self.assets,
                selection=[asset_key(self.project, stage, step.experiment) for stage in step.stages],
                instance=self.instance,
                partition_key=step.days[0].isoformat() if len(step.days) == 1 else None,
                tags=tags,
                run_config=_QUIET,
            )
        except dg.Failure as failure:
            raise SpilloverError(failure.description) from None
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        # By check, so that a long range of snapshots gives one warning and not hundreds.
        failed = {check.asset_check_key: check for check in result.get_asset_check_evaluations() if not check.passed}
        return [str(check.description) for check in failed.values()]


@contextmanager
def launching(project: ProjectFile, instance: dg.DagsterInstance | None, progress: Progress) -> Iterator[Launcher]:
    """Only while holding the runner's lock: any run of the runner's that is still open is then dead."""
    home = instance or dg.DagsterInstance.from_config(str(dagster_home(project)))
    try:
        unfinished = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED]
        for run in home.get_runs(dg.RunsFilter(tags={RUNNER_TAG: "true"}, statuses=unfinished)):
            home.report_run_failed(run, "Its process ended before it did. The next run took up its work.")
        yield Launcher(project, home, project_assets(project, progress))
    finally:
        if instance is None:
            home.dispose()
