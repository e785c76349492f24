"""Each arm against control, by every method and in every segment, cumulative from the experiment's start."""

from collections.abc import Iterator
from datetime import date
from itertools import groupby

from threadpoolctl import threadpool_limits

from spillover_assets.inference.corrections import GUARDRAIL, correct, verdict
from spillover_assets.inference.estimate import NOT_YET, Estimate
from spillover_assets.inference.methods import METHODS, read_out
from spillover_assets.warehouse.engine import Engine, Row
from spillover_assets.warehouse.frozen import read_frozen
from spillover_assets.warehouse.readouts_sums import EVERYONE, ArmBuckets, MetricSums, sample_outcomes
from spillover_assets.warehouse.scope import Finding, Scope, some

TABLES = ("readouts", "segment_readouts", "verdicts")
CHECKS = {"guardrails": "No guardrail metric is significantly worse than control."}


def write(engine: Engine, scope: Scope) -> None:
    overall: list[Row] = []
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in read_frozen(engine, scope.name).designs.items():
            outcomes = sample_outcomes(engine, scope, design)
            for metric in scope.project.formulas:
                engine.progress(f"Readouts of {metric} in {scope.name}")
                sums, by_segment = MetricSums(engine, scope, design, metric), []
                for day in scope.days:
                    key = {"experiment": scope.name, "day": day, "design": design, "metric": metric}
                    for segment, buckets in sums.on(day, outcomes[day][metric] if outcomes else None):
                        rows = _compare_arms(scope, key, list(arms), buckets, every_method=segment == EVERYONE)
                        if segment == EVERYONE:
                            overall += rows
                        else:
                            by_segment += [row | {"attribute": segment[0], "segment": segment[1]} for row in rows]
                engine.write("segment_readouts", list(_corrected_segments(scope, by_segment)))
    engine.write("readouts", overall)
    engine.write("verdicts", list(_verdicts(scope, overall)))


def _compare_arms(scope: Scope, key: Row, arms: list[str], buckets: ArmBuckets, every_method: bool) -> Iterator[Row]:
    experiment, needed = scope.experiment, scope.project.formulas[key["metric"]].days_needed
    day_number = (key["day"] - experiment.start).days + 1
    for arm in arms[1:]:
        pair = (buckets.arms == arm) | (buckets.arms == arms[0])
        sums, treated = buckets.sums.take(pair), buckets.arms[pair] == arm
        users = {"control_users": int(sums.users[~treated].sum()), "treatment_users": int(sums.users[treated].sum())}
        for method in METHODS if every_method else (experiment.headline,):
            if day_number < needed:
                estimate = Estimate(NOT_YET, f"This metric has no value before day {needed}.")
            else:
                look = day_number - needed + 1
                estimate = read_out(sums, treated, method, experiment.alpha, look, experiment.cupac_model == "trees")
            yield (
                key | {"arm": arm, "method": method, "headline": method == experiment.headline} | vars(estimate) | users
            )


def _corrected_segments(scope: Scope, rows: list[Row]) -> Iterator[Row]:
    """One metric's segments and arms are one family, since whoever slices a readout looks at all the slices."""
    for _, group in groupby(rows, key=lambda row: row["day"]):
        family = list(group)
        corrected = correct([row["p_value"] for row in family], ["segment"] * len(family), scope.experiment.correction)
        yield from (row | {"corrected_p_value": p_value} for row, p_value in zip(family, corrected, strict=True))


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
            yield {
                name: row[name] for name in ("experiment", "day", "design", "metric", "arm", "method", "p_value")
            } | {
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
    description = f"On {scope.day}, worse than control: {some(harmed)}." if harmed else CHECKS["guardrails"]
    return [Finding("guardrails", not harmed, description)]
