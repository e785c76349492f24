"""The calendars that stages follow, and the part of a project that one is asked to work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from spillover_assets.config.experiments import Experiment
from spillover_assets.config.project import DAY, ProjectFile, days_between
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import formulas_of
from spillover_assets.warehouse.engine import Engine

Made = TypeVar("Made")


class Per(Enum):
    """What a stage has one partition for."""

    PROJECT_DAY = auto()
    PROJECT = auto()
    SNAPSHOT = auto()
    EXPERIMENT = auto()
    EXPERIMENT_DAY = auto()

    @property
    def of_experiment(self) -> bool:
        return self in (Per.EXPERIMENT, Per.EXPERIMENT_DAY)

    @property
    def date_column(self) -> str | None:
        """The column that holds a row's partition, in every table of the stage."""
        return None if self in (Per.PROJECT, Per.EXPERIMENT) else "snapshot" if self is Per.SNAPSHOT else "day"

    def days(self, project: ProjectFile, name: str) -> Sequence[date]:
        """The dates of the partitions that exist today. A calendar without dates has none."""
        if self is Per.PROJECT_DAY:
            return days_between(project.start, project.last_day())
        if self is Per.SNAPSHOT:
            return project.snapshots()
        return project.experiment_days(name) if self is Per.EXPERIMENT_DAY else []


def span(first: date, last: date) -> str:
    return str(first) if first == last else f"{first} to {last}"


class Partition(NamedTuple):
    stage: str
    experiment: str = ""
    day: date | None = None

    def __str__(self) -> str:
        owner = f" of {self.experiment}" if self.experiment else ""
        return self.stage + owner + (f" on {self.day}" if self.day else "")


@dataclass(frozen=True)
class Scope:
    project: ProjectFile
    name: str = ""
    """The name of the experiment, in a stage that belongs to one."""
    days: tuple[date, ...] = ()
    """The partitions' dates, in order but not always consecutive. A stage per snapshot gets one at a time."""
    _shared: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def experiment(self) -> Experiment:
        return self.project.experiments[self.name]

    @property
    def day(self) -> date:
        """The last of `days`."""
        return self.days[-1]

    def days_before(self, most: int) -> list[date]:
        """Returns the last days of the experiment's pre-period, at most this many."""
        start = self.experiment.start
        return days_between(self.project.history_start(start), start - DAY)[-most:]

    def shared(self, make: Callable[[Engine, "Scope"], Made], engine: Engine) -> Made:
        """Returns `make(engine, self)`, which is called once for all the checks that are given this scope."""
        if make not in self._shared:
            self._shared[make] = make(engine, self)
        return self._shared[make]

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return formulas_of(self.project)
