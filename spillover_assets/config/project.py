"""The whole project file, and the calendar that follows from it."""

import re
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Literal, Self
from zlib import crc32
from zoneinfo import ZoneInfo

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from spillover_assets.config.base import Section
from spillover_assets.config.experiments import Experiment, TableFile
from spillover_assets.config.metrics import AnyMetric
from spillover_assets.config.settings import CheckSettings, ClusteringSettings, GraphSettings
from spillover_assets.config.sources import Source, TimeZone
from spillover_assets.config.spark import SparkSettings
from spillover_assets.config.values import Behaviors, Day, Name, UserCondition
from spillover_assets.errors import SpilloverError, suggestion

DAY = timedelta(days=1)
WEEK = timedelta(days=7)
MAX_YEARS = 40
HISTORY_DAYS = 56
LEAD_IN = 4 * WEEK
"""The snapshots that lead up to an experiment's, so that its clusters have settled and their stability is known."""


def days_between(first: date, last: date) -> list[date]:
    """Returns each day from `first` through `last`, both included."""
    return [first + n * DAY for n in range((last - first).days + 1)]


class ProjectFile(Section):
    synthetic: bool = False
    """The events are simulated, and every report says so."""
    timezone: TimeZone = "UTC"
    start: Day
    end: Day | None = None
    sources: tuple[Source, ...] = Field(min_length=1, max_length=1000)
    users: TableFile | None = None
    exclude: UserCondition | None = None
    """The users, such as bots and staff, who are never assigned and whose events count nowhere."""
    recruiting: Behaviors | None = None
    """A newcomer's first such event with another user, in either direction, names their recruiter."""
    snapshots_from: Day | None = None
    """Earlier snapshots are made only for an experiment that uses one."""
    quiet_days: tuple[Day, ...] = ()
    graph: GraphSettings = Field(GraphSettings(), validate_default=True)
    clustering: ClusteringSettings = ClusteringSettings()
    checks: CheckSettings = CheckSettings()
    metrics: dict[Name, AnyMetric] = Field(default_factory=dict, max_length=500)
    experiments: dict[Name, Experiment] = Field(default_factory=dict, max_length=1000)
    daily_run_at: str = Field("06:00", pattern=r"^([01]?[0-9]|2[0-3]):[0-5][0-9]$")
    memory_limit: str | None = None
    engine: Literal["duckdb", "spark"] = "duckdb"
    spark: SparkSettings | None = None

    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @field_validator("memory_limit")
    @classmethod
    def _amount_of_memory(cls, given: str | None) -> str | None:
        if given is not None and not re.fullmatch(r"[0-9]{1,6}(\.[0-9]+)? ?[MGT]i?B", given, re.IGNORECASE):
            raise ValueError(f'"{given}" is not an amount of memory. Write it as 500MB or 4GB.')
        return given

    @field_validator("graph")
    @classmethod
    def _forecast_for_groups(cls, graph: GraphSettings, info: ValidationInfo) -> GraphSettings:
        """A logarithm would weigh a chance meeting in a busy room nearly as a lasting conversation."""
        has_groups = any(source.columns.group for source in info.data.get("sources", ()))
        is_chosen = "strength" in graph.model_fields_set
        return graph.model_copy(update={"strength": "forecast"}) if has_groups and not is_chosen else graph

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start}).")
        last = self.end or self.today()
        if (last - self.start).days > MAX_YEARS * 366:
            raise ValueError(f"from start ({self.start}) to {last} is longer than the limit of {MAX_YEARS} years.")
        if self.engine == "spark" and not self.spark:
            raise ValueError("engine: spark needs a spark section with master, redis and storage.")
        return self

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def table_files(self) -> list[TableFile]:
        """The users file and the imported assignments."""
        return list(filter(None, [self.users, *(each.assignments for each in self.experiments.values())]))

    @property
    def properties(self) -> list[str]:
        """The names of all the sources' properties."""
        return list(dict.fromkeys(name for source in self.sources for name in source.properties))

    def experiment(self, name: str) -> Experiment:
        if name not in self.experiments:
            hint = suggestion(name, self.experiments) or f" It has: {', '.join(self.experiments) or 'none'}."
            raise SpilloverError(f'spillover.yaml has no experiment "{name}".{hint}')
        return self.experiments[name]

    def slug(self, name: str) -> str:
        """An experiment's name, made safe for a file name or an asset key. No two experiments get the same."""
        has_twin = any(other != name and other.casefold() == name.casefold() for other in self.experiments)
        if re.fullmatch(r"[A-Za-z0-9_]{1,80}", name) and not has_twin:
            return name
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:60].strip('_') or 'experiment'}_{crc32(name.encode()):08x}"

    def seed(self, name: str) -> str:
        return self.experiments[name].seed or name

    def primary_metrics(self, name: str) -> tuple[str, ...]:
        """The metrics that the experiment names as primary, or else all that are not guardrails."""
        experiment = self.experiments[name]
        return experiment.primary or tuple(metric for metric in self.metrics if metric not in experiment.guardrails)

    def spillover_behaviors(self, name: str) -> tuple[str, ...] | None:
        """The behaviors that carry the feature: those named, or else those of the graph. None means all."""
        return self.experiments[name].spillover_behavior or self.graph.behaviors

    def clustering_for(self, name: str) -> ClusteringSettings:
        """The project's settings, with the experiment's own cap if it has one."""
        if (cap := self.experiments[name].max_cluster_size) is None:
            return self.clustering
        return self.clustering.model_copy(update={"max_cluster_size": None if cap == "none" else cap})

    def today(self) -> date:
        return datetime.now(ZoneInfo(self.timezone)).date()

    def last_day(self) -> date:
        """The last day of the project that is over."""
        return min(self.end or date.max, self.today() - DAY)

    @property
    def first_snapshot(self) -> date:
        return self.start + self.graph.window_days * DAY

    def window(self, snapshot: date) -> tuple[date, date]:
        """The first and last day that a snapshot sees."""
        return snapshot - self.graph.window_days * DAY, snapshot - DAY

    def snapshots(self, until: date | None = None) -> list[date]:
        """The snapshots whose window is over, now or on `until`. One after `end` counts if an experiment uses it."""
        dates = days_between(self.first_snapshot, (until or self.last_day()) + DAY)[::7]
        used = {self.snapshot_for(name) for name in self.experiments}
        return [day for day in dates if (day <= (self.end or day) or day in used) and self.makes_snapshot(day)]

    def makes_snapshot(self, day: date) -> bool:
        """Whether the project makes a snapshot on this day, which must be on the snapshots' weekday.

        Before `snapshots_from`, it makes only those that an experiment uses, and those in the four weeks before them.
        """
        if day < self.first_snapshot or day >= (self.snapshots_from or day):
            return day >= self.first_snapshot
        return any(used and day <= used <= day + LEAD_IN for used in map(self.snapshot_for, self.experiments))

    def chain_start(self, snapshot: date) -> date:
        """Returns the first snapshot of the unbroken weekly series up to this one. Its clusters start afresh."""
        while self.makes_snapshot(snapshot - WEEK):
            snapshot -= WEEK
        return snapshot

    def snapshot_for(self, name: str) -> date | None:
        """The snapshot that an experiment names, or the latest by its start. None for an imported assignment."""
        experiment = self.experiments[name]
        if experiment.assignments:
            return None
        latest = min(experiment.start, self.end + DAY) if self.end else experiment.start
        return experiment.snapshot or self.first_snapshot + (latest - self.first_snapshot) // WEEK * WEEK

    def starts_after_end(self, name: str) -> bool:
        """Whether the project is over before the experiment's first day, so that it can never have a readout."""
        return self.experiments[name].start > (self.end or date.max)

    def history_start(self, start: date) -> date:
        """The first day that the covariates of an experiment from `start` may see."""
        return max(self.start, start - min(self.graph.window_days, HISTORY_DAYS) * DAY)

    def experiment_days(self, name: str) -> list[date]:
        """The experiment's days that are over."""
        experiment = self.experiments[name]
        return days_between(experiment.start, min(experiment.end or date.max, self.last_day()))
