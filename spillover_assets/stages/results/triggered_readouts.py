"""The headline readouts among the users who triggered, and their effects diluted back to everyone."""

from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.estimate import BLOCKED, OK, Estimate
from spillover_assets.inference.triggers import TRIGGER_RATES_DIFFER, diluted
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, deciding_cohort, read_plan
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.covariates.covariates import PRE_PERIOD, covariates, feature_sums, study_of
from spillover_assets.stages.covariates.learning import history_window
from spillover_assets.stages.events.gaps import first_gap
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED, metrics_since_start
from spillover_assets.stages.results.bucket_metrics import BUCKET, bucket_metrics, bucket_sums, stored_caps
from spillover_assets.stages.results.cohorts import Pair, newcomer_sums, pair_of
from spillover_assets.stages.results.comparison import Comparison, Withheld
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.looks import MetricLooks
from spillover_assets.stages.results.newcomer_metrics import (
    CAPS,
    GROUPS,
    SUMS,
    newcomer_metrics,
    of_newcomers,
    own_places,
    sums_by_day,
)
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.stages.results.sums import ALL_MEMBERS, MetricSums, sample_outcomes
from spillover_assets.stages.triggers.checks import rate_comparisons, unequal_rates
from spillover_assets.stages.triggers.triggers import has_trigger, trigger_of, triggers, who_triggered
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
        newcomer_metrics,
        ARRIVED,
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
    frozen, cohort = read_frozen(engine, scope.name), deciding_cohort(engine, scope)
    triggered = who_triggered(engine, scope, members(engine, scope.name))
    outcomes, cells = _outcomes(engine, scope, triggered), _cells(engine, scope, triggered)
    engine.drop(triggered)
    newcomers = _newcomer_outcomes(engine, scope)
    unfair, rows = _unfair(engine, scope), list[Row]()
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in frozen.designs.items():
            samples, withheld = sample_outcomes(engine, scope, design), Withheld(engine, scope, design)
            for metric in scope.formulas:
                sums, in_design = MetricSums(engine, scope, design, metric), pc.field("design") == design
                looks = MetricLooks(engine, scope, design, metric, plan.end, LOOKS)
                theirs, chosen = (
                    newcomer_sums(engine, scope, design, metric),
                    in_design & (pc.field("metric") == metric),
                )
                for day in looks.days():
                    sample = samples[day][metric] if samples else None
                    known = cells[metric].filter(in_design & (pc.field("triggered_on") <= day)) if cells else None
                    key: Row = {"experiment": scope.name, "day": day, "design": design, "metric": metric}
                    comparison = Comparison(scope, key, list(arms), withheld.on(day, metric), looks)
                    everyone = sums.on(day, sample)[ALL_MEMBERS], theirs[day]
                    some = sums.of_some(day, sample, outcomes[day].filter(chosen), known), newcomers[day].filter(chosen)
                    for arm in list(arms)[1:]:
                        whole, part = (pair_of(scope, frozen, key, arm, *each) for each in (everyone, some))
                        rows.append(_row(comparison, arm, cohort, whole, part, unfair[day].get(arm)))
    engine.write("triggered_readouts", rows)


def _outcomes(engine: Engine, scope: Scope, triggered: str) -> dict[date, pa.Table]:
    """Each day's rows of `bucket_metrics` for those who have triggered by then. Their events count from their entry."""
    formulas, outcomes = scope.formulas, {}
    metrics = metrics_since_start(engine, scope, triggered)
    for day, sums in metrics.summed(scope.days, [*BUCKET, "triggered_on"], partial(stored_caps, engine, scope)):
        values = f"(SELECT * FROM ({sums}) AS v WHERE triggered_on <= {engine.bind(day)})"
        outcomes[day] = bucket_sums(metrics, values, BUCKET, formulas, list(formulas))
    metrics.close()
    return outcomes


def _newcomer_outcomes(engine: Engine, scope: Scope) -> dict[date, pa.Table]:
    """Each day's sums over the newcomers who have triggered by then, in their own units."""
    own, formulas = own_places(engine, scope), of_newcomers(scope)
    triggered = who_triggered(engine, scope, own)
    outcomes = dict.fromkeys(scope.days, engine.read_arrow(f"FROM {SUMS} LIMIT 0"))
    if formulas and len(engine.query(f"SELECT user_id FROM {triggered} LIMIT 1")):
        metrics, caps = metrics_since_start(engine, scope, triggered), partial(stored_caps, engine, scope, table=CAPS)
        places = f"""(
            SELECT user_id, {", ".join(f"own.{name}" for name in GROUPS)}, triggered_on AS entry
            FROM {own} AS own JOIN {triggered} AS triggered USING (user_id)
        )"""
        outcomes = dict(sums_by_day(metrics, places, GROUPS, formulas, scope.days, caps))
        metrics.close()
    engine.drop(triggered)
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


def _row(comparison: Comparison, arm: str, cohort: str, whole: Pair, part: Pair, unfair: Estimate | None) -> Row:
    estimate, buckets = comparison.estimate(part.buckets, cohort)
    estimate = comparison.withheld or unfair or estimate
    users = whole.buckets.totals(cohort).users
    share = part.buckets.totals(cohort).users / users if users else None
    spread = _diluted(comparison, cohort, whole, part, share) if share and estimate.status == OK else estimate
    figures = {f"diluted_{name}": getattr(spread, name) for name in _DILUTED}
    return comparison.cohort_row(part, arm, cohort, (estimate, buckets)) | {"triggered_share": share} | figures


def _diluted(comparison: Comparison, cohort: str, whole: Pair, part: Pair, share: float) -> Estimate:
    (overall, all_rows), buckets = comparison.estimate(whole.buckets, cohort), part.buckets
    if overall.control_mean is not None and buckets.is_ratio:
        buckets, treated = buckets.excess(overall.control_mean), whole.buckets.treated
        users, denominator = (whole.buckets.summed(name, cohort) @ treated for name in ("users", "denominator"))
        share *= float(users / denominator) if denominator else 0
    estimate, rows = comparison.estimate(buckets, cohort)
    if failed := [each for each in (overall, estimate) if each.status != OK]:
        return failed[0]
    places = pc.index_in(part.identities[rows], pa.array(whole.identities[all_rows])).to_numpy().astype(np.intp)
    return diluted(estimate, share, overall, places, comparison.scope.experiment.alpha)
