"""The job that makes all that is missing or stale, in one run, with a step for each stage.

An asset job could not do this: it takes one range of one calendar, fixed before the run has looked at the files.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import Any

import dagster as dg

from spillover_assets.assets import events
from spillover_assets.assets.history import code_version, partition_key, provenance, unannounced, with_version
from spillover_assets.assets.leases import fail_dead_runs, lease
from spillover_assets.assets.lineage import SOURCES, edges
from spillover_assets.assets.quick_storage import connections_kept
from spillover_assets.assets.site import Site
from spillover_assets.assets.steps import explained, finish, freshness_for, logged, noted, opened
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.work import RUN_LOCK, Done, Order, Work, prepare
from spillover_assets.report.decisions import record_decisions
from spillover_assets.report.publishing import publish
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.connection import queued
from spillover_assets.warehouse.engine import Progress, silent

THROUGH_TAG = "spillover/through"
STAGES_TAG = "spillover/stages"

_NOTHING: Any = dg.Nothing


@dataclass
class Caller:
    """A program that runs the job in its own process. It has taken the run's turn and surveyed, and will publish."""

    project: ProjectFile
    order: Order
    work: Work
    progress: Progress
    done: Callable[[Done], None]
    errors: list[BaseException] = field(default_factory=list)


class _Run:
    """What the steps of one run share: the project file as it was at the start, and the run's turn at the project."""

    def __init__(self, site: Site, caller: Caller | None, held: ExitStack) -> None:
        self.site, self.caller, self._held = site, caller, held
        self.progress = caller.progress if caller else silent
        self.begun = (caller.project, caller.order) if caller else None

    @contextmanager
    def step(self, context: dg.OpExecutionContext) -> Iterator[tuple[ProjectFile, Order]]:
        with explained():
            try:
                # Not when the resource starts: a run that waited there would be failed for starting too slowly.
                if not self.begun:
                    self._held.enter_context(queued(self.site.folder / RUN_LOCK, logged(context)))
                    self.begun = load_project(self.site.folder), _order_in(context.run.tags)
                yield self.begun
            except BaseException as error:
                if self.caller:
                    self.caller.errors.append(error)
                raise


def tags_of(order: Order) -> dict[str, str]:
    """An assignment to replace is left out, so that re-executing the run does not draw it yet again."""
    tags = {THROUGH_TAG: str(order.through) if order.through < date.max else "", STAGES_TAG: " ".join(order.stages)}
    return {key: value for key, value in tags.items() if value}


def _order_in(tags: Any) -> Order:
    try:
        through = date.fromisoformat(tags.get(THROUGH_TAG) or str(date.max))
    except ValueError:
        raise SpilloverError(f'The tag {THROUGH_TAG} is "{tags[THROUGH_TAG]}". Write a date as 2026-03-01.') from None
    return Order(through, tags.get(STAGES_TAG, "").split())


def _survey(context: dg.OpExecutionContext) -> None:
    """Reads the files that are new or changed, and finds what they make stale."""
    run: _Run = context.resources.run
    with run.step(context) as (project, order), opened(context, run.site, project, run.progress) as engine:
        fail_dead_runs(context.instance, run.site.folder)
        if not run.caller:
            record_decisions(engine, project)
        for notice in (run.caller.work if run.caller else prepare(engine, project, ALL_STAGES, order)).notices:
            context.log.warning(notice)
        if run.site.upstream:
            tags = provenance(context.instance, [dep.asset_key for dep in run.site.upstream], SOURCES, frozen=False)
            context.log_event(dg.AssetMaterialization(run.site.key(project, SOURCES), tags=with_version(tags, SOURCES)))
        _say_what_is_left(context, Freshness(engine, project, ALL_STAGES, order.replacing))


def _experiments(context: dg.OpExecutionContext) -> Iterator[dg.DynamicOutput[None]]:
    """Gives steps to the experiments that have work to do, so that finished ones cost a run nothing."""
    run: _Run = context.resources.run
    with run.step(context) as (project, order), opened(context, run.site, project, run.progress) as engine:
        freshness = Freshness(engine, project, ALL_STAGES, order.replacing)
        due = {each.experiment for each in freshness.due(order.through, order.stages)}
        own = [stage for stage in ALL_STAGES if stage.per.of_experiment]
        names = [
            name
            for name in project.experiments
            if name in due or any(unannounced(context.instance, run.site, freshness, stage, name) for stage in own)
        ]
    for name in names:
        yield dg.DynamicOutput(None, mapping_key=project.slug(name))


def _make(stage: Stage, context: dg.OpExecutionContext, slug: str | None = None) -> None:
    run: _Run = context.resources.run
    with run.step(context) as (project, order):
        slug = context.get_mapping_key() if slug is None else slug
        name = next((name for name in project.experiments if project.slug(name) == slug), "")
        if stage.per.of_experiment != bool(name) or not stage.exists(Scope(project, name)):
            return
        with noted(project, stage, name), opened(context, run.site, project, run.progress) as engine:
            freshness = freshness_for(engine, project, stage, order.replacing, ask=False)
            due = [each for each in freshness.due(order.through, order.stages) if each[:2] == (stage.name, name)]
            if due:
                materialise(freshness, stage, due)
                finish(freshness, stage, name, publish=not run.caller)
            told = sorted({*due, *unannounced(context.instance, run.site, freshness, stage, name)})
            warnings = _announce(context, freshness, stage, told) if told else []
        if due and run.caller:
            run.caller.done(Done(stage.name, name, tuple(each.day for each in due if each.day), warnings))


def _resume(context: dg.OpExecutionContext) -> None:
    """The first step of a run that re-executes only some steps does all that is left.

    Files may have changed since the survey, and Dagster forgets the experiments' steps that a stopped run never began.
    """
    _survey(context)
    project, failures = context.resources.run.begun[0], []
    for stage in ALL_STAGES:
        for slug in map(project.slug, project.experiments) if stage.per.of_experiment else [""]:
            try:
                _make(stage, context, slug)
            except dg.Failure as failure:
                failures.append(failure)
    if failures:
        raise failures[0]


def _announce(context: dg.OpExecutionContext, freshness: Freshness, stage: Stage, told: list[Partition]) -> list[str]:
    """Logs the materializations and their checks, and returns the last failure of each check."""
    site, scope = context.resources.run.site, Scope(freshness.project, told[0].experiment)
    key, parents = site.key(scope.project, stage.name, scope.name), [edge.key for edge in edges(site, stage, scope)]
    tags: dict[str, str] = {}
    for partition, metadata in events.metadata_of(freshness, stage, told).items():
        context.resources.run.progress(f"Telling Dagster of {partition}")
        if not tags or stage.previous:
            tags = provenance(context.instance, parents, code_version(stage), bool(stage.frozen))
        versioned = with_version(tags, freshness.stored[partition].fingerprint)
        context.log_event(dg.AssetMaterialization(key, None, metadata, partition_key(partition), versioned))
    found = events.evaluations(site, freshness, stage, told)
    events.log_all(context, found + events.up_to_date(site, freshness, [(stage, scope.name)]))
    return list({each.check_name: str(each.description) for each in found if not each.passed}.values())


def _publish(context: dg.OpExecutionContext) -> None:
    """Brings results.duckdb and the list of experiments up to date, even if a stage failed."""
    run: _Run = context.resources.run
    with run.step(context) as (project, _), opened(context, run.site, project, run.progress) as engine:
        publish(engine, project)
        _say_what_is_left(context, Freshness(engine, project, ALL_STAGES))


def _say_what_is_left(context: dg.OpExecutionContext, freshness: Freshness) -> None:
    events.log_all(context, events.news(context.instance, events.up_to_date(context.resources.run.site, freshness)))


def catch_up_job(site: Site, caller: Caller | None = None) -> dg.JobDefinition:
    """Steps run one at a time, in the order of the stages. A failure skips only the steps that need its stage."""
    places = iter(range(0, -1000, -1))

    def step(
        name: str, work: Callable[..., Any], after: dict[str, Any], out: Any = None, about: str | None = None
    ) -> Any:
        def compute(context: dg.OpExecutionContext) -> Iterator[Any]:
            if work is not _survey and not context.resources.run.begun:
                _resume(context)
            yield from work(context) or [dg.Output(None)]

        return dg.op(
            name=site.name(f"catch_up_{name}"),
            description=about or work.__doc__,
            ins={key: dg.In(_NOTHING) for key in after},
            out=out or dg.Out(_NOTHING),
            required_resource_keys={"run", site.warehouse_key},
            tags={"dagster/priority": next(places)},
        )(compute).alias(name)(**after)

    made: dict[str, Any] = {}
    # A job that Dagster launches reads the project file only when it runs, so it needs a step for every stage.
    present = {stage for stage, _ in stages_of(ALL_STAGES, caller.project)} if caller else set(ALL_STAGES)

    def add_stages(of_experiment: bool, start: Any) -> None:
        for stage in (each for each in ALL_STAGES if each.per.of_experiment == of_experiment and each in present):
            # A snapshot that fails must not hold up the experiments that were assigned before it.
            needed = [item.stage for item in stage.inputs if not (of_experiment and item.stage.per is Per.SNAPSHOT)]
            after = {"start": start} | {f"after_{each.name}": made[each.name] for each in needed if each.name in made}
            made[stage.name] = step(stage.name, partial(_make, stage), after, about=stage.description)

    @dg.resource
    def run(context: dg.InitResourceContext) -> Iterator[_Run]:
        with ExitStack() as held:
            assert context.instance is not None
            held.enter_context(connections_kept(context.instance))
            if not caller:
                held.enter_context(lease(site.folder, str(context.run and context.run.run_id)))
            yield _Run(site, caller, held)

    # With no config to fill in, the Launchpad cannot carry one project's path over to the next one on the same port.
    fixed = dg.ResourceDefinition.hardcoded_resource(site.warehouse())

    # Steps pass nothing on, but Dagster refuses to re-execute from a failure with its own `mem_io_manager`.
    nothing_stored = dg.IOManagerDefinition.hardcoded_io_manager(dg.InMemoryIOManager())

    @dg.job(
        name=site.name("catch_up"),
        executor_def=dg.in_process_executor,
        resource_defs={"run": run, site.warehouse_key: fixed, "io_manager": nothing_stored},
    )
    def job() -> None:
        """Makes every partition that is missing or stale, from events to reports."""
        surveyed = step("survey", _survey, {})
        add_stages(False, surveyed)
        step("experiments", _experiments, {"start": surveyed}, dg.DynamicOut(_NOTHING)).map(partial(add_stages, True))
        step("publish", _publish, {"start": surveyed})

    return job
