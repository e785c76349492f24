"""Refuses to assign an experiment again when Dagster's history has an assignment of it that the warehouse lacks.

Runs in pods may share that history and no disk. Several projects may share it too, so an assignment's event has tags
that say which logs it was drawn from.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import dagster as dg

from spillover_assets.assets.site import Site
from spillover_assets.config.addresses import is_remote
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.sources.places.folder import local_path
from spillover_assets.stages.assignments.frozen import replace_flags
from spillover_assets.warehouse.connection import warehouse_path
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.published import lost_assignments

REPLACE_TAG = "spillover/replace_assignment"
"""On a run of an experiment's `assignments` asset, with the experiment's name, it discards the assignment."""

_PLACE_TAG, _DAYS_TAG = "spillover/logs_place", "spillover/logs_days"
_DAYS, _DIGITS = 7, 8
"""The value of a tag has at most 63 characters."""
_EVENTS_SEARCHED = 100


def origin_tags(freshness: Freshness, name: str) -> dict[str, str]:
    """Returns digests of where the project's logs are, and of the events of each day before the experiment."""
    project = freshness.project
    places = [_place(project.folder, source) for source in project.sources]
    days = [
        recipe.settings[:_DIGITS]
        for each, recipe in freshness.recipes.items()
        if freshness.stages[each.stage].reads_logs and each.day and each.day < project.experiments[name].start
    ]
    return {_PLACE_TAG: digest(sorted(places)), _DAYS_TAG: "-".join(days[-_DAYS:])}


def _place(folder: Path, source: Source) -> str:
    path = local_path(folder, source.path)
    return source.name if not source.path or is_remote(path) else str(folder / path)


def refuse_if_lost(instance: dg.DagsterInstance, site: Site, freshness: Freshness, due: Iterable[Partition]) -> None:
    """Raises an error if making these partitions would assign such an experiment, unless that was asked for.

    Arms that results.duckdb still has are left to `keeping_arms`, which lets a run import those very arms.
    """
    lost = [
        each.experiment
        for each in due
        if freshness.stages[each.stage].frozen
        and each not in freshness.stored
        and each.experiment not in freshness.replacing
        and _was_assigned(instance, site, freshness, each)
        and not lost_assignments(freshness.engine, freshness.project.folder, only=each.experiment)
    ]
    if lost:
        raise SpilloverError(
            f"Dagster's history has an assignment of {first_few(lost)} that {warehouse_path(freshness.project)} lacks. "
            "Assigning users again could move them between arms, so it was not done. If runs get a fresh disk, mount "
            "the project's folder for them. If the warehouse is lost, restore a backup as docs/guides/backup.md "
            f"says. To draw afresh on purpose, use spillover run {replace_flags(lost)}, or materialize the "
            f"experiment's asset assignments with its name in the tag {REPLACE_TAG}. If that assignment is another "
            "project's, give each a prefix."
        )


def _was_assigned(instance: dg.DagsterInstance, site: Site, freshness: Freshness, partition: Partition) -> bool:
    """Whether Dagster's history has an assignment of this experiment that may be this project's.

    An event with `left_empty_because` is none: earlier releases logged it for an assignment that waited for data.
    """
    key, ours = site.key(freshness.project, *partition[:2]), origin_tags(freshness, partition.experiment)
    events = (each.asset_materialization for each in instance.fetch_materializations(key, _EVENTS_SEARCHED).records)
    return any(
        event and "left_empty_because" not in event.metadata and _may_be_ours(event.tags or {}, ours)
        for event in events
    )


def _may_be_ours(theirs: Mapping[str, str], ours: Mapping[str, str]) -> bool:
    """An assignment is another project's only if its logs were elsewhere, and no day of them had the same events."""
    their_days, our_days = (set(filter(None, tags.get(_DAYS_TAG, "").split("-"))) for tags in (theirs, ours))
    return theirs.get(_PLACE_TAG) == ours[_PLACE_TAG] or not (their_days and our_days) or bool(their_days & our_days)
