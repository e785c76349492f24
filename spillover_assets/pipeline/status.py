"""What is done, stale or failing, and why. Nothing is stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.checks import Finding
from spillover_assets.pipeline.failures import last_failure
from spillover_assets.pipeline.findings import standing_findings
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, span
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.work import refuse_to_start
from spillover_assets.store.pieces import Removal, removals
from spillover_assets.store.survey import surveyed
from spillover_assets.warehouse.engine import Engine


@dataclass(frozen=True)
class State:
    """The state that consecutive partitions of one stage share, with the reason for the first of them."""

    stage: str
    experiment: str | None
    first: date | None
    last: date | None
    partitions: int
    state: str
    """done, missing, stale, waiting or failing. Where the inputs are gone, it is final if stored, or else gone."""
    reason: str

    def __str__(self) -> str:
        days = f" for {span(self.first, self.last)}" if self.first and self.last else ""
        return f"{self.state.capitalize()}{days}: {self.reason.rstrip('.')}."


@dataclass(frozen=True)
class Status:
    states: list[State]
    failed_checks: list[Finding]
    changed_files: list[str]
    problems: list[str]
    """What would stop a run before it began."""
    rows: dict[str, int]
    """The row accounting of the last run."""
    removed_files: list[Removal] = field(default_factory=list)
    """Each file or table that rows have left, and what that was taken for."""
    forgotten_before: date | None = None

    def is_behind(self, experiment: str) -> bool:
        """Whether a run has yet to make or redo some of this experiment's results, other than its report."""
        return any(each.experiment == experiment and each.stage != "report" for each in self._undone)

    @property
    def _undone(self) -> list[State]:
        return [each for each in self.states if each.state in ("missing", "stale", "failing")]

    def summary(self) -> Iterator[str]:
        """Yields a line on whether all is up to date, and then one for each thing that needs attention."""
        events = [each for each in self.states if each.stage == "interactions"]
        last = max((each.last for each in events if each.last and each.state in ("done", "final")), default=None)
        loaded = f"Events are loaded through {last}." if last else "No events are loaded."
        if self.problems:
            yield f"A run cannot start. {loaded}"
        elif self._undone or self.changed_files:
            yield f"Not up to date: use spillover run. {loaded}"
        else:
            yield f"Up to date. {loaded}"
        yield from (f"The next run will fail: {problem}" for problem in self.problems)
        if failing := next((each for each in self.states if each.state == "failing"), None):
            yield f"{failing.stage}{f' of {failing.experiment}' if failing.experiment else ''}: {failing}"
        if waiting := [each for each in self.states if each.state == "waiting"]:
            yield f"Waiting: {min(waiting, key=lambda each: each.first or date.max).reason.rstrip('.')}."
        if names := list(dict.fromkeys(each.check for each in self.failed_checks)):
            yield f"Failed checks: {first_few(names)}. What each found is below the table."


def project_status(engine: Engine, project: ProjectFile, stages: Sequence[Stage]) -> Status:
    [rows] = engine.read("FROM row_accounting")
    with surveyed(engine, project) as (changed, problems):
        freshness = Freshness(engine, project, stages)
        present, due = stages_of(stages, project), set(freshness.due())
        found = [state for stage, name in present for state in states(freshness, due, stage, name)]
        findings = [
            each
            for stage, name in present
            if stage.checks and name not in freshness.retention.final
            for each in standing_findings(freshness, stage, name)
        ]
        failed, forgotten = [each for each in findings if not each.passed], freshness.retention.forgotten_before
        problems += refusal_of(refuse_to_start, freshness)
        return Status(
            found, failed, changed, problems, rows, removals(engine), forgotten if forgotten > date.min else None
        )


def refusal_of(guard: Callable[..., None], *arguments: object) -> list[str]:
    """Calls a function that may refuse to go on. Returns a list with the message of its refusal, or an empty one."""
    try:
        guard(*arguments)
    except SpilloverError as error:
        return [str(error)]
    return []


def states(freshness: Freshness, due: set[Partition], stage: Stage, name: str) -> Iterator[State]:
    failure = last_failure(freshness.project, stage.name, name)

    def state(partition: Partition) -> str:
        stored = partition in freshness.stored
        if freshness.must_stay(partition):
            return "final" if stored else "gone"
        if partition not in freshness.recipes:
            return "stale" if stored else "waiting"
        return "done" if partition not in due else "failing" if failure else "stale" if stored else "missing"

    for shared, group in groupby(freshness.partitions(stage.name, name), key=state):
        first, *_ = alike = list(group)
        reason = freshness.why_waiting(first) if first not in freshness.recipes or shared == "final" else ""
        if first in due:
            reason = failure or freshness.why_due(first)
        yield State(stage.name, name or None, first.day, alike[-1].day, len(alike), shared, reason)
