"""Tells Dagster what a run stores, and what the checks say of it."""

from collections.abc import Sequence

import dagster as dg

from spillover_assets.assets import checks
from spillover_assets.assets.history import code_version, partition_key, provenance, unannounced, with_version
from spillover_assets.assets.leases import fail_dead_runs
from spillover_assets.assets.lineage import SOURCES, edges
from spillover_assets.assets.lost import origin_tags, refuse_if_lost
from spillover_assets.assets.metadata import metadata_of
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import log_news, logged
from spillover_assets.loop.run import Listener
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, Scope
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.work import Work
from spillover_assets.report.publishing import publish_tables, write_index
from spillover_assets.warehouse.publish import is_published


class Herald(Listener):
    """Logs a run's work as events of the step that runs it. `told` has the partitions that Dagster was told of.

    With `publishes`, results.duckdb is published before each event, so that an asset downstream reads what was made.
    """

    def __init__(self, context: dg.OpExecutionContext, site: Site, publishes: bool = True) -> None:
        self._context, self._site, self._publishes = context, site, publishes
        self._instance, self._log = context.instance, logged(context)
        self._wanted: set[Partition] | None = None
        self.told: set[Partition] = set()

    def progress(self, text: str) -> None:
        self._log(text)

    def starting(self, freshness: Freshness, work: Work) -> None:
        self._wanted = work.wanted
        fail_dead_runs(self._instance, self._site.folder)
        for notice in work.notices:
            self._context.log.warning(notice)
        if self._site.upstream:
            tags = provenance(self._instance, [dep.asset_key for dep in self._site.upstream], SOURCES, frozen=False)
            key = self._site.key(freshness.project, SOURCES)
            self._context.log_event(dg.AssetMaterialization(key, tags=with_version(tags, SOURCES)))
        log_news(self._context, checks.up_to_date(self._site, freshness))
        self.making(freshness, work.due)

    def making(self, freshness: Freshness, partitions: list[Partition]) -> None:
        refuse_if_lost(self._instance, self._site, freshness, partitions)

    def made(self, freshness: Freshness, stage: Stage, partitions: list[Partition]) -> None:
        if self._publishes and (stage.file or any(map(is_published, stage.all_tables))):
            publish_tables(freshness.engine, freshness.project)
        if self._publishes and stage.file:
            write_index(freshness.engine, freshness.project)
        self._announce(freshness, stage, partitions[0].experiment, partitions)
        self._check(freshness, [(stage, partitions[0].experiment)])

    def ended(self, freshness: Freshness) -> None:
        wanted = {each[:2] for each in self._wanted or ()}
        for stage, name in stages_of(freshness.stages.values(), freshness.project):
            if not wanted or (stage.name, name) in wanted:
                self._announce(freshness, stage, name)
        self._check(freshness)

    def _announce(self, freshness: Freshness, stage: Stage, name: str, made: Sequence[Partition] = ()) -> None:
        """Logs the partitions that were made, and those that Dagster has not heard of.

        An asset shows the metadata of its latest event, so the last stored partition is always logged after them.
        """
        site, project = self._site, freshness.project
        stored = [each for each in freshness.partitions(stage.name, name) if each in freshness.stored]
        new = {*made, *unannounced(self._instance, site, freshness, stage, name)}.intersection(stored)
        if not new:
            return
        key, parents = site.key(project, stage.name, name), edges(site, stage, Scope(project, name))
        tags: dict[str, str] = {}
        for partition, metadata in metadata_of(freshness, stage, sorted({*new, stored[-1]})).items():
            freshness.engine.progress(f"Telling Dagster of {partition}")
            if not tags or stage.previous:
                inputs = [edge.key for edge in parents]
                tags = provenance(self._instance, inputs, code_version(stage), bool(stage.frozen))
                tags |= origin_tags(freshness, name) if stage.frozen else {}
            versioned = with_version(tags, freshness.stored[partition].fingerprint)
            self._context.log_event(dg.AssetMaterialization(key, None, metadata, partition_key(partition), versioned))
            self.told.add(partition)

    def _check(self, freshness: Freshness, assets: checks.Assets = ()) -> None:
        site = self._site
        log_news(
            self._context, checks.evaluations(site, freshness, assets) + checks.up_to_date(site, freshness, assets)
        )
