"""Each arm against control, by every method and in every segment, cumulative from the experiment's start."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import first_few
from spillover_assets.inference.corrections import correct
from spillover_assets.inference.estimate import BLOCKED, NOT_YET, Estimate
from spillover_assets.inference.looks import ALWAYS_VALID, PLANNED_END
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.pipeline.checks import Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, read_plan, store_plan
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import covariates
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.results.bucket_metrics import bucket_metrics
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.looks import LOOKS, MetricLooks
from spillover_assets.stages.results.sums import EVERYONE, ArmBuckets, MetricSums, Segment, sample_outcomes
from spillover_assets.stages.results.verdicts import deciding_test, raises_alarm, verdicts
from spillover_assets.warehouse.engine import Engine, Row

_ANALYSIS_KEYS = {"primary", "guardrails", "alpha", "correction", "headline", "cupac_model", "end"}
_PLOTTED = ("effect", "ci_low", "ci_high", "always_valid_ci_low", "always_valid_ci_high")


def analysis_settings(scope: Scope) -> Any:
    return [
        scope.experiment.model_dump(include=_ANALYSIS_KEYS),
        {name: metric.direction for name, metric in scope.project.metrics.items()},
        scope.project.checks.model_dump(include={"min_wgsr", "block_on"}),
    ]


def _headline_figures(engine: Engine, scope: Scope) -> dict[date, dict[str, float]]:
    figures: dict[date, dict[str, float]] = defaultdict(dict)
    days = engine.among("day", scope.days)
    for row in engine.read(f"FROM readouts WHERE experiment = $name AND headline AND {days}", name=scope.name):
        subject = f"{row['metric']}, {row['arm']} by {row['design']}"
        figures[row["day"]] |= {f"{subject}: {column}": row[column] for column in _PLOTTED if row[column] is not None}
    return figures


@stage(
    per=Per.EXPERIMENT_DAY,
    version=2,
    inputs=[bucket_metrics, containment, covariates, assignments, interactions.since_start()],
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=["readouts", "segment_readouts", "verdicts", LOOKS],
    settings=analysis_settings,
    figures=_headline_figures,
)
def readouts(engine: Engine, scope: Scope) -> None:
    """Each arm's effect on each metric against control, by every method, with intervals."""
    plan = read_plan(engine, scope.name) or AnalysisPlan.of(scope)
    overall: list[Row] = []
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in read_frozen(engine, scope.name).designs.items():
            outcomes, blocked = sample_outcomes(engine, scope, design), _blocked_days(engine, scope, design)
            for metric in scope.formulas:
                engine.progress(f"Readouts of {metric} in {scope.name}")
                sums = MetricSums(engine, scope, design, metric)
                looks = MetricLooks(engine, scope, design, metric, plan.end)
                key = {"experiment": scope.name, "design": design, "metric": metric}
                by_segment: list[Row] = []
                for day in looks.days():
                    segments = sums.on(day, outcomes[day][metric] if outcomes else None)
                    comparison = _Comparison(scope, key | {"day": day}, list(arms), blocked.get(day), looks)
                    overall += comparison.rows(EVERYONE, segments.pop(EVERYONE), METHODS)
                    by_segment += comparison.segment_rows(segments)
                engine.write("segment_readouts", by_segment)
    engine.write("readouts", overall)
    _write_verdicts(engine, scope, plan, [row for row in overall if row["headline"]])


def _write_verdicts(engine: Engine, scope: Scope, plan: AnalysisPlan, headlines: list[Row]) -> None:
    roles, day_and_design = plan.roles(scope), itemgetter("day", "design")
    groups = groupby(sorted(headlines, key=day_and_design), key=day_and_design)
    rows = [row for _, group in groups for row in verdicts(scope, roles, list(group))]
    engine.write("verdicts", rows)
    worse = [row["metric"] for row in rows if "worse" in (row[f"{ALWAYS_VALID}verdict"], row[f"{PLANNED_END}verdict"])]
    store_plan(engine, scope.name, plan.after_readouts(scope, worse))


def _blocked_days(engine: Engine, scope: Scope, design: str) -> dict[date, str]:
    """The days whose readouts by cluster a failed check on `containment` withholds, each with the reason."""
    days = (Scope(scope.project, scope.name, (day,)) for day in scope.days if design == "cluster")
    return {one.day: failed.description for one in days for failed in containment.blockers(engine, one)}


@dataclass(frozen=True)
class _Comparison:
    """Compares the arms on one metric, in one design, on one day. Control is the first of `arms`."""

    scope: Scope
    key: Row
    arms: list[str]
    why_blocked: str | None
    looks: MetricLooks

    def rows(self, segment: Segment, buckets: ArmBuckets, methods: Iterable[str]) -> Iterator[Row]:
        (control, *others), day = self.arms, self.key["day"]
        numbers = self.looks.buckets(day, segment)
        for arm in others:
            pair = (buckets.arms == arm) | (buckets.arms == control)
            sums, treated = buckets.sums.take(pair), buckets.arms[pair] == arm
            users = {"control_users": int(sums.users @ ~treated), "treatment_users": int(sums.users @ treated)}
            for method, estimate in self._estimates(sums, treated, methods).items():
                names = {"arm": arm, "method": method, "headline": method == self.scope.experiment.headline}
                sequential = self.looks.add(day, (*segment, arm, method), 2 * numbers[pair] + treated, estimate)
                yield self.key | names | estimate.columns() | sequential | users

    def segment_rows(self, segments: dict[Segment, ArmBuckets]) -> list[Row]:
        """All segments and arms are one family, since whoever slices a readout looks at all the slices."""
        experiment = self.scope.experiment
        rows: list[Row] = [
            row | {"attribute": attribute, "segment": segment}
            for (attribute, segment), buckets in segments.items()
            for row in self.rows((attribute, segment), buckets, [experiment.headline])
        ]
        corrected = correct([row["p_value"] for row in rows], ["segment"] * len(rows), experiment.correction)
        return [row | {"corrected_p_value": p_value} for row, p_value in zip(rows, corrected, strict=True)]

    def _estimates(self, sums: Sums, treated: NDArray[np.bool_], methods: Iterable[str]) -> dict[str, Estimate]:
        experiment, needed = self.scope.experiment, self.scope.formulas[self.key["metric"]].days_needed
        if (self.key["day"] - experiment.start).days + 1 < needed:
            return dict.fromkeys(methods, Estimate(NOT_YET, f"This metric has no value before day {needed}."))
        if self.why_blocked:
            return dict.fromkeys(methods, Estimate(BLOCKED, self.why_blocked))
        return read_out(sums, treated, methods, experiment.alpha, trees=experiment.cupac_model == "trees")


@readouts.check(
    subject="Guardrails",
    failure="A guardrail looks worse than control",
    consequence="The feature may be doing harm.",
    applies=lambda scope: bool(scope.experiment.guardrails),
)
def guardrails(engine: Engine, scope: Scope) -> Outcome:
    """No guardrail is worse than control, by a test that holds for daily looks, unless it is within its margin."""
    plan, harmed = read_plan(engine, scope.name), []
    sql = "FROM verdicts WHERE experiment = $name AND day = $day ORDER BY p_value, design, metric, arm"
    for row in engine.read(sql, name=scope.name, day=scope.day):
        if raises_alarm(row, test := deciding_test(plan, row)):
            p_value = row[f"corrected_{test}p_value"]
            harmed.append(f"{row['metric']} in {row['arm']} (by {row['design']}, p = {p_value:.2g})")
    return Outcome(not harmed, f"On {scope.day}, worse than control: {first_few(harmed)}." if harmed else "")


@readouts.check(
    subject="Analysis fixed in advance",
    failure="The analysis changed after results were available",
    consequence="A choice made with the results in view can make chance look like an effect.",
)
def analysis_plan(engine: Engine, scope: Scope) -> Outcome:
    """The analysis is the one that was set before the first readout."""
    plan = read_plan(engine, scope.name)
    changes = plan.changes(scope) if plan else []
    problem = (
        f"The analysis of {scope.name} changed after its first readout: {'; '.join(changes)}. "
        "If the results prompted that, its p-values and intervals claim too much."
    )
    return Outcome(not changes, problem if changes else "")
