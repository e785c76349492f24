"""Each stage as an asset, which makes exactly the partitions that a run asks for."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import dagster as dg

from spillover_assets.assets import events
from spillover_assets.assets.history import code_version, partition_key, provenance
from spillover_assets.assets.lineage import SOURCES, edges, partitions_of
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import REPLACE_TAG, explained, freshness_for, opened, publish_after
from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.failures import forget_failure, noted
from spillover_assets.pipeline.files.source_files import source_files
from spillover_assets.pipeline.files.survey import survey
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.pipeline.stage import Stage
from spillover_assets.report.decisions import record_decisions
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.migrations import documented_columns


def stage_asset(site: Site, stage: Stage, scope: Scope, resources: set[str]) -> dg.AssetsDefinition:
    name, key = scope.name, site.key(scope.project, stage.name, scope.name)
    partitions, parents = partitions_of(stage.per, scope), edges(site, stage, scope)
    by_snapshot = partitions if stage.per is Per.SNAPSHOT else None
    checks = [
        dg.AssetCheckSpec(check.name, asset=key, description=check.statement, partitions_def=by_snapshot)
        for check in stage.checks
    ]

    @dg.asset(
        key=key,
        description=stage.description,
        group_name=site.name(scope.project.slug(name) if name else "snapshots" if by_snapshot else "events"),
        deps=[edge.dep for edge in parents],
        partitions_def=partitions,
        backfill_policy=dg.BackfillPolicy.single_run() if partitions else None,
        check_specs=[*checks, dg.AssetCheckSpec(events.UP_TO_DATE, asset=key, description=events.NOTHING_TO_DO)],
        code_version=code_version(stage),
        kinds={stage.file(scope).suffix[1:] if stage.file else scope.project.engine},
        metadata=_table_metadata(stage.all_tables[0]) if stage.all_tables else {},
        required_resource_keys=resources,
    )
    def compute(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult]:
        days = map(date.fromisoformat, context.partition_keys) if partitions else [None]
        asked = [Partition(stage.name, name, day) for day in days]
        replacing = [name] if context.run.tags.get(REPLACE_TAG) == name else []
        with explained():
            project = load_project(site.folder)
            with noted(project, stage.name, name), opened(context, site, project) as engine:
                record_decisions(engine, project)
                freshness = freshness_for(engine, project, stage, replacing)
                materialise(freshness, stage, asked)
                forget_failure(project, stage.name, name)
                publish_after(freshness, stage)
                metadata = events.metadata_of(freshness, stage, asked)
                found = events.evaluations(site, freshness, stage, asked) + events.up_to_date(
                    site, freshness, [(stage, name)]
                )
        for partition, its_own in metadata.items():
            context.add_asset_metadata(its_own, partition_key=partition_key(partition))
        if by_snapshot and not context.has_partition_key:  # Dagster would show each snapshot's check as skipped
            events.log_all(context, (each for each in found if each.partition))
        made = [freshness.stored[each].fingerprint if each in freshness.stored else "empty" for each in asked]
        yield dg.MaterializeResult(
            data_version=dg.DataVersion(made[0] if len(made) == 1 else digest(made)),
            tags=provenance(context.instance, [edge.key for edge in parents], code_version(stage), True)
            if stage.frozen
            else None,
            check_results=[_result(check.name, found) for check in context.selected_asset_check_keys],
        )

    return compute


def _table_metadata(table: str) -> dict[str, Any]:
    columns = [dg.TableColumn(*column) for column in documented_columns().get(table, [])]
    return {"dagster/table_name": table, "dagster/column_schema": dg.TableSchema(columns)}


def _result(check: str, found: list[dg.AssetCheckEvaluation]) -> dg.AssetCheckResult:
    """Over several snapshots, the last failure stands for all."""
    ranked = sorted((each for each in found if each.check_name == check), key=lambda each: not each.passed)
    if not ranked:
        warn = dg.AssetCheckSeverity.WARN
        return dg.AssetCheckResult(
            check_name=check, passed=False, severity=warn, description="There is no data to check yet."
        )
    fields = ("check_name", "passed", "severity", "description", "metadata")
    return dg.AssetCheckResult(**{field: getattr(ranked[-1], field) for field in fields})


def sources_asset(site: Site, project: ProjectFile, resources: set[str]) -> dg.AssetsDefinition:
    """Its data version is constant, or each new export would mark every day of history as stale."""

    @dg.asset(
        key=site.key(project, SOURCES),
        description="A survey of the project's source files: which are new or changed, and which days each holds.",
        group_name=site.name("events"),
        deps=site.upstream,
        code_version=SOURCES,
        required_resource_keys=resources,
    )
    def compute(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        with explained(), opened(context, site, now := load_project(site.folder)) as engine, engine.transaction():
            changed = survey(engine, now, source_files(now))
        return dg.MaterializeResult(data_version=dg.DataVersion(SOURCES), metadata={"changed_files": len(changed)})

    return compute
