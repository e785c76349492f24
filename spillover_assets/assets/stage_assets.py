"""Each stage as an asset. Materializing it runs the loop for the partitions asked for, and for all that they need."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import dagster as dg
from dagster._core.definitions.source_asset import SYSTEM_METADATA_KEY_SOURCE_ASSET_OBSERVATION

from spillover_assets.assets.checks import NOTHING_TO_DO, UP_TO_DATE
from spillover_assets.assets.history import code_version
from spillover_assets.assets.lineage import SOURCES, edges, partitions_of
from spillover_assets.assets.listener import Herald
from spillover_assets.assets.lost import REPLACE_TAG
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import begun, working
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.work import Order
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.warehouse.migrations import documented_columns

_ALREADY_TOLD = {SYSTEM_METADATA_KEY_SOURCE_ASSET_OBSERVATION: True}
"""An output with this metadata lets the steps after it run, but makes no events. Any other output would mark every
partition that was asked for as materialized, even one that waits for data."""


def stage_asset(site: Site, stage: Stage, scope: Scope, resources: set[str]) -> dg.AssetsDefinition:
    name, key = scope.name, site.key(scope.project, stage.name, scope.name)
    partitions = partitions_of(stage.per, scope)
    by_snapshot = partitions if stage.per is Per.SNAPSHOT else None
    checks = [
        dg.AssetCheckSpec(check.name, asset=key, description=check.statement, partitions_def=by_snapshot)
        for check in stage.checks
    ]

    @dg.asset(
        key=key,
        description=stage.description,
        group_name=site.name(scope.project.slug(name) if name else "snapshots" if by_snapshot else "events"),
        deps=[edge.dep for edge in edges(site, stage, scope)],
        partitions_def=partitions,
        backfill_policy=dg.BackfillPolicy.single_run() if partitions else None,
        check_specs=[*checks, dg.AssetCheckSpec(UP_TO_DATE, asset=key, description=NOTHING_TO_DO)],
        code_version=code_version(stage),
        kinds={stage.file(scope).suffix[1:] if stage.file else scope.project.engine},
        metadata=_table_metadata(stage.all_tables[0]) if stage.all_tables else {},
        required_resource_keys=resources,
        output_required=False,
    )
    def compute(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult | dg.Output]:
        days = map(date.fromisoformat, context.partition_keys) if partitions else [None]
        asked = {Partition(stage.name, name, day) for day in days}
        order = Order(
            replacing=[name] if stage.frozen and context.run.tags.get(REPLACE_TAG) == name else [],
            partitions=asked | _backfilled(context, site, scope.project),
            redoing=asked,
        )
        herald = Herald(step := context.op_execution_context, site)
        with working(step):
            _refuse_another_warehouse(context, site)
            with begun(step, site, scope.project, order) as loop:
                loop.run(herald)
        if not herald.told.isdisjoint(asked):
            yield dg.MaterializeResult(metadata=_ALREADY_TOLD)
        for output in step.selected_output_names - {"result"}:  # Dagster wants one for each check, evaluated or not
            yield dg.Output(None, output)

    return compute


def _backfilled(context: dg.AssetExecutionContext, site: Site, project: ProjectFile) -> set[Partition]:
    """Returns all the project's partitions that the run's backfill, if it has one, is for.

    Each of its runs makes whichever of them are due, since Dagster launches nothing downstream of a day that waits.
    """
    backfill = context.instance.get_backfill(context.run.tags.get("dagster/backfill", ""))
    if not (backfill and backfill.asset_backfill_data):
        return set()
    assets = {site.key(project, stage.name, name): (stage.name, name) for stage, name in stages_of(ALL_STAGES, project)}
    return {
        Partition(*assets[key], date.fromisoformat(day) if day else None)
        for key, day in backfill.asset_backfill_data.target_subset.iterate_asset_partitions()
        if key in assets
    }


def _refuse_another_warehouse(context: dg.AssetExecutionContext, site: Site) -> None:
    warehouse = getattr(context.resources, site.warehouse_key)
    if warehouse.connection_config or warehouse.database != site.warehouse().database:
        raise SpilloverError(
            f"This project uses {site.warehouse().database}. Remove {site.warehouse_key} from the run's config."
        )


def _table_metadata(table: str) -> dict[str, Any]:
    columns = [dg.TableColumn(*column) for column in documented_columns().get(table, [])]
    return {"dagster/table_name": table, "dagster/column_schema": dg.TableSchema(columns)}


def sources_asset(site: Site, project: ProjectFile, resources: set[str]) -> dg.AssetsDefinition:
    """Returns the asset between a team's own assets and ours, which surveys the source files.

    Its data version is constant, or each new export would mark every day of history as stale.
    """

    @dg.asset(
        key=site.key(project, SOURCES),
        description="A survey of the project's source files: which are new or changed, and which days each holds.",
        group_name=site.name("events"),
        deps=site.upstream,
        code_version=SOURCES,
        required_resource_keys=resources,
    )
    def compute(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        with working(step := context.op_execution_context):
            _refuse_another_warehouse(context, site)
            with begun(step, site, project, Order()) as loop:
                changed = len(loop.work.changed_files)
        return dg.MaterializeResult(data_version=dg.DataVersion(SOURCES), metadata={"changed_files": changed})

    return compute
