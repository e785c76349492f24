"""Which events can no longer be read, and which results are therefore final."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.warehouse.engine import Engine


def last_day_of(project: ProjectFile, name: str) -> date:
    """The last day on which the project file lets an experiment be read out."""
    return min(project.experiments[name].end or date.max, project.end or date.max)


@dataclass(frozen=True)
class Reading:
    """The days that an experiment's stored readouts rest on, from its pre-period to its last readout."""

    first: date
    last: date
    finished: bool


def _readings(engine: Engine, project: ProjectFile) -> dict[str, Reading]:
    """Returns the days read by each experiment that has readouts, even if it has left the project file."""
    found = {}
    for row in engine.read("""
        SELECT experiment, least(first, first_day) AS first, last, coalesce(finished AND day = last, false) AS finished
        FROM (
            SELECT experiment, min(day) AS first, max(day) AS last FROM bookkeeping.partitions
            WHERE stage = 'readouts' GROUP BY experiment
        )
        LEFT JOIN (SELECT experiment, min(first_day) AS first_day FROM covariates GROUP BY 1) USING (experiment)
        LEFT JOIN bookkeeping.standings USING (experiment)
    """):
        first, finished = row["first"], row["finished"]
        if experiment := project.experiments.get(row["experiment"]):
            finished = finished or row["last"] >= last_day_of(project, row["experiment"])
            if finished:  # a longer pre-period would be read at the next run
                first = min(first, project.history_start(experiment.start))
        found[row["experiment"]] = Reading(first, row["last"], finished)
    return found


class Retention:
    """Which experiments are final, and which days' events must stay, once files expire or days are forgotten."""

    def __init__(self, engine: Engine, project: ProjectFile) -> None:
        self._engine, self._project, self.forgotten_before = engine, project, forgotten_before(engine)
        sql = "SELECT DISTINCT day FROM bookkeeping.file_days WHERE expired AND day IS NOT NULL"
        self._expired = {row["day"] for row in engine.read(sql)}

    @cached_property
    def readings(self) -> dict[str, Reading]:
        return _readings(self._engine, self._project)

    @cached_property
    def final(self) -> dict[str, str]:
        """The experiments whose results are never recomputed, each with the reason."""
        final = {}
        for name, reading in self.readings.items():
            if reading.first < self.forgotten_before:
                final[name] = self.why_forgotten
            elif reading.first < self._project.start and reading.finished:
                final[name] = f"it used events from before the project's start, {self._project.start}"
        return final

    @property
    def why_forgotten(self) -> str:
        return f"the events before {self.forgotten_before} were forgotten"

    def keeps(self, day: date) -> bool:
        """Whether a day's events stay when it leaves the calendar: no file has them, or a final result used them."""
        spans = (self.readings[name] for name in self.final)
        return day in self._expired or any(each.first <= day <= each.last for each in spans)

    def refuse_to_cut(self, name: str) -> None:
        """Raises an error if an edit of the calendar would leave a live experiment with part of its events."""
        project, reading = self._project, self.readings.get(name)
        if not reading or name in self.final:
            return
        if reading.first < project.start:
            raise SpilloverError(
                f'spillover.yaml: start is {project.start}, but "{name}" is still live, and its readouts rest on the '
                f"events from {reading.first}. Nothing was changed. Keep start on or before that day until it has "
                "ended. Expired files need no change to start."
            )
        if (first := project.history_start(project.experiments[name].start)) < self.forgotten_before:
            raise SpilloverError(
                f'spillover.yaml: "{name}" is still live, and its pre-period would now begin on {first}, but '
                f"{self.why_forgotten}. Nothing was changed. Undo the edit of start or graph.window_days."
            )
