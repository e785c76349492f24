"""What is done, stale or failing, and why. Nothing is stored."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from spillover_assets.assets.home import last_failure
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.findings import standing_findings
from spillover_assets.pipeline.freshness import Freshness, Partition
from spillover_assets.pipeline.materialise import STAGES
from spillover_assets.pipeline.scope import Finding
from spillover_assets.pipeline.survey import surveyed
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine, Progress


@dataclass(frozen=True)
class State:
    """Of neighbouring partitions of one stage."""

    stage: str
    experiment: str | None
    first: date | None
    last: date | None
    partitions: int
    state: str
    """done, missing, stale, waiting or failing."""
    reason: str


@dataclass(frozen=True)
class Status:
    states: list[State]
    failed_checks: list[Finding]
    changed_files: list[str]
    problems: list[str]
    """What would stop a run before it began."""
    rows: dict[str, int]
    """The row accounting of the last run."""


def project_status(project: ProjectFile, progress: Progress) -> Status:
    with open_warehouse(project, progress, create=False) as engine:
        [rows] = engine.read("FROM row_accounting")
        with surveyed(engine, project) as (changed, problems):
            return _status(engine, project, changed, problems, rows)


def _status(
    engine: Engine, project: ProjectFile, changed: list[str], problems: list[str], rows: dict[str, int]
) -> Status:
    freshness = Freshness(engine, project)
    try:
        freshness.refuse_edits(project.experiments)
        freshness.arrival.refuse_if_out_of_range()
    except SpilloverError as error:
        problems = [*problems, str(error)]
    failed = [finding for finding in standing_findings(engine, project) if not finding.passed]
    return Status(_states(freshness), failed, changed, problems, rows)


def _state(freshness: Freshness, partition: Partition, failure: str | None) -> tuple[str, str]:
    if freshness.is_current(partition):
        return "done", ""
    if partition not in freshness.recipes:
        return "stale" if partition in freshness.stored else "waiting", freshness.why_waiting(partition)
    if failure:
        return "failing", failure
    return "stale" if partition in freshness.stored else "missing", freshness.why_due(partition)


def _states(freshness: Freshness) -> list[State]:
    project = freshness.project
    partitions: dict[tuple[str, str], list[Partition]] = defaultdict(list)
    for partition in sorted({*freshness.recipes, *freshness.waiting, *freshness.obsolete()}, key=str):
        partitions[partition.experiment, partition.stage].append(partition)
    states = []
    for name in "", *project.experiments:
        for stage in STAGES:
            failure = last_failure(project, stage, name)
            told = [(partition, *_state(freshness, partition, failure)) for partition in partitions[name, stage]]
            for state, group in groupby(told, key=lambda item: item[1]):
                alike = list(group)
                (first, _, reason), last = alike[0], alike[-1][0]
                states.append(State(stage, name or None, first.day, last.day, len(alike), state, reason))
    return states
