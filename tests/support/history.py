"""What a Dagster instance would show of a project."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import dagster as dg
from dagster._core.asset_graph_view.asset_graph_view import AssetGraphView
from dagster._core.definitions.data_version import CachingStaleStatusResolver, StaleStatus


def not_fresh(defs, instance):
    """The partitions that Dagster's own rules call stale or missing, as "trial/readouts 2026-03-15"."""
    graph = defs.resolve_asset_graph()
    resolver = CachingStaleStatusResolver(instance, graph, AssetGraphView.for_test(defs, instance))
    return {
        f"{node.key.to_user_string()} {partition or ''}".strip()
        for node in graph.asset_nodes
        for partition in (node.partitions_def.get_partition_keys() if node.partitions_def else [None])
        if resolver.get_status(node.key, partition) != StaleStatus.FRESH
    }


def work_to_do(defs, instance):
    """The assets whose check `up_to_date` last failed, each with what it said."""
    keys = [dg.AssetCheckKey(key, "up_to_date") for key in defs.resolve_all_asset_keys()]
    last = instance.event_log_storage.get_latest_asset_check_execution_by_key(keys)
    return {
        key.asset_key.to_user_string(): record.evaluation.description
        for key, record in last.items()
        if not record.evaluation.passed
    }


def tick_sensor(defs, instance, cursor=None, name="work_to_do"):
    """Evaluates the sensor and stores its events, as the daemon does."""
    with dg.build_sensor_context(instance, cursor=cursor) as context:
        tick = defs.resolve_sensor_def(name).evaluate_tick(context)
    for event in tick.asset_events:
        instance.report_runless_asset_event(event)
    return tick


def materialized(result):
    return {(event.asset_key.to_user_string(), event.partition) for event in result.get_asset_materialization_events()}


def latest(instance, key):
    """The partition and the metadata that the page of an asset, such as "trial/readouts", shows."""
    event = instance.get_latest_materialization_event(dg.AssetKey.from_user_string(key)).asset_materialization
    return event.partition, {name: value.value for name, value in event.metadata.items()}


def checks_shown(defs, instance):
    """The evaluations that the UI shows, as {"trial/containment observed_wgsr": ...}. It hides those of old events."""
    keys = list(defs.resolve_asset_graph().asset_check_keys)
    records, view = (
        instance.event_log_storage.get_latest_asset_check_execution_by_key(keys),
        AssetGraphView.for_test(defs, instance),
    )

    async def shown():
        return {
            f"{key.asset_key.to_user_string()} {key.name}": record.evaluation
            for key, record in records.items()
            if record.status.value != "PLANNED" and await record.targets_latest_materialization(view)
        }

    with ThreadPoolExecutor(1) as thread:  # Playwright keeps an event loop running in the main thread
        return thread.submit(asyncio.run, shown()).result()
