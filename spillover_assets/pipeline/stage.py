"""A stage's declaration. Staleness, `status`, the order of a run and all that Dagster shows follow from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from spillover_assets.config.project import ProjectFile, days_between
from spillover_assets.metrics.events import ChoosesEvents
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.checks import Blocking, Check, Finding, Outcome
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.store.counting.reached import LOOK_BACK
from spillover_assets.warehouse.engine import Engine

Days = Callable[[Scope], Iterable[date]]
"""The dates of an input that are read, given the scope of one partition of the stage that reads them."""
Work = Callable[[Engine, Scope], None]


@dataclass(frozen=True)
class Input:
    """Some partitions of a stage, which another stage reads."""

    stage: "Stage"
    days: Days = lambda scope: scope.days
    gaps_allowed: bool = False
    """Otherwise the reader waits until the events of every one of the days have arrived."""
    when: Callable[[Scope], bool] = lambda _: True
    optional: bool = False
    """The reader takes whichever partitions are stored, and waits for none."""
    frozen: bool = False
    """Once the reader's experiment has frozen this input, a change to it no longer makes the reader stale."""
    only_precedes: bool = False
    """The reader reads none of it, but is never stored without it. A change to it does not make the reader stale."""
    looks_back: bool = False
    """The reader also takes the last days of the pre-period, where an event in a group may reach who acted then."""

    def partitions(self, scope: Scope) -> list[Partition]:
        stage, project = self.stage, scope.project
        if not (stage.exists(scope) and self.when(scope)):
            return []
        name = scope.name if stage.per.of_experiment else ""
        if not stage.per.date_column:
            return [Partition(stage.name, name)]
        exists = project.makes_snapshot if stage.per is Per.SNAPSHOT else project.start.__le__
        return [Partition(stage.name, name, day) for day in self.days(scope) if exists(day)]


def _has_groups(scope: Scope) -> bool:
    return any(source.columns.group for source in scope.project.sources)


def _look_back(scope: Scope) -> list[date]:
    return scope.days_before(LOOK_BACK.days)


@dataclass(eq=False)
class Stage:
    """`write` adds the rows of a scope. Its name is the stage's, and its docstring is the asset's description."""

    write: Work
    per: Per
    version: int
    """Raise it when a change to the code changes what is stored. The stage and all that follows are then redone."""
    inputs: Sequence[Input] = ()
    previous: Days | None = None
    """The stage's own earlier partitions that it reads."""
    tables: Sequence[str] | None = None
    """The tables that it fills, its main one first. By default, the one table that has the stage's name."""
    file: Callable[[Scope], Path] | None = None
    """The file that it writes. The stage is redone if the file is deleted."""
    settings: Callable[[Scope], Any] = lambda _: None
    """The part of the project file that it reads, as JSON values. A change to these makes it stale."""
    content: Callable[[Scope, Arrival], Any] | None = None
    """For a stage that reads users' files: a value that changes when they do. It stands in for `settings`."""
    chooses: Callable[[Scope], Iterable[ChoosesEvents]] = lambda _: ()
    """The measures or trigger whose conditions pick its events. It is stale if they read a property as another kind."""
    waits: Callable[[Scope, Arrival], str | None] = lambda *_: None
    """Why a partition cannot be made yet, if there is a reason besides its inputs."""
    held_back: Callable[[Scope, Arrival], str | None] = lambda *_: None
    """Why a partition may not be made now. Unlike with `waits`, one that is stored and still current stays."""
    exists: Callable[[Scope], bool] = lambda _: True
    """Whether the project has this stage, or for a stage of an experiment whether that experiment does."""
    frozen: Callable[[Engine, Scope], Any] | None = None
    """For a stage that is never redone: once stored, it ignores its inputs and version. `write` is called again,
    with nothing cleared, only to amend it when the settings that this gives have changed. None means never."""
    implied: bool = False
    """A run that is limited to some stages makes this one too, if one of them reads it."""
    merges: bool = False
    """Its partitions are not cleared first: `write` replaces their rows itself, since it may have to keep some."""
    clears: Work | None = None
    """Takes the rows of a scope out of its tables, for a stage whose rows may not simply be deleted."""
    guard: Work = lambda *_: None
    """Raises an error if the project file contradicts what the stage has stored, or the files that it would read."""
    figures: Callable[[Engine, Scope], Mapping[date, Mapping[str, float | str]]] = lambda *_: {}
    """Each day's metadata for Dagster, which plots the numbers. A stage with no dates gives it under `date.min`."""
    checks: list[Check] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, self.description = self.write.__name__, " ".join((self.write.__doc__ or "").split())
        self.all_tables = [self.name] if self.tables is None else list(self.tables)
        self.depth: int = 1 + max((item.stage.depth for item in self.inputs), default=0)
        earlier = [item.stage for item in self.inputs if item.looks_back]
        self.inputs = [
            *self.inputs,
            *(Input(each, _look_back, gaps_allowed=True, when=_has_groups) for each in earlier),
        ]
        if self.previous:
            self.inputs = [*self.inputs[:1], self.on(self.previous), *self.inputs[1:]]

    @property
    def reads_logs(self) -> bool:
        return self.per is Per.PROJECT_DAY and not self.inputs

    def on(self, days: Days, gaps_allowed: bool = False) -> Input:
        return Input(self, days, gaps_allowed)

    def since_start(self) -> Input:
        """Every day from the experiment's start through the day that is being made."""
        return Input(self, lambda scope: days_between(scope.experiment.start, scope.day), looks_back=self.reads_logs)

    def made_first(self) -> Input:
        return Input(self, only_precedes=True)

    def as_stored(self, days: Days) -> Input:
        return replace(self.on(days), optional=True)

    def check(self, **declared: Any) -> Callable[[Callable[[Engine, Scope], Outcome]], Check]:
        """A decorator that adds a check to this stage. It takes the fields of `Check`."""

        def add(evaluate: Callable[[Engine, Scope], Outcome]) -> Check:
            self.checks.append(Check(evaluate, **declared))
            return self.checks[-1]

        return add

    def blockers(self, engine: Engine, scope: Scope, blocking: Blocking = Blocking.UP_TO_THE_STAGE) -> list[Finding]:
        """The failures among the checks of this kind that the project file lists under `checks.block_on`."""
        listed = [
            each for each in self.checks if each.blocking is blocking and each.name in scope.project.checks.block_on
        ]
        return [finding for check in listed if not (finding := check(engine, scope)).passed]


def stage(per: Per, version: int, inputs: Sequence[Input | Stage] = (), **declared: Any) -> Callable[[Work], Stage]:
    """A decorator that takes the fields of `Stage`. An input given as a stage means that stage on the same date."""
    for item in inputs:
        if isinstance(item, Stage) and item.per.date_column and not per.date_column:
            raise TypeError(f"Say which dates of {item.name} are read, with {item.name}.on(...).")
    reads = [item if isinstance(item, Input) else Input(item) for item in inputs]
    return lambda write: Stage(write, per, version, reads, **declared)


def in_order(stages: Iterable[Stage]) -> tuple[Stage, ...]:
    """The project's own stages and then those of an experiment, each after its inputs."""
    return tuple(sorted(set(stages), key=lambda each: (each.per.of_experiment, each.depth, each.per.value, each.name)))


def stages_of(stages: Iterable[Stage], project: ProjectFile) -> list[tuple[Stage, str]]:
    """Each stage that the project has, once for each experiment if it belongs to one, with that experiment's name."""
    stages, scopes = list(stages), [Scope(project, name) for name in ("", *project.experiments)]
    return [
        (each, scope.name)
        for scope in scopes
        for each in stages
        if each.per.of_experiment == bool(scope.name) and each.exists(scope)
    ]
