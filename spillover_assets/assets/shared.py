"""The assets that all experiments share: events, and the weekly snapshots."""

from math import ceil

import dagster as dg

from spillover_assets.assets import partitions
from spillover_assets.assets.factory import AssetFactory


def _weeks_before(asset: str, weeks: int) -> dg.AssetDep:
    mapping = dg.TimeWindowPartitionMapping(
        start_offset=-weeks, end_offset=-1, allow_nonexistent_upstream_partitions=True
    )
    return dg.AssetDep(asset, partition_mapping=mapping)


def event_assets(factory: AssetFactory) -> list[dg.AssetsDefinition]:
    interactions = factory.stage(
        "interactions",
        "One row for each event in the sources. Rows that cannot be read are in `rejected_rows`.",
        group="events",
        partitions=partitions.project_days(factory.project),
    )
    if not factory.project.users:
        return [interactions]
    users = factory.stage("users", "Everyone in the users file. Its other columns are in `user_attributes`.", "events")
    return [interactions, users]


def snapshot_assets(factory: AssetFactory) -> list[dg.AssetsDefinition]:
    weekly, window = partitions.snapshots(factory.project), factory.project.graph.window_days
    graph_edges = factory.stage(
        "graph_edges",
        f"Each pair of users who interacted in the {window} days before the snapshot, weighted by behavior.",
        group="snapshots",
        deps=[_weeks_before("interactions", ceil(window / 7))],
        partitions=weekly,
    )
    clusters = factory.stage(
        "clusters",
        "Each user's cluster in a snapshot, starting from the clusters of the week before.",
        group="snapshots",
        deps=[dg.AssetDep(graph_edges), _weeks_before("clusters", 1)],
        partitions=weekly,
    )
    cluster_quality = factory.stage(
        "cluster_quality",
        "Modularity, containment, sizes and stability of a snapshot, and whether experiments may use it.",
        group="snapshots",
        deps=[dg.AssetDep(clusters)],
        partitions=weekly,
    )
    return [graph_edges, clusters, cluster_quality]
