"""Each arm against control, by every method and in every segment, cumulative from the experiment's start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from spillover_assets.errors import first_few
from spillover_assets.inference.corrections import GUARDRAIL, correct, verdict
from spillover_assets.inference.estimate import BLOCKED, NOT_YET, Estimate
from spillover_assets.inference.methods import METHODS, Sums, read_out
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.results import analysis_plan
from spillover_assets.stages.results.containment import observed_wgsr
from spillover_assets.stages.results.sums import EVERYONE, ArmBuckets, MetricSums, Segment, sample_outcomes
from spillover_assets.warehouse.engine import Engine, Row

TABLES = ("readouts", "segment_readouts", "verdicts")
CHECKS = {
    "guardrails": "No guardrail metric is significantly worse than control.",
    "analysis_plan": analysis_plan.STATEMENT,
}

_REPEATED = ("experiment", "day", "design", "metric", "arm", "method", "p_value")


def write(engine: Engine, scope: Scope) -> None:
    overall: list[Row] = []
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in read_frozen(engine, scope.name).designs.items():
            outcomes, blocked = sample_outcomes(engine, scope, design), _blocked_days(engine, scope, design)
            for metric in scope.project.formulas:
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
    analysis_plan.record(engine, scope)
    engine.write("readouts", overall)
    engine.write("verdicts", list(_verdicts(scope, overall)))


def _blocked_days(engine: Engine, scope: Scope, design: str) -> dict[date, str]:
    """With the reason for each."""
    findings = {day: observed_wgsr(engine, scope, day) for day in scope.days if design == "cluster"}
    return {day: finding.description for day, finding in findings.items() if finding.blocks(scope.project)}


@dataclass(frozen=True)
class _Comparison:
    """Of one metric, in one design, on one day. Control is the first of `arms`."""

    scope: Scope
    key: Row
    arms: list[str]
    why_blocked: str | None

    def rows(self, buckets: ArmBuckets, methods: Sequence[str]) -> Iterator[Row]:
        control, *others = self.arms
        for arm in others:
            pair = (buckets.arms == arm) | (buckets.arms == control)
            sums, treated = buckets.sums.take(pair), buckets.arms[pair] == arm
            users = {"control_users": int(sums.users @ ~treated), "treatment_users": int(sums.users @ treated)}
            for method, estimate in self._estimates(sums, treated, methods).items():
                names = {"arm": arm, "method": method, "headline": method == self.scope.experiment.headline}
                yield self.key | names | vars(estimate) | users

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

    def _estimates(self, sums: Sums, treated: NDArray[np.bool_], methods: Sequence[str]) -> dict[str, Estimate]:
        experiment, needed = self.scope.experiment, self.scope.project.formulas[self.key["metric"]].days_needed
        look = (self.key["day"] - experiment.start).days + 2 - needed
        if look < 1:
            return dict.fromkeys(methods, Estimate(NOT_YET, f"This metric has no value before day {needed}."))
        if self.why_blocked:
            return dict.fromkeys(methods, Estimate(BLOCKED, self.why_blocked))
        return read_out(sums, treated, methods, experiment.alpha, look, experiment.cupac_model == "trees")


def _verdicts(scope: Scope, readouts: list[Row]) -> Iterator[Row]:
    def family_of(row: Row) -> tuple[date, str]:
        return row["day"], row["design"]

    experiment = scope.experiment
    roles = dict.fromkeys(scope.project.primary_metrics(scope.name), "primary")
    roles |= dict.fromkeys(experiment.guardrails, GUARDRAIL)
    for _, group in groupby(sorted((row for row in readouts if row["headline"]), key=family_of), key=family_of):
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


def check(engine: Engine, scope: Scope) -> list[Finding]:
    rows = engine.read(
        """
        SELECT * FROM verdicts WHERE experiment = $name AND day = $day AND role = 'guardrail' AND verdict = 'worse'
        ORDER BY p_value, design, metric, arm
        """,
        name=scope.name,
        day=scope.day,
    )
    harmed = [f"{row['metric']} in {row['arm']} (by {row['design']}, p = {row['p_value']:.2g})" for row in rows]
    description = f"On {scope.day}, worse than control: {first_few(harmed)}." if harmed else CHECKS["guardrails"]
    return [Finding("guardrails", not harmed, description), analysis_plan.finding(engine, scope)]
