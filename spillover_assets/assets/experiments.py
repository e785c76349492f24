"""One group of assets for each experiment, with its own days."""

from collections.abc import Iterable
from datetime import date
from functools import partial

import dagster as dg

from spillover_assets.assets import partitions
from spillover_assets.assets.factory import AssetFactory
from spillover_assets.assets.reports import report_asset
from spillover_assets.config.project import DAY, days_between


def _pinned(asset: str, days: Iterable[date]) -> list[dg.AssetDep]:
    mapping = dg.SpecificPartitionsPartitionMapping([day.isoformat() for day in days])
    return [dg.AssetDep(asset, partition_mapping=mapping)]


def experiment_assets(factory: AssetFactory, name: str) -> list[dg.AssetsDefinition]:
    project, experiment = factory.project, factory.project.experiments[name]
    stage = partial(factory.stage, group=project.slug(name), name=name)
    daily = partial(stage, partitions=partitions.experiment_days(project, name))
    users = [dg.AssetDep("users")] if project.users else []
    events = dg.AssetDep(
        "interactions", partition_mapping=dg.TimeWindowPartitionMapping(allow_nonexistent_upstream_partitions=True)
    )
    snapshot = project.snapshot_for(name)
    origin = f"drawn from the snapshot of {snapshot}" if snapshot else "imported from a file"
    assignments = stage(
        "assignments",
        f"Each user's design, arm and bucket, {origin}. Frozen once written.",
        deps=[*_pinned("cluster_quality", {snapshot} & set(project.snapshots())), *users] if snapshot else [],
    )
    history = days_between(project.history_start(experiment.start), min(experiment.start - DAY, project.last_day()))
    covariates = stage(
        "covariates",
        "What predicts each metric, from the days before the start alone.",
        deps=[dg.AssetDep(assignments), *_pinned("interactions", history)],
    )
    bucket_metrics = daily(
        "bucket_metrics",
        "Each metric's numerator and denominator by bucket, from the start through the day.",
        deps=[dg.AssetDep(assignments), events],
    )
    containment = daily(
        "containment",
        "How much of the spillover behavior stays inside each arm (WGSR), and the exposure contrast.",
        deps=[dg.AssetDep(assignments), events],
    )
    readouts = daily(
        "readouts",
        "Each arm's effect on each metric against control, by every method, with intervals.",
        deps=list(map(dg.AssetDep, (bucket_metrics, containment, covariates))),
    )
    interference = daily(
        "interference",
        "The design by cluster against the design by user, and the effect at full rollout.",
        deps=[dg.AssetDep(readouts)],
    )
    report = report_asset(factory, name, interference)
    return [assignments, covariates, bucket_metrics, containment, readouts, interference, report]
