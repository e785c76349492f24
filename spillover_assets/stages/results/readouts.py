"""Each arm against control, by every method and in every segment, cumulative from the experiment's start."""

from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import first_few
from spillover_assets.inference.cohorts import MEMBERS
from spillover_assets.inference.looks import ALWAYS_VALID, PLANNED_END
from spillover_assets.inference.methods import METHODS
from spillover_assets.pipeline.checks import Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, deciding_cohort, read_plan, store_plan
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import covariates
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED
from spillover_assets.stages.results.bucket_metrics import bucket_metrics
from spillover_assets.stages.results.cohorts import newcomer_sums, pair_of
from spillover_assets.stages.results.comparison import Comparison, Withheld, blocking_settings
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.faults.faults import faults
from spillover_assets.stages.results.looks import LOOKS, MetricLooks
from spillover_assets.stages.results.newcomer_metrics import newcomer_metrics
from spillover_assets.stages.results.period_readouts import period_readouts
from spillover_assets.stages.results.presence import presence
from spillover_assets.stages.results.sums import ALL_MEMBERS, MetricSums, sample_outcomes
from spillover_assets.stages.results.verdicts import deciding_test, raises_alarm, verdicts
from spillover_assets.stages.triggers.triggers import triggers
from spillover_assets.warehouse.engine import Engine, Row

CHECKED_FIRST = [
    *(each.made_first() for each in (faults, presence, triggers, period_readouts)),
    replace(bucket_metrics.since_start(), only_precedes=True),
]
"""What can withhold a decision: the checks' tables and the weeks. No readout is stored, or decided on, without it."""

_ANALYSIS_KEYS = {"primary", "guardrails", "alpha", "correction", "headline", "cupac_model", "end"}


def analysis_settings(scope: Scope) -> Any:
    return [
        scope.experiment.model_dump(include=_ANALYSIS_KEYS),
        {name: metric.direction for name, metric in scope.project.metrics.items()},
        blocking_settings(scope),
    ]


@stage(
    per=Per.EXPERIMENT_DAY,
    version=3,
    inputs=[
        bucket_metrics,
        containment,
        covariates,
        assignments,
        interactions.since_start(),
        newcomer_metrics,
        ARRIVED,
        *CHECKED_FIRST,
    ],
    held_back=lambda scope, arrival: arrival.why_partial(scope.day),
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=["readouts", "cohort_readouts", "segment_readouts", "verdicts", LOOKS],
    settings=analysis_settings,
)
def readouts(engine: Engine, scope: Scope) -> None:
    """Each arm's effect on each metric against control, by every method, with intervals."""
    plan = read_plan(engine, scope.name) or AnalysisPlan.of(scope)
    frozen, overall, by_cohort = read_frozen(engine, scope.name), list[Row](), list[Row]()
    with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
        for design, arms in frozen.designs.items():
            outcomes, withheld = sample_outcomes(engine, scope, design), Withheld(engine, scope, design)
            for metric in scope.formulas:
                engine.progress(f"Readouts of {metric} in {scope.name}")
                sums, theirs = MetricSums(engine, scope, design, metric), newcomer_sums(engine, scope, design, metric)
                looks = MetricLooks(engine, scope, design, metric, plan.end)
                key = {"experiment": scope.name, "design": design, "metric": metric}
                by_segment: list[Row] = []
                for day in looks.days():
                    segments = sums.on(day, outcomes[day][metric] if outcomes else None)
                    comparison = Comparison(scope, key | {"day": day}, list(arms), withheld.on(day, metric), looks)
                    members = segments.pop(ALL_MEMBERS)
                    overall += comparison.rows(ALL_MEMBERS, members, METHODS)
                    for arm in list(arms)[1:]:
                        by_cohort += comparison.cohort_rows(pair_of(scope, frozen, key, arm, members, theirs[day]), arm)
                    by_segment += comparison.segment_rows(segments)
                engine.write("segment_readouts", by_segment)
    engine.write("readouts", overall)
    engine.write("cohort_readouts", by_cohort)
    headlines, cohort = (
        [row | {"cohort": MEMBERS} for row in overall if row["headline"]],
        deciding_cohort(engine, scope),
    )
    _write_verdicts(engine, scope, plan, [row for row in headlines + by_cohort if row["cohort"] == cohort])


def _write_verdicts(engine: Engine, scope: Scope, plan: AnalysisPlan, headlines: list[Row]) -> None:
    roles, day_and_design = plan.roles(scope), itemgetter("day", "design")
    groups = groupby(sorted(headlines, key=day_and_design), key=day_and_design)
    rows = [row for _, group in groups for row in verdicts(scope, roles, list(group))]
    engine.write("verdicts", rows)
    worse = [row["metric"] for row in rows if "worse" in (row[f"{ALWAYS_VALID}verdict"], row[f"{PLANNED_END}verdict"])]
    store_plan(engine, scope.name, plan.after_readouts(scope, worse))


@readouts.check(
    subject="Guardrails",
    failure="A guardrail looks worse than control",
    risk="The feature may be doing harm.",
    applies=lambda scope: bool(scope.experiment.guardrails),
)
def guardrails(engine: Engine, scope: Scope) -> Outcome:
    """No guardrail is worse than control, by a test that holds for daily looks, unless it is within its margin."""
    plan, harmed = read_plan(engine, scope.name), []
    sql = "FROM verdicts WHERE experiment = $name AND day = $day ORDER BY p_value, design, metric, arm"
    for row in engine.read(sql, name=scope.name, day=scope.day):
        if raises_alarm(row, test := deciding_test(plan, scope.day)):
            p_value = row[f"corrected_{test}p_value"]
            harmed.append(f"{row['metric']} in {row['arm']} (by {row['design']}, p = {p_value:.2g})")
    return Outcome(not harmed, f"On {scope.day}, worse than control: {first_few(harmed)}." if harmed else "")


@readouts.check(
    subject="Analysis fixed in advance",
    failure="The analysis changed after results were available",
    risk="A choice made with the results in view can make chance look like an effect.",
)
def analysis_plan(engine: Engine, scope: Scope) -> Outcome:
    """The analysis is the one that was set before the first readout."""
    plan = read_plan(engine, scope.name)
    changes = plan.changes(scope) if plan else []
    problem = (
        f"The analysis changed after its first readout: {'; '.join(changes)}. "
        "If the results prompted that, its p-values and intervals claim too much."
    )
    return Outcome(not changes, problem if changes else "")
