"""Each arm against control, by every method and in every segment, cumulative from the experiment's start."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from spillover_assets.errors import first_few
from spillover_assets.inference.corrections import GUARDRAIL, correct, verdict
from spillover_assets.inference.estimate import BLOCKED, NOT_YET, Estimate
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.pipeline.checks import Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import covariates
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.results.analysis_plan import changes_of_plan, record_plan
from spillover_assets.stages.results.bucket_metrics import bucket_metrics
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.sums import EVERYONE, ArmBuckets, MetricSums, Segment, sample_outcomes
from spillover_assets.warehouse.engine import Engine, Row

_ANALYSIS_KEYS = {"primary", "guardrails", "alpha", "correction", "headline", "cupac_model", "end"}
_PLOTTED = ("effect", "ci_low", "ci_high", "always_valid_ci_low", "always_valid_ci_high")
_REPEATED = ("experiment", "day", "design", "metric", "arm", "method", "p_value")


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
    tables=["readouts", "segment_readouts", "verdicts"],
    settings=analysis_settings,
    figures=_headline_figures,
)
def readouts(engine: Engine, scope: Scope) -> None:
    """Each arm's effect on each metric against control, by every method, with intervals."""
    overall: list[Row] = []
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in read_frozen(engine, scope.name).designs.items():
            outcomes, blocked = sample_outcomes(engine, scope, design), _blocked_days(engine, scope, design)
            for metric in scope.formulas:
                engine.progress(f"Readouts of {metric} in {scope.name}")
                sums = MetricSums(engine, scope, design, metric)
                key = {"experiment": scope.name, "design": design, "metric": metric}
                by_segment: list[Row] = []
                for day in scope.days:
                    segments = sums.on(day, outcomes[day][metric] if outcomes else None)
                    comparison = _Comparison(scope, key | {"day": day}, list(arms), blocked.get(day))
                    overall += comparison.rows(segments.pop(EVERYONE), METHODS)
                    by_segment += comparison.segment_rows(segments)
                engine.write("segment_readouts", by_segment)
    record_plan(engine, scope)
    engine.write("readouts", overall)
    engine.write("verdicts", list(_verdicts(scope, overall)))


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

    def rows(self, buckets: ArmBuckets, methods: Iterable[str]) -> Iterator[Row]:
        control, *others = self.arms
        for arm in others:
            pair = (buckets.arms == arm) | (buckets.arms == control)
            sums, treated = buckets.sums.take(pair), buckets.arms[pair] == arm
            users = {"control_users": int(sums.users @ ~treated), "treatment_users": int(sums.users @ treated)}
            for method, estimate in self._estimates(sums, treated, methods).items():
                names = {"arm": arm, "method": method, "headline": method == self.scope.experiment.headline}
                yield self.key | names | estimate.columns() | users

    def segment_rows(self, segments: dict[Segment, ArmBuckets]) -> list[Row]:
        """All segments and arms are one family, since whoever slices a readout looks at all the slices."""
        experiment = self.scope.experiment
        rows: list[Row] = [
            row | {"attribute": attribute, "segment": segment}
            for (attribute, segment), buckets in segments.items()
            for row in self.rows(buckets, [experiment.headline])
        ]
        corrected = correct([row["p_value"] for row in rows], ["segment"] * len(rows), experiment.correction)
        return [row | {"corrected_p_value": p_value} for row, p_value in zip(rows, corrected, strict=True)]

    def _estimates(self, sums: Sums, treated: NDArray[np.bool_], methods: Iterable[str]) -> dict[str, Estimate]:
        experiment, needed = self.scope.experiment, self.scope.formulas[self.key["metric"]].days_needed
        look = (self.key["day"] - experiment.start).days + 2 - needed
        if look < 1:
            return dict.fromkeys(methods, Estimate(NOT_YET, f"This metric has no value before day {needed}."))
        if self.why_blocked:
            return dict.fromkeys(methods, Estimate(BLOCKED, self.why_blocked))
        return read_out(sums, treated, methods, experiment.alpha, look, experiment.cupac_model == "trees")


def _verdicts(scope: Scope, overall: list[Row]) -> Iterator[Row]:
    def family_of(row: Row) -> tuple[date, str]:
        return row["day"], row["design"]

    experiment = scope.experiment
    roles = dict.fromkeys(scope.project.primary_metrics(scope.name), "primary")
    roles |= dict.fromkeys(experiment.guardrails, GUARDRAIL)
    for _, group in groupby(sorted((row for row in overall if row["headline"]), key=family_of), key=family_of):
        rows = list(group)
        their_roles = [roles.get(row["metric"], "secondary") for row in rows]
        fixed = correct([row["p_value"] for row in rows], their_roles, experiment.correction)
        always = correct([row["always_valid_p_value"] for row in rows], their_roles, experiment.correction)
        for row, role, p_value, always_valid in zip(rows, their_roles, fixed, always, strict=True):
            good = 1 if scope.project.metrics[row["metric"]].direction == "up" else -1
            gain = row["effect"] and row["effect"] * good
            yield {name: row[name] for name in _REPEATED} | {
                "role": role,
                "correction": "none" if role == GUARDRAIL else experiment.correction,
                "corrected_p_value": p_value,
                "verdict": verdict(gain, p_value, experiment.alpha),
                "corrected_always_valid_p_value": always_valid,
                "always_valid_verdict": verdict(gain, always_valid, experiment.alpha),
            }


@readouts.check(
    subject="Guardrails",
    failure="A guardrail looks worse than control",
    consequence="The feature may be doing harm.",
    applies=lambda scope: bool(scope.experiment.guardrails),
)
def guardrails(engine: Engine, scope: Scope) -> Outcome:
    """No guardrail metric is significantly worse than control."""
    rows = engine.read(
        """
        SELECT * FROM verdicts WHERE experiment = $name AND day = $day AND role = 'guardrail' AND verdict = 'worse'
        ORDER BY p_value, design, metric, arm
        """,
        name=scope.name,
        day=scope.day,
    )
    harmed = [f"{row['metric']} in {row['arm']} (by {row['design']}, p = {row['p_value']:.2g})" for row in rows]
    return Outcome(not harmed, f"On {scope.day}, worse than control: {first_few(harmed)}." if harmed else "")


@readouts.check(
    subject="Analysis fixed in advance",
    failure="The analysis changed after results were available",
    consequence="A choice made with the results in view can make chance look like an effect.",
)
def analysis_plan(engine: Engine, scope: Scope) -> Outcome:
    """The analysis is the one that was set before the first readout."""
    changes = changes_of_plan(engine, scope)
    problem = (
        f"The analysis of {scope.name} changed after its first readout: {'; '.join(changes)}. "
        "If the results prompted that, its p-values and intervals claim too much."
    )
    return Outcome(not changes, problem if changes else "")
