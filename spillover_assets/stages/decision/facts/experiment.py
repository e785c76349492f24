"""An experiment's results and checks, through one day."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

from spillover_assets.config.experiments import Experiment
from spillover_assets.config.project import ProjectFile
from spillover_assets.inference.cohorts import MEMBERS
from spillover_assets.inference.corrections import PRIMARY, ROLES
from spillover_assets.inference.looks import ALWAYS_VALID, FIXED
from spillover_assets.pipeline.checks import Finding
from spillover_assets.pipeline.findings import standing_findings
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, read_plan
from spillover_assets.stages.assignments.frozen import Frozen, read_all
from spillover_assets.stages.chain import CHECKS, STAGES
from spillover_assets.stages.decision.facts.assignment import Assignment
from spillover_assets.stages.decision.facts.cohorts import Parts, read_parts
from spillover_assets.stages.decision.facts.launch import Launch, read_launches
from spillover_assets.stages.decision.facts.periods import Periods, read_periods
from spillover_assets.stages.decision.facts.result import Result, as_measured
from spillover_assets.stages.results.counts import counts_between_users
from spillover_assets.stages.results.readouts import CHECKED_FIRST
from spillover_assets.stages.results.verdicts import deciding_test
from spillover_assets.warehouse.engine import Engine, Row

MOST_IN_DETAIL = 12
"""Every metric and arm gets its effect and verdict. This many also get their days, methods and segments."""
_TRIGGERED = "triggered_readouts"


def _place(name: str, names: list[str]) -> tuple[int, str]:
    """Returns a key that sorts names in the project file's order, with those that have left it last."""
    return names.index(name) if name in names else len(names), name


@dataclass(frozen=True)
class Facts:
    """An experiment's stored results and checks. It reads each table on first use, so keep the warehouse open."""

    freshness: Freshness
    name: str
    day: date | None
    """The last day whose readouts the report shows, or None before there are any."""
    behind: bool = False
    """Later readouts are stored, but the project file or the events have changed since."""
    waiting: str | None = None
    """Why the next day, which is over, cannot be read out."""

    @property
    def project(self) -> ProjectFile:
        return self.freshness.project

    @cached_property
    def scope(self) -> Scope:
        return Scope(self.project, self.name)

    @property
    def experiment(self) -> Experiment:
        return self.project.experiments[self.name]

    @property
    def final(self) -> bool:
        """Whether the experiment is finished, as planned or not."""
        return self.ends_as_planned or (self.day is not None and self.day == self.experiment.end)

    @cached_property
    def plan(self) -> AnalysisPlan | None:
        return read_plan(self.freshness.engine, self.name)

    @property
    def ends_as_planned(self) -> bool:
        """Whether this is the last day as it was planned. If not, the verdict rests on the sequential test."""
        return self.plan is not None and self.plan.ends_as_planned(self.day)

    @property
    def alpha(self) -> float:
        """The level that the results were made with."""
        return next(filter(None, (result.row["alpha"] for result in self.all_results)), self.experiment.alpha)

    @property
    def correction(self) -> str:
        """The correction that the primary metrics' results were made with."""
        rows = (result.row for result in self.all_results if result.row["role"] == PRIMARY)
        return next((row["correction"] for row in rows), self.experiment.correction)

    @cached_property
    def frozen(self) -> Frozen | None:
        return read_all(self.freshness.engine, [self.name]).get(self.name)

    @cached_property
    def assignment(self) -> Assignment:
        return Assignment(self.freshness.engine, self.name, self.day, self.frozen)

    @property
    def design(self) -> str:
        """The design to decide on."""
        return next(iter(self.assignment.designs), "cluster")

    @cached_property
    def findings(self) -> list[Finding]:
        """Every check that bears on the last readout: on the events that it used, its snapshot and the experiment."""
        last, snapshot = self.day or date.min, self.frozen.snapshot if self.frozen else None
        spans = {
            Per.PROJECT_DAY: (self.experiment.start, last),
            Per.SNAPSHOT: (snapshot or date.max, snapshot or date.min),
        }
        found = {  # the experiment's stages come last, so its own checks replace the project's of the same name
            finding.check: finding
            for stage in STAGES
            if stage.exists(self.scope)
            for finding in standing_findings(self.freshness, stage, self.name, *spans.get(stage.per, (date.min, last)))
        }
        return [finding for check, finding in found.items() if CHECKS[check].applies(self.scope)]

    @cached_property
    def all_results(self) -> list[Result]:
        """The results of both designs, by role and then in the project file's order."""
        rows = self._read("FROM bookkeeping.judged WHERE experiment = $name AND day = $day")
        metrics, arms = list(self.project.metrics), list(self.experiment.arms)

        def place(row: Row) -> tuple[object, ...]:
            return ROLES.index(row["role"]), _place(row["metric"], metrics), _place(row["arm"], arms), row["design"]

        return [self._result(row) for row in sorted(rows, key=place)]

    def _result(self, row: Row) -> Result:
        # A final result keeps the settings that it was made with, but takes today's labels.
        (formula, _), (_, entry) = as_measured(self.project, row), as_measured(self.freshness.project, row)
        return Result(row, self.final, deciding_test(self.plan, row["day"]), formula, entry)

    @cached_property
    def results(self) -> list[Result]:
        return [result for result in self.all_results if result.row["design"] == self.design]

    @property
    def cohort(self) -> str:
        """Whom the results are of."""
        return next((result.row["cohort"] for result in self.results), MEMBERS)

    @cached_property
    def of_members(self) -> list[Result]:
        """The headline readouts of both designs on the members alone, which have no verdicts."""
        rows = self._read("FROM readouts WHERE experiment = $name AND day = $day AND headline")
        return [Result(row, self.final, FIXED) for row in rows]

    @cached_property
    def parts(self) -> Parts:
        """The results of members and of newcomers, for each comparison in which newcomers count."""
        return read_parts(self.freshness.engine, self.name, self.day, self.results)

    @cached_property
    def periods(self) -> dict[tuple[str, str], Periods]:
        """The results week by week, by metric and arm. It is empty for a final result that was made without them."""
        return read_periods(self.freshness.engine, self.name, self.day, self.results)

    @cached_property
    def detailed(self) -> list[Result]:
        return [result for result in self.results if result.row["effect"] is not None][:MOST_IN_DETAIL]

    @cached_property
    def days(self) -> dict[tuple[str, str], list[Result]]:
        """Each detailed comparison's result on every day so far, with the interval that could be decided on then."""
        rows = self._details("bookkeeping.judged", "day < $day", "day")
        return {
            last.key: [*(Result(row, False, ALWAYS_VALID) for row in rows[last.key]), last] for last in self.detailed
        }

    @cached_property
    def methods(self) -> dict[tuple[str, str], list[Row]]:
        return self._details("readouts", "day = $day", "method <> 'dim', method <> 'cuped', method")

    @cached_property
    def segments(self) -> dict[tuple[str, str], list[Row]]:
        """The readouts by segment, with the largest segment of each attribute first."""
        return self._details(
            "segment_readouts", "day = $day", "attribute, control_users + treatment_users DESC, segment"
        )

    @cached_property
    def launches(self) -> dict[tuple[str, str], Launch]:
        """The effect at full rollout, by metric and arm."""
        return read_launches(self.freshness, self.name, self.day)

    @cached_property
    def unexamined_gains(self) -> list[Result]:
        """The gains in primary counts between users that may yet prove to come at other users' cost.

        The effect at full rollout tells. It is made after the readouts, so a run can stop between the two.
        """
        gains = [one for one in self.results if one.is_win]
        readouts = Partition("readouts", self.name, self.day)
        is_due = self.freshness.is_current(readouts) and not self.freshness.must_stay(readouts)
        if not (self.day and gains and is_due) or self.launches:
            return []
        counts = counts_between_users(self.freshness.engine, Scope(self.project, self.name, (self.day,)))
        return [one for one in gains if one.row["metric"] in counts]

    @property
    def plotted(self) -> list[tuple[Result, Launch]]:
        """The comparisons that get a plot of the outcome against exposure."""
        found = ((result, self.launches.get(result.key)) for result in self.detailed)
        return [(result, launch) for result, launch in found if launch and launch.points and not launch.withheld]

    @cached_property
    def triggered(self) -> dict[tuple[str, str], Row]:
        """The readouts of the users who triggered, unless they are stale."""
        if not (self.experiment.trigger and self.freshness.is_current(Partition(_TRIGGERED, self.name, self.day))):
            return {}
        return {key: row for key, rows in self._details(_TRIGGERED, "day = $day", "metric").items() for row in rows}

    @cached_property
    def interference(self) -> dict[tuple[str, str], Row]:
        rows = self._read("FROM interference WHERE experiment = $name AND day = $day")
        return {(row["metric"], row["arm"]): row for row in rows}

    def _details(self, table: str, condition: str, order: str) -> dict[tuple[str, str], list[Row]]:
        rows: dict[tuple[str, str], list[Row]] = {result.key: [] for result in self.detailed}
        among = self.freshness.engine.among
        for row in self._read(
            f"""
            FROM {table} WHERE experiment = $name AND design = $design AND {condition}
                AND {among("metric", {metric for metric, _ in rows})} AND {among("arm", {arm for _, arm in rows})}
            ORDER BY {order}
            """,
            design=self.design,
        ):
            rows.get((row["metric"], row["arm"]), []).append(row)
        return rows

    def _read(self, sql: str, **values: object) -> list[Row]:
        return self.freshness.engine.read(sql, name=self.name, day=self.day, **values)


def current_facts(engine: Engine, project: ProjectFile, name: str) -> Facts:
    """Returns the facts through the last day before any that is stale.

    A stale day's figures would be shown beside settings that they were not made with.
    """
    freshness = Freshness(engine, project, STAGES)
    freshness.refuse_edits([name])
    stored = [partition for partition in freshness.stored if partition[:2] == ("readouts", name)]
    made = {partition.stage for partition in freshness.stored if partition.experiment == name}
    checked = [each.stage for each in CHECKED_FIRST if each.stage.exists(Scope(project, name))]
    needed, last = ["readouts", "interference", *(each.name for each in checked if each.name in made)], None
    for partition in sorted(stored):
        if not all(freshness.is_current(partition._replace(stage=stage)) for stage in needed):
            return Facts(freshness, name, last, behind=True)
        last = partition.day
    reasons = (reason for partition, reason in freshness.waiting.items() if partition[:2] == ("readouts", name))
    return Facts(freshness, name, last, waiting=next(reasons, None))
