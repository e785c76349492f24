"""A warehouse stage as a Dagster asset."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import dagster as dg

from spillover_assets.assets.home import note_failure
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.materialise import SNAPSHOT_STAGES, Written, materialise, stage_module
from spillover_assets.pipeline.scope import Blocked, Finding, Scope
from spillover_assets.report.facts import Facts
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine, Progress
from spillover_assets.warehouse.migrations import documented_columns
from spillover_assets.warehouse.publish import publish_results

RUNNER_TAG = "spillover/runner"
"""On the runs that `catch_up` starts."""
REPLACE_TAG = "spillover/replace_assignment"
"""On a run that may discard the assignment of the experiment that it names."""

_UNPUBLISHED_STAGES = ("interactions", "users", "graph_edges", "clusters")
_PLOTTED_STAGES = ("assignments", "containment", "readouts")
_SECONDS_BETWEEN_LOGS = 2.0

Metadata = dict[str, Any]


def asset_key(project: ProjectFile, stage: str, name: str = "") -> dg.AssetKey:
    return dg.AssetKey([project.slug(name), stage] if name else stage)


@dataclass(frozen=True)
class AssetFactory:
    project: ProjectFile
    progress: Progress | None = None
    """Where progress goes instead of the run's log."""

    def stage(
        self,
        stage: str,
        description: str,
        group: str,
        deps: Sequence[dg.AssetDep] = (),
        partitions: dg.PartitionsDefinition | None = None,
        name: str = "",
    ) -> dg.AssetsDefinition:
        project, key = self.project, asset_key(self.project, stage, name)
        statements: dict[str, str] = getattr(stage_module(stage), "CHECKS", {})
        one_at_a_time = stage in SNAPSHOT_STAGES
        checks = [
            dg.AssetCheckSpec(check, asset=key, description=text, partitions_def=partitions if one_at_a_time else None)
            for check, text in statements.items()
        ]
        policy = dg.BackfillPolicy.multi_run(1) if one_at_a_time else dg.BackfillPolicy.single_run()

        @dg.asset(
            key=key,
            description=description,
            group_name=group,
            deps=deps,
            partitions_def=partitions,
            backfill_policy=policy if partitions else None,
            check_specs=checks,
            kinds={project.engine},
            metadata=_table_metadata(stage_module(stage).TABLES[0]),
        )
        def compute(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult | dg.AssetCheckResult]:
            days = tuple(map(date.fromisoformat, context.partition_keys)) if partitions else ()
            replace = stage == "assignments" and context.run.tags.get(REPLACE_TAG) == name
            with self.warehouse(context, stage, name) as engine:
                written = materialise(engine, stage, Scope(project, name, days), replace)
                if stage not in _UNPUBLISHED_STAGES and RUNNER_TAG not in context.run.tags:
                    publish_results(engine, project)
                plots = _plots(engine, project, stage, name, written)
            _describe(context, written, plots)
            if one_at_a_time and not context.has_partition_key:
                for day, findings in written.findings.items():
                    for result in _check_results(project, statements, findings):
                        context.log_event(_for_partition(result, key, str(day)))
            findings = [finding for found in written.findings.values() for finding in found]
            yield dg.MaterializeResult(check_results=_check_results(project, statements, findings))

        return compute

    @contextmanager
    def warehouse(self, context: dg.AssetExecutionContext, stage: str, name: str) -> Iterator[Engine]:
        """An error that the user can fix fails the step with its message, which `spillover status` then shows."""
        try:
            with open_warehouse(self.project, self.progress or _logger(context)) as engine:
                yield engine
        except SpilloverError as error:
            with suppress(OSError):
                note_failure(self.project, stage, name, str(error))
            findings = error.findings if isinstance(error, Blocked) else []
            figures = {key: value for finding in findings for key, value in finding.figures.items()}
            raise dg.Failure(str(error), metadata=figures, allow_retries=False) from None
        note_failure(self.project, stage, name, None)


def _logger(context: dg.AssetExecutionContext) -> Progress:
    last = -_SECONDS_BETWEEN_LOGS

    def log(text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOGS:
            last = time.monotonic()
            context.log.info(text)

    return log


def _table_metadata(table: str) -> dict[str, Any]:
    columns = [dg.TableColumn(name, kind, description) for name, kind, description in documented_columns()[table]]
    return {"dagster/table_name": table, "dagster/column_schema": dg.TableSchema(columns)}


def _plots(
    engine: Engine, project: ProjectFile, stage: str, name: str, written: Written
) -> dict[date | None, Metadata]:
    """For the last partition with rows: the daily tables are cumulative, so its plots show the others too."""
    filled = [day for day, rows in written.rows.items() if rows]
    if stage not in _PLOTTED_STAGES or not filled:
        return {}
    from spillover_assets.report.previews import previews

    pictures = previews(Facts(engine, project, name, filled[-1]), stage)
    return {filled[-1]: {title: dg.MetadataValue.md(f"![{title}]({uri})") for title, uri in pictures.items()}}


def _describe(context: dg.AssetExecutionContext, written: Written, plots: dict[date | None, Metadata]) -> None:
    for day, rows in written.rows.items():
        metadata: Metadata = {"dagster/row_count": rows, **plots.get(day, {})}
        if day in written.waiting:
            metadata["left_empty_because"] = written.waiting[day]
        context.add_asset_metadata(metadata, partition_key=day.isoformat() if day else None)
    if written.waiting:
        reason = next(iter(written.waiting.values()))
        context.log.warning(f"{len(written.waiting)} partitions were left empty: {reason}.")


def _check_results(
    project: ProjectFile, statements: dict[str, str], findings: list[Finding]
) -> list[dg.AssetCheckResult]:
    # Over several snapshots, the last failure stands for all.
    found = {finding.check: finding for finding in sorted(findings, key=lambda finding: not finding.passed)}
    return [
        dg.AssetCheckResult(
            check_name=check,
            passed=bool(finding.passed),
            severity=dg.AssetCheckSeverity.ERROR
            if check in found and check in project.checks.block_on
            else dg.AssetCheckSeverity.WARN,
            description=finding.description,
            metadata={key: value for key, value in finding.figures.items() if value is not None},
        )
        for check in statements
        for finding in [found.get(check) or Finding(check, False, "There is no data to check yet.")]
    ]


def _for_partition(result: dg.AssetCheckResult, key: dg.AssetKey, partition: str) -> dg.AssetCheckEvaluation:
    """In a range run, which every backfill is, Dagster would show each partition's check as skipped."""
    return dg.AssetCheckEvaluation(
        key,
        str(result.check_name),
        result.passed,
        result.metadata,
        severity=result.severity,
        description=result.description,
        partition=partition,
    )
