"""What each asset's checks say now, and which of that Dagster has yet to hear."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import groupby

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData as Target,
)
from dagster._core.event_api import PartitionKeyFilter
from dagster._core.storage.asset_check_execution_record import AssetCheckExecutionRecord
from dagster._record import replace

from spillover_assets.assets.history import partition_key
from spillover_assets.assets.site import Site
from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.checks import Check, Consequence, Finding
from spillover_assets.pipeline.findings import standing_findings
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.quoting import without_cells
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.status import refusal_of, states
from spillover_assets.pipeline.work import refuse_to_start
from spillover_assets.report.stage import ALL_STAGES

UP_TO_DATE = "up_to_date"
"""The check on every asset that fails while it has work to do. Dagster alone cannot see that a file has changed."""
NOTHING_TO_DO = "All that the data allows has been made from the current files and settings."
_NOTHING_TO_CHECK = "There is nothing to check yet."

Assets = Iterable[tuple[Stage, str]]
"""Stages, each with the name of its experiment if it has one."""
Evaluations = list[dg.AssetCheckEvaluation]


def evaluations(site: Site, freshness: Freshness, assets: Assets = ()) -> Evaluations:
    """Evaluates the own checks of some assets, or else of all, as `status` does. Final results keep their last."""
    project, found, unquote = freshness.project, [], without_cells(freshness.project)
    for stage, name in assets or stages_of(ALL_STAGES, project):
        if name in freshness.retention.final or not stage.checks:
            continue
        key, idle = site.key(project, stage.name, name), [_idle(check) for check in stage.checks]
        for each in freshness.partitions(stage.name, name) if stage.per is Per.SNAPSHOT else [Partition(stage.name)]:
            for finding in standing_findings(freshness, stage, name, *[each.day] * 2 if each.day else ()) or idle:
                is_grave = finding.consequence is Consequence.INVALID or finding.check in project.checks.block_on
                found.append(_evaluation(key, finding, is_grave, partition_key(each), unquote))
    return found


def up_to_date(
    site: Site, freshness: Freshness, assets: Assets = (), problems: Sequence[str] = (), unread: Sequence[str] = ()
) -> Evaluations:
    """Evaluates that check for some assets, or else for all.

    `problems` would stop a run, and are shown on the logs' asset. `unread` tells of files that were not surveyed, and
    is shown on every asset that they could make stale.
    """
    due, found = set(freshness.due()), []
    for stage, name in assets or stages_of(ALL_STAGES, freshness.project):
        known = list(states(freshness, due, stage, name))
        to_do = [str(state) for state in known if state.state not in ("done", "final", "gone", "waiting")]
        is_settled = name in freshness.retention.final or (
            stage.frozen and Partition(stage.name, name) in freshness.stored
        )
        to_do += [] if is_settled else unread
        if to_do:
            to_do.append(f"Launch the job {site.name('catch_up')}.")
        to_do += [*problems, *refusal_of(refuse_to_start, freshness)] if stage.reads_logs else []
        waiting = [str(state) for state in known if state.state == "waiting"][:1]
        is_begun = any(state.state != "waiting" for state in known)
        said = to_do or [*waiting, *[NOTHING_TO_DO] * (is_begun or not waiting)]
        finding = Finding(not to_do, " ".join(said), check=UP_TO_DATE)
        found.append(_evaluation(site.key(freshness.project, stage.name, name), finding))
    return found


def unloadable(site: Site, defined: ProjectFile, error: Exception) -> Evaluations:
    """Fails `up_to_date` on every defined asset, since the project file or the warehouse cannot be read."""
    finding = Finding(False, str(error), check=UP_TO_DATE)
    keys = [site.key(defined, stage.name, name) for stage, name in stages_of(ALL_STAGES, defined)]
    return [_evaluation(key, finding, is_grave=True) for key in keys]


def news(instance: dg.DagsterInstance, found: Evaluations, run_id: str = "") -> Iterator[dg.AssetCheckEvaluation]:
    """Yields the evaluations that differ from what Dagster shows, each aimed at its asset's latest materialization.

    Dagster hides an evaluation of an earlier materialization. Of a check's partitions it shows the one that was told
    last, so once a snapshot's is told, those of the later snapshots are told too.
    """
    target_of, told = cache(partial(_target, instance)), set()
    for partition, group in groupby(sorted(found, key=lambda each: each.partition or ""), lambda each: each.partition):
        now = {each.asset_check_key: each for each in group}
        shown = instance.event_log_storage.get_latest_asset_check_execution_by_key(
            list(now), PartitionKeyFilter(key=partition)
        )
        for key, each in now.items():
            aimed = replace(each, target_materialization_data=target_of(each.asset_key, partition))
            if _is_news(instance, aimed, shown.get(key), run_id, key in told):
                told.add(key)
                yield aimed


def _is_news(
    instance: dg.DagsterInstance,
    now: dg.AssetCheckEvaluation,
    record: AssetCheckExecutionRecord | None,
    run_id: str,
    again: bool,
) -> bool:
    shown = record and record.evaluation
    if now.description == _NOTHING_TO_CHECK:  # it is left unevaluated, but an earlier finding must not stand
        return isinstance(shown, dg.AssetCheckEvaluation) and shown.description != now.description
    if isinstance(shown, dg.AssetCheckEvaluation):
        fields = "passed", "description", "severity", "target_materialization_data"
        return again or any(getattr(shown, field) != getattr(now, field) for field in fields)
    # Another run has planned the check. Its result will keep the plan's place in the history, so ours would hide it.
    planner = instance.get_run_by_id(record.run_id) if record and record.run_id != run_id else None
    return not planner or planner.is_finished


def _target(instance: dg.DagsterInstance, key: dg.AssetKey, partition: str | None) -> Target | None:
    wanted = dg.AssetRecordsFilter(key, asset_partitions=[partition] if partition else None)
    for record in instance.fetch_materializations(wanted, limit=1).records:
        return Target(storage_id=record.storage_id, run_id=record.run_id, timestamp=record.timestamp)
    return None


def _idle(check: Check) -> Finding:
    return Finding(True, _NOTHING_TO_CHECK, check=check.name)


def _evaluation(
    key: dg.AssetKey,
    finding: Finding,
    is_grave: bool = False,
    partition: str | None = None,
    unquote: Callable[[str], str] = str,
) -> dg.AssetCheckEvaluation:
    return dg.AssetCheckEvaluation(
        key,
        finding.check,
        finding.passed,
        {name: value for name, value in finding.figures.items() if value is not None},
        severity=dg.AssetCheckSeverity.ERROR if is_grave else dg.AssetCheckSeverity.WARN,
        description=unquote(finding.description),
        partition=partition,
    )
