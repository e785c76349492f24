"""Brings a project up to date: what `spillover run` and the daily schedule do."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.freshness import Freshness, Partition
from spillover_assets.pipeline.materialise import STAGES, clear
from spillover_assets.pipeline.steps import Step, plan_steps
from spillover_assets.pipeline.survey import source_files, survey
from spillover_assets.stages.events.checks import rejected_rows
from spillover_assets.warehouse.connection import faults_explained, open_warehouse, queued
from spillover_assets.warehouse.engine import Engine, Progress, silent
from spillover_assets.warehouse.publish import is_published, publish_results

if TYPE_CHECKING:
    from dagster import DagsterInstance


@dataclass(frozen=True)
class Done:
    step: Step
    warnings: list[str]
    """From the checks that failed."""


@dataclass
class Outcome:
    done: list[Done] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What no run had the chance to say, such as why an experiment is waiting."""


def catch_up(
    project: ProjectFile,
    through: date | None = None,
    progress: Progress = silent,
    replace: Collection[str] = (),
    stages: Collection[str] | None = None,
    done: Callable[[Done], None] = lambda _: None,
    instance: "DagsterInstance | None" = None,
) -> Outcome:
    """Materialise what is missing or stale, using events up to `through`.

    The experiments in `replace` are assigned afresh. If a step fails, those that do not need it still run, and the
    error is raised at the end.
    """
    if through and through < project.start:
        raise SpilloverError(f"{through} is before the project's start, {project.start}.")
    for name in replace:
        project.experiment(name)
    through = through or date.max
    with faults_explained(project), queued(project.folder / ".run.lock", progress):
        files = source_files(project)
        with open_warehouse(project, progress) as engine, engine.transaction():
            changed = survey(engine, project, files)
            freshness = Freshness(engine, project, replace)
            steps = plan_steps(freshness, through, stages or STAGES)
            _refuse_to_start(freshness, steps, replace)
            clear(engine, freshness.obsolete())
            outcome = Outcome(notices=_waiting(freshness, through))
            if changed and not any("interactions" in step.stages for step in steps):
                rejected = rejected_rows(engine, project)  # no run will check the changed files
                outcome.notices += [] if rejected.passed else [rejected.description]
            if stages is None:
                steps += _reports(engine, freshness, steps)
        errors = _run(freshness, steps, replace, outcome, done, progress, instance) if steps else []
        with open_warehouse(project, progress) as engine:
            publish_results(engine, project)
    if errors:
        raise SpilloverError("\n".join(dict.fromkeys(errors)))
    return outcome


def _refuse_to_start(freshness: Freshness, steps: list[Step], replacing: Collection[str]) -> None:
    project, arrival = freshness.project, freshness.arrival
    freshness.refuse_edits(project.experiments)
    arrival.refuse_if_out_of_range()
    for name in replacing:
        assignment = Partition("assignments", name)
        if not any(assignment in step.partitions for step in steps):
            reason = freshness.waiting.get(assignment, "its snapshot is later than --through")
            raise SpilloverError(f'"{name}" cannot be assigned afresh yet: {reason}.')


def _waiting(freshness: Freshness, through: date) -> list[str]:
    first: dict[str, str] = {}
    for partition, reason in freshness.waiting.items():
        if partition.stage in ("assignments", "readouts") and (partition.day or through) <= through:
            what = f"readouts from {partition.day}" if partition.day else "an assignment"
            first.setdefault(partition.experiment, f"{partition.experiment} is waiting for {what}: {reason}.")
    return list(first.values())


def _reports(engine: Engine, freshness: Freshness, steps: list[Step]) -> list[Step]:
    project = freshness.project
    snapshots = [step.days[0] for step in steps if "cluster_quality" in step.stages]
    reports = []
    for name, experiment in project.experiments.items():
        own = [step for step in steps if step.experiment == name]
        has_readouts = any("readouts" in step.stages for step in own) or any(
            partition[:2] == ("readouts", name) for partition in freshness.stored
        )
        changing = own or any(day <= (experiment.end or day) for day in snapshots)
        if has_readouts and (changing or not is_published(engine, project, name)):
            reports.append(Step(("report",), name))
    return reports


def _run(
    freshness: Freshness,
    steps: list[Step],
    replacing: Collection[str],
    outcome: Outcome,
    done: Callable[[Done], None],
    progress: Progress,
    instance: "DagsterInstance | None",
) -> list[str]:
    """The errors of the steps that failed."""
    progress("Starting Dagster")
    from spillover_assets.assets.launcher import launching

    errors: list[str] = []
    unmade: set[Partition] = set()
    with launching(freshness.project, instance, progress) as launcher:
        for step in steps:
            if _needs(freshness, step, unmade):
                unmade.update(step.partitions)
                continue
            progress(f"Making {step}")
            try:
                outcome.done.append(Done(step, launcher.run(step, step.experiment in replacing)))
                done(outcome.done[-1])
            except SpilloverError as error:
                errors.append(str(error))
                unmade.update(step.partitions)
    return errors


def _needs(freshness: Freshness, step: Step, unmade: set[Partition]) -> bool:
    if step.stages == ("report",):
        return any(partition.experiment == step.experiment for partition in unmade)
    return any(not unmade.isdisjoint(freshness.recipes[partition].inputs) for partition in step.partitions)
