"""The headline readouts among the users who triggered, and their effects diluted back to everyone."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.estimate import BLOCKED, OK, Estimate
from spillover_assets.inference.triggers import TRIGGER_RATES_DIFFER, diluted, excess_per_user
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, read_plan
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import PRE_PERIOD, covariates, feature_sums, study_of
from spillover_assets.stages.covariates.learning import history_window
from spillover_assets.stages.events.gaps import first_gap
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.results.bucket_metrics import BUCKET, bucket_metrics, bucket_sums, stored_caps
from spillover_assets.stages.results.comparison import Comparison, Withheld
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.looks import MetricLooks
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.stages.results.sums import EVERYONE, ArmBuckets, MetricSums, sample_outcomes
from spillover_assets.stages.triggers.checks import rate_comparisons, unequal_rates
from spillover_assets.stages.triggers.triggers import has_trigger, trigger_of, triggered_members, triggers
from spillover_assets.warehouse.engine import Engine, Row

LOOKS = "bookkeeping.triggered_looks"

_DILUTED = ("effect", "std_error", "ci_low", "ci_high", "relative_effect", "relative_ci_low", "relative_ci_high")
_NOT_ALIKE = "Those who triggered are then different people in each arm, and comparing them would mislead."


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[
        triggers.since_start(),
        readouts,
        bucket_metrics,
        containment,
        covariates,
        assignments,
        interactions.since_start(),
        PRE_PERIOD,
    ],
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=["triggered_readouts", LOOKS],
    exists=has_trigger,
)
def triggered_readouts(engine: Engine, scope: Scope) -> None:
    """Each arm's effect on the users who reached the feature, and that effect spread over everyone."""
    if not scope.formulas:
        return
    engine.progress(f"Readouts of the users who triggered in {scope.name}")
    plan = read_plan(engine, scope.name) or AnalysisPlan.of(scope)
    triggered = triggered_members(engine, scope)
    outcomes, cells = _outcomes(engine, scope, triggered), _cells(engine, scope, triggered)
    engine.drop(triggered)
    unfair, rows = _unfair(engine, scope), list[Row]()
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in read_frozen(engine, scope.name).designs.items():
            samples, withheld = sample_outcomes(engine, scope, design), Withheld(engine, scope, design)
            for metric in scope.formulas:
                sums, in_design = MetricSums(engine, scope, design, metric), pc.field("design") == design
                looks = MetricLooks(engine, scope, design, metric, plan.end, LOOKS)
                for day in looks.days():
                    sample = samples[day][metric] if samples else None
                    own = outcomes[day].filter(in_design & (pc.field("metric") == metric))
                    known = cells[metric].filter(in_design & (pc.field("triggered_on") <= day)) if cells else None
                    key = {"experiment": scope.name, "day": day, "design": design, "metric": metric}
                    comparison = Comparison(scope, key, list(arms), withheld.on(day, metric), looks)
                    everyone = sums.on(day, sample)[EVERYONE]
                    rows += _rows(comparison, everyone, sums.of_some(day, sample, own, known), unfair[day])
    engine.write("triggered_readouts", rows)


def _outcomes(engine: Engine, scope: Scope, triggered: str) -> dict[date, pa.Table]:
    """Each day's rows of `bucket_metrics` for those who have triggered by then. Their events count from their entry."""
    formulas, outcomes = scope.formulas, {}
    metrics = UserMetrics(engine, triggered, measures_of(formulas.values()), scope.experiment.start, scope.day)
    for day, sums in metrics.summed(scope.days, [*BUCKET, "triggered_on"], partial(stored_caps, engine, scope)):
        values = f"(SELECT * FROM ({sums}) AS v WHERE triggered_on <= {engine.bind(day)})"
        outcomes[day] = bucket_sums(metrics, values, BUCKET, formulas, list(formulas))
    metrics.close()
    return outcomes


def _cells(engine: Engine, scope: Scope, triggered: str) -> dict[str, pa.Table]:
    """By metric, the sums of the same features as everyone's model takes. It is empty without a pre-period."""
    if not (window := history_window(scope.project, scope.experiment.start)):
        return {}
    study = study_of(engine, scope, window)
    features = {metric: study.history.features(formula) for metric, formula in scope.formulas.items()}
    days = f"(SELECT user_id, triggered_on FROM {triggered})"
    users = f"(SELECT * FROM {study.history.table} AS history JOIN {days} AS days USING (user_id))"
    cells = feature_sums(engine, users, features, ["triggered_on"])
    study.close()
    return cells


def _unfair(engine: Engine, scope: Scope) -> dict[date, dict[str, Estimate]]:
    """For each day, the arms whose triggered users cannot be compared with control's, with the reason."""
    gap, found = first_gap(engine, [trigger_of(scope)], scope.experiment.start, scope.day), {}
    comparisons = rate_comparisons(engine, scope)
    for day in scope.days:
        rates = unequal_rates([row for row in comparisons if row["day"] <= day], scope.experiment.control)
        found[day] = {arm: Estimate(TRIGGER_RATES_DIFFER, f"{why} {_NOT_ALIKE}") for arm, why in rates.items()}
        if gap and gap.day <= day:
            found[day] = dict.fromkeys(scope.experiment.arms, Estimate(BLOCKED, gap.reason))
    return found


def _rows(
    comparison: Comparison, everyone: ArmBuckets, triggered: ArmBuckets, unfair: dict[str, Estimate]
) -> Iterator[Row]:
    (control, *others), method = comparison.arms, comparison.scope.experiment.headline
    for arm in others:
        whole, part = everyone.of_arms(control, arm), triggered.of_arms(control, arm)
        estimate = comparison.withheld or unfair.get(arm) or comparison.estimates(part, arm, [method])[method]
        share = _share(part, whole) if len(whole.arms) else None
        spread = _diluted(comparison, arm, whole, part, estimate) if estimate.status == OK else estimate
        figures = {f"diluted_{name}": getattr(spread, name) for name in _DILUTED}
        yield comparison.row(EVERYONE, part, arm, method, estimate) | {"triggered_share": share} | figures


def _share(part: ArmBuckets, whole: ArmBuckets) -> float:
    return float(part.sums.users.sum() / whole.sums.users.sum())


def _diluted(comparison: Comparison, arm: str, whole: ArmBuckets, part: ArmBuckets, estimate: Estimate) -> Estimate:
    scope, method = comparison.scope, comparison.scope.experiment.headline
    overall = comparison.estimates(whole, arm, [method])[method]
    weight = _share(part, whole)
    if overall.control_mean is not None and scope.formulas[comparison.key["metric"]].denominator:
        excess = replace(part, sums=excess_per_user(part.sums, overall.control_mean))
        estimate, treated = comparison.estimates(excess, arm, [method])[method], whole.arms == arm
        weight *= float(whole.sums.users @ treated / (whole.sums.denominator @ treated))
    if failed := [each for each in (overall, estimate) if each.status != OK]:
        return failed[0]
    positions = np.flatnonzero(np.isin(whole.identities(arm), part.identities(arm)))
    return diluted(estimate, weight, overall, positions, scope.experiment.alpha)
