"""Tells Dagster what a run stores, and what the checks say of it."""

from collections.abc import Sequence

import dagster as dg

from spillover_assets.assets import events
from spillover_assets.assets.history import code_version, partition_key, provenance, unannounced, with_version
from spillover_assets.assets.leases import fail_dead_runs
from spillover_assets.assets.lineage import SOURCES, edges
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import logged, publish_after
from spillover_assets.loop.run import Listener
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, Scope
from spillover_assets.pipeline.stage import Stage, stages_of


class Herald(Listener):
    """Logs a run's work as events of the step that runs it.

    With `publishes`, results.duckdb is published before each event, so that an asset downstream reads what was made.
    """

    def __init__(
        self, context: dg.OpExecutionContext, site: Site, notices: Sequence[str], publishes: bool = True
    ) -> None:
        self._context, self._site, self._notices, self._publishes = context, site, notices, publishes
        self._instance, self._log = context.instance, logged(context)

    def progress(self, text: str) -> None:
        self._log(text)

    def starting(self, freshness: Freshness) -> None:
        fail_dead_runs(self._instance, self._site.folder)
        for notice in self._notices:
            self._context.log.warning(notice)
        if self._site.upstream:
            tags = provenance(self._instance, [dep.asset_key for dep in self._site.upstream], SOURCES, frozen=False)
            key = self._site.key(freshness.project, SOURCES)
            self._context.log_event(dg.AssetMaterialization(key, tags=with_version(tags, SOURCES)))
        self._say_what_is_left(freshness)

    def made(self, freshness: Freshness, stage: Stage, partitions: list[Partition]) -> None:
        if self._publishes:
            publish_after(freshness, stage)
        self._announce(freshness, stage, partitions[0].experiment, partitions)

    def ended(self, freshness: Freshness) -> None:
        for stage, name in stages_of(freshness.stages.values(), freshness.project):
            self._announce(freshness, stage, name)
        self._say_what_is_left(freshness)

    def _announce(self, freshness: Freshness, stage: Stage, name: str, made: Sequence[Partition] = ()) -> None:
        """Logs the partitions that were made, and those that Dagster has not heard of, with their checks."""
        site, project = self._site, freshness.project
        told = sorted({*made, *unannounced(self._instance, site, freshness, stage, name)})
        if not told:
            return
        parents = [edge.key for edge in edges(site, stage, Scope(project, name))]
        tags: dict[str, str] = {}
        for partition, metadata in events.metadata_of(freshness, stage, told).items():
            freshness.engine.progress(f"Telling Dagster of {partition}")
            if not tags or stage.previous:
                tags = provenance(self._instance, parents, code_version(stage), bool(stage.frozen))
            versioned = with_version(tags, freshness.stored[partition].fingerprint)
            key = site.key(project, stage.name, name)
            self._context.log_event(dg.AssetMaterialization(key, None, metadata, partition_key(partition), versioned))
        found = events.evaluations(site, freshness, stage, told) + events.up_to_date(site, freshness, [(stage, name)])
        events.log_all(self._context, found)

    def _say_what_is_left(self, freshness: Freshness) -> None:
        events.log_all(self._context, events.news(self._instance, events.up_to_date(self._site, freshness)))
