"""Keeps Dagster's history in step with the warehouse, which alone says what is stored.

The two differ when a process dies between a commit and its event, or when `spillover run` used another instance.
"""

from collections.abc import Sequence
from functools import cache
from itertools import dropwhile, filterfalse

import dagster as dg
from dagster._core.definitions import data_version as versions

from spillover_assets.assets.lineage import SOURCES, Edge, edges
from spillover_assets.assets.site import Site
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, Scope
from spillover_assets.pipeline.stage import Stage

_MATERIALIZED = dg.DagsterEventType.ASSET_MATERIALIZATION


def partition_key(partition: Partition) -> str | None:
    return str(partition.day) if partition.day else None


def code_version(stage: Stage) -> str:
    return "frozen" if stage.frozen else str(stage.version)


def _latest(instance: dg.DagsterInstance, key: dg.AssetKey) -> tuple[int, str]:
    """The position and the data version of an asset's last event."""
    record = instance.get_latest_data_version_record(key)
    version = record and versions.extract_data_version_from_entry(record.event_log_entry)
    return record.storage_id if record else 0, (version or versions.DEFAULT_DATA_VERSION).value


def provenance(instance: dg.DagsterInstance, parents: Sequence[dg.AssetKey], code: str, frozen: bool) -> dict[str, str]:
    """The tags by which Dagster tells whether a materialization is stale. A frozen one points at no input."""
    tags = {versions.CODE_VERSION_TAG: code, versions.DATA_VERSION_IS_USER_PROVIDED_TAG: "true"}
    for key in parents:
        position, tags[versions.get_input_data_version_tag(key)] = _latest(instance, key)
        pointer = str(position) if position and not frozen else versions.NULL_EVENT_POINTER
        tags[versions.get_input_event_pointer_tag(key)] = pointer
    return tags


def with_version(tags: dict[str, str], version: str) -> dict[str, str]:
    return tags | {versions.DATA_VERSION_TAG: version}


def unannounced(
    instance: dg.DagsterInstance, site: Site, freshness: Freshness, stage: Stage, name: str
) -> list[Partition]:
    """The current partitions that Dagster has not heard of, or would show as stale."""
    current = list(filter(freshness.is_current, freshness.partitions(stage.name, name)))
    if not current:
        return []
    key, tag = site.key(freshness.project, stage.name, name), versions.DATA_VERSION_TAG
    parents = edges(site, stage, Scope(freshness.project, name))
    positions = cache(lambda key: instance.get_latest_storage_id_by_partition(key, _MATERIALIZED))
    latest = cache(lambda key: _latest(instance, key))
    known: dict[str | None, tuple[int, str | None]] = {None: latest(key)}
    if stage.per.date_column:
        tags = instance.event_log_storage.get_latest_tags_by_partition(key, _MATERIALIZED, [tag])
        known = {day: (position, tags.get(day, {}).get(tag)) for day, position in positions(key).items()}

    def newest(edge: Edge, partition: Partition) -> int:
        if not edge.partitioned:
            return latest(edge.key)[0] if edge.key != site.key(freshness.project, SOURCES) else 0
        days = [] if stage.frozen else edge.days(partition.day)
        return max((positions(edge.key).get(str(day), 0) for day in days), default=0)

    def is_known(partition: Partition) -> bool:
        position, version = known.get(partition_key(partition), (0, None))
        is_latest = all(newest(edge, partition) < position for edge in parents)
        return version == freshness.stored[partition].fingerprint and is_latest

    # A day that is reported again would make the later days that read it look stale.
    return list((dropwhile if stage.previous else filterfalse)(is_known, current))
