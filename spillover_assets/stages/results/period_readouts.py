"""The headline readouts for each week since a user's entry, each with a test against the weeks before it."""

from collections import defaultdict
from datetime import date
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.estimate import BLOCKED, OK, Estimate, Floats
from spillover_assets.inference.looks import alone
from spillover_assets.inference.periods import DIFFERS, WEEK, Found, against_earlier, with_tests
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import Frozen, read_frozen
from spillover_assets.stages.covariates.covariates import covariates
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED
from spillover_assets.stages.results.bucket_metrics import bucket_metrics
from spillover_assets.stages.results.cohorts import Pair, pair_of
from spillover_assets.stages.results.comparison import Comparison, Withheld, blocking_settings
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.period_sums import CAPS, SUMS, has_weeks, write_period_sums
from spillover_assets.stages.results.sums import MetricSums, SampleOutcomes, sample_outcomes
from spillover_assets.stages.results.weeks import Week, weeks_by_day
from spillover_assets.warehouse.engine import Engine, Row

TABLE = "period_readouts"
NO_PERIODS = "no_periods"

_OWN_DAYS = Estimate(NO_PERIODS, "This metric names the days that it is of, so it has no figure by week.")


def _settings(scope: Scope) -> Any:
    return [scope.experiment.model_dump(include={"alpha", "headline", "cupac_model", "end"}), blocking_settings(scope)]


def _held_back(scope: Scope, arrival: Arrival) -> str | None:
    """A partial day waits as its readouts do, unless they are stored: they could not stay without this stage."""
    read = arrival.retention.readings.get(scope.name)
    return None if read and scope.day <= read.last else arrival.why_partial(scope.day)


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[bucket_metrics.since_start(), containment, covariates, assignments, interactions.since_start(), ARRIVED],
    held_back=_held_back,
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=[TABLE, SUMS, CAPS],
    settings=_settings,
)
def period_readouts(engine: Engine, scope: Scope) -> None:
    """Each arm's effect in each week since a user's entry, and whether it differs from the weeks before."""
    frozen, cohort = read_frozen(engine, scope.name), deciding_cohort(engine, scope)
    write_period_sums(engine, scope, cohort)
    made: list[Row] = []
    known: dict[tuple[object, ...], list[Row]] = defaultdict(list)
    eves = engine.among("day", {day - DAY for day in scope.days})
    for row in engine.read(f"FROM {TABLE} WHERE experiment = $name AND {eves} ORDER BY period", name=scope.name):
        known[row["design"], row["metric"], row["arm"], row["day"]].append(row)
    training = Scope(scope.project, scope.name, tuple(sorted({_training_day(scope, day) for day in scope.days})))
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in frozen.designs.items():
            outcomes, withheld = sample_outcomes(engine, training, design), Withheld(engine, scope, design)
            for metric, formula in scope.formulas.items():
                engine.progress(f"Readouts of {metric} in {scope.name} by week")
                reader = _Reader(engine, scope, frozen, cohort, design, metric, outcomes)
                for day, weeks in weeks_by_day(engine, scope, design, metric):
                    instead = withheld.on(day, metric) if has_weeks(formula) else _OWN_DAYS
                    comparison = Comparison(scope, reader.key | {"day": day}, list(arms), instead)
                    for arm in list(arms)[1:]:
                        rows = reader.rows(comparison, arm, weeks, known[design, metric, arm, day - DAY])
                        known[design, metric, arm, day] = rows
                        made += rows
    engine.write(TABLE, made)


def _training_day(scope: Scope, day: date) -> date:
    """Returns the day whose outcomes the user model learns from: the end of the last whole week, or else the start."""
    number = (day - scope.experiment.start).days + 1
    return scope.experiment.start if number < WEEK else day - number % WEEK * DAY


class _Reader:
    """Makes the rows of one metric in one design."""

    def __init__(
        self,
        engine: Engine,
        scope: Scope,
        frozen: Frozen,
        cohort: str,
        design: str,
        metric: str,
        outcomes: dict[date, dict[str, SampleOutcomes]],
    ) -> None:
        self._scope, self._frozen, self._cohort = scope, frozen, cohort
        self.key: Row = {"experiment": scope.name, "design": design, "metric": metric}
        self._sums = sums = MetricSums(engine, scope, design, metric)
        self._covariates = lru_cache(1)(lambda day: sums.covariates(day, outcomes[day][metric] if outcomes else None))

    def rows(self, comparison: Comparison, arm: str, weeks: list[Week], yesterday: list[Row]) -> list[Row]:
        """Returns an arm's rows of one day. A week that no user was in on the day keeps the figures of `yesterday`."""
        day, experiment = comparison.key["day"], self._scope.experiment
        rows, changed = [], []
        for week, last in zip_longest(weeks, yesterday):
            if last and not (week.is_open or comparison.withheld or last["status"] == BLOCKED):
                rows.append(last | {"day": day})
            else:
                rows.append(self._row(comparison, arm, week) | {DIFFERS: last and last[DIFFERS]})
                changed.append(week.period)
        return with_tests(rows, changed, (day - experiment.start).days + 1, day == experiment.end)

    def _row(self, comparison: Comparison, arm: str, week: Week) -> Row:
        day, experiment = comparison.key["day"], self._scope.experiment
        first_began = day - WEEK * (week.period - 1) * DAY
        covariates = None if comparison.withheld else self._covariates(_training_day(self._scope, day))

        def read_out(figures: Floats) -> tuple[Pair, Found]:
            of_members, of_newcomers = week.split(figures)
            members = self._sums.of_entered(first_began, covariates, of_members)
            pair = pair_of(self._scope, self._frozen, self.key, arm, members, of_newcomers)
            return pair, comparison.estimate(pair.buckets, self._cohort)

        pair, now = read_out(week.figures)
        before = read_out(week.earlier)[1] if week.period > 1 and now[0].status == OK else None
        return (
            comparison.cohort_row(pair, arm, self._cohort, now)
            | alone((first_began - experiment.start).days + 1, now[0], experiment.alpha)
            | {"cohort": self._cohort, "period": week.period, "days": week.days}
            | against_earlier(now, before)
        )
