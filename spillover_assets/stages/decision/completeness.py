"""The checks that the readouts rest on whole days, on every arm's users, and on the behaviors that they name."""

from itertools import groupby
from operator import itemgetter

import numpy as np

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import first_few
from spillover_assets.inference.corrections import EXPLORATORY, GUARDRAIL, PRIMARY
from spillover_assets.inference.estimate import FEW_BUCKETS, compare
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import read_plan
from spillover_assets.stages.decision.weighing import Scales, Weight
from spillover_assets.stages.events.checks import COUNTING_NOTHING, PARTIAL, lacking_behaviors
from spillover_assets.stages.events.condition_matches import condition_matches, unmet_conditions
from spillover_assets.stages.results.presence import ALARM_LEVEL, possible_losses
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine, Row

_KEPT = 0.75
"""An arm has lost events if its last day is under this share of its day before, and of the other arms' trend."""
_SUSPICIOUS = 0.05
"""A gap in users seen is weighed if its own p-value is below this."""


@readouts.check(
    subject="Complete days", failure="A day has only partly arrived", risk=PARTIAL, consequence=Consequence.WAIT
)
def volume(engine: Engine, scope: Scope) -> Outcome:
    """No day that is read out, nor the next, has only partly arrived."""
    arrival, last = Arrival(engine, scope.project), min(scope.day + DAY, scope.experiment.end or scope.day + DAY)
    days = [day for day in days_between(scope.experiment.start, last) if not arrival.why_missing(day)]
    reason = next(filter(None, map(arrival.why_partial, days)), None) or _fall_in_one_arm(engine, scope)
    return Outcome(not reason, f"{reason}." if reason else "")


def _grows_daily(measure: Measure) -> bool:
    return measure.type == "count" and not measure.within_days


def _fall_in_one_arm(engine: Engine, scope: Scope) -> str | None:
    """Says which arm's count fell on the last day while another's held up, which the logs' total may not show."""
    planned = _planned(engine, scope).items()
    counts = [name for name, each in planned if _grows_daily(each.numerator) and not each.denominator]
    if scope.day in scope.project.quiet_days or scope.day in (wave.date for wave in scope.experiment.waves):
        return None
    rows = engine.read(
        f"""
        SELECT metric, design, arm, coalesce(max(numerator) FILTER (day = $day), 0) AS total,
            coalesce(max(numerator) FILTER (day = $day - 1), 0) AS earlier,
            total - earlier AS last, earlier - coalesce(max(numerator) FILTER (day = $day - 2), 0) AS before
        FROM bucket_metrics WHERE experiment = $name AND day BETWEEN $day - 2 AND $day
            AND {engine.among("metric", counts)}
        GROUP BY metric, design, arm, bucket ORDER BY metric, design, arm, bucket
        """,
        name=scope.name,
        day=scope.day,
    )
    for (metric, _), group in groupby(rows, itemgetter("metric", "design")):
        arms, last, before = map(np.array, zip(*map(itemgetter("arm", "last", "before"), group), strict=True))
        for arm in np.unique(arms):
            found = compare(last, before, arms == arm)
            if found.p_value is None or found.treatment_mean is None or found.control_mean is None:
                continue
            if found.p_value < ALARM_LEVEL / len(counts) and found.treatment_mean < _KEPT * min(found.control_mean, 1):
                return (
                    f"{scope.day} seems to have only partly arrived: {metric} is {found.treatment_mean:.0%} of the day "
                    f"before's in {arm}, and {found.control_mean:.0%} elsewhere. If that is real, add the day to "
                    "quiet_days"
                )
    return None


@readouts.check(
    subject="Behaviors in the logs", failure="The logs lack something that the settings name", risk=COUNTING_NOTHING
)
def behaviors(engine: Engine, scope: Scope) -> Outcome:
    """On the experiment's days, the data has every behavior that it and the metrics name, and no arm has lost one."""
    days = tuple(days_between(scope.experiment.start, scope.day))
    measures, spillover = measures_of(_planned(engine, scope).values()), scope.experiment.spillover_behavior or ()
    problems = lacking_behaviors(engine, Scope(scope.project, scope.name, days), measures, spillover)
    stopped = _stopped_in_one_arm(engine, scope)
    renamed = _new_behaviors(engine, scope, measures) if stopped else []
    if renamed:
        stopped.append(f"If those events are now logged as {first_few(renamed)}, name both behaviors in the metric.")
    return Outcome(
        not (problems or stopped), " ".join(problems + stopped), {}, Consequence.INVALID if renamed else None
    )


def _stopped_in_one_arm(engine: Engine, scope: Scope) -> list[str]:
    """Returns a sentence for each metric that decides, and that an arm had before the start and now has none of."""
    sql = """
        SELECT DISTINCT metric, totals.arm FROM (
            SELECT experiment, day, design, metric, arm, bool_and(numerator = 0) AS has_none,
                sum(count(*) FILTER (numerator <> 0)) OVER (PARTITION BY design, metric) AS buckets
            FROM bucket_metrics WHERE experiment = $name AND day = $day GROUP BY experiment, day, design, metric, arm
        ) AS totals JOIN verdicts USING (experiment, day, design, metric)
            JOIN balance USING (experiment, design, metric)
        WHERE has_none AND buckets >= $fewest AND role IN ($primary, $guardrail)
            AND balance.control_mean <> 0 AND balance.treatment_mean <> 0 ORDER BY ALL
    """
    rows = engine.read(sql, name=scope.name, day=scope.day, fewest=FEW_BUCKETS, primary=PRIMARY, guardrail=GUARDRAIL)
    return [f"Since the start, {row['arm']} has had no event at all for {row['metric']}." for row in rows]


def _new_behaviors(engine: Engine, scope: Scope, measures: list[Measure]) -> list[str]:
    """The behaviors that first appear in the experiment, and that neither a metric nor its trigger names."""
    trigger = scope.experiment.trigger
    named = {name for measure in measures for name in measure.behavior or ()}.union(trigger.behavior if trigger else ())
    sql = "SELECT behavior FROM bookkeeping.file_days GROUP BY 1 HAVING min(day) BETWEEN $first AND $last ORDER BY 1"
    rows = engine.read(sql, first=scope.experiment.start, last=scope.day)
    return [f'"{row["behavior"]}"' for row in rows if row["behavior"] not in named]


@readouts.check(
    subject="Conditions on events",
    failure="A metric's condition matches no event",
    risk=COUNTING_NOTHING,
    applies=condition_matches.exists,
)
def conditions_met(engine: Engine, scope: Scope) -> Outcome:
    """Each condition of the experiment's metrics matches some event."""
    return unmet_conditions(engine, _planned(engine, scope))


def _planned(engine: Engine, scope: Scope) -> dict[str, Formula]:
    """The metrics that are not exploratory, since adding one of those changes no decision."""
    plan = read_plan(engine, scope.name)
    roles = plan.roles(scope) if plan else {}
    return {name: formula for name, formula in scope.formulas.items() if roles.get(name) != EXPLORATORY}


@readouts.check(
    subject="Users seen in each arm",
    failure="Fewer users were seen in one arm than in another",
    risk="Lost events lower every count in that arm, and would pass for an effect of the feature.",
    needs_figures=True,
)
def users_seen(engine: Engine, scope: Scope) -> Outcome:
    """No treated arm has fewer users with events than chance allows, and control does not lack its regulars."""
    rows = engine.read(
        """
        SELECT * FROM presence WHERE experiment = $name AND day = $day AND p_value IS NOT NULL
        ORDER BY p_value, design, arm, last_days, regulars
        """,
        name=scope.name,
        day=scope.day,
    )
    if not rows:
        return Outcome(True, "Too few clusters or users have events to compare the arms.")
    suspects = possible_losses(rows)
    figures = {"smallest_p_value": suspects[0][0] if suspects else 1.0}
    losses = [(p_value, row) for p_value, row in suspects if row["p_value"] < _SUSPICIOUS]
    if not losses:
        return Outcome(True, figures=figures)
    scales = Scales(engine, scope)
    weighed = [(_weight_of(scope, scales, row, p_value < ALARM_LEVEL), row, p_value) for p_value, row in losses]
    weight, row, p_value = max(weighed, key=lambda each: each[0].consequence.rank)
    if weight.consequence is Consequence.UNCHANGED and p_value >= ALARM_LEVEL:
        return Outcome(True, figures=figures)
    cure = "Either events were lost, or the feature changed who is active. Check the logging in each arm."
    return Outcome(False, f"{_shortfall(scope, row)} {weight.reason} {cure}", figures, weight.consequence)


def _lacking_arm(scope: Scope, row: Row) -> str:
    return scope.experiment.control if row["difference"] > 0 else row["arm"]


def _weight_of(scope: Scope, scales: Scales, row: Row, is_clear: bool) -> Weight:
    """Weighs the loss of that share of the arm's users, who are taken to be like the rest.

    A clear gap in a treated arm is at least a reservation. Chance or a good feature can cause any other gap, so that
    counts only if it explains what the experiment found.
    """
    arm, lost = _lacking_arm(scope, row), min(abs(row["difference"]), 0.99)
    changes = [
        total
        | {"numerator": total["numerator"] * lost / (1 - lost)}
        | {"denominator": total["denominator"] * lost / (1 - lost) * bool(formula.denominator)}
        for metric, formula in scope.formulas.items()
        if (total := scales.totals.get((metric, arm))) and row["design"] == scales.design
    ]
    if arm == scope.experiment.control or not is_clear:
        return scales.explains(changes)
    weight = scales.weigh(changes)
    return weight if weight.consequence is Consequence.INVALID else Weight(Consequence.RESERVATION, weight.reason)


def _shortfall(scope: Scope, row: Row) -> str:
    control, treatment = (row[f"{side}_seen"] / row[f"{side}_users"] for side in ("control", "treatment"))
    span = f"in the {row['last_days']} days through" if row["last_days"] else "by"
    return (
        f"Fewer users were seen in {_lacking_arm(scope, row)}: {span} {scope.day}, {treatment:.1%} of the "
        f"{'regular ' * row['regulars']}users in {row['arm']} had an event, and {control:.1%} in "
        f"{scope.experiment.control} (by {row['design']}; given their past activity, a gap of "
        f"{abs(row['difference']):.1%} and p = {row['p_value']:.1g})."
    )
