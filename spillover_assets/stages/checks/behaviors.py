"""The checks that the logs have the events which an experiment's metrics count, in every arm."""

from spillover_assets.config.project import days_between
from spillover_assets.errors import first_few
from spillover_assets.inference.corrections import GUARDRAIL, PRIMARY
from spillover_assets.inference.estimate import FEW_BUCKETS
from spillover_assets.metrics.base import Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import planned_formulas
from spillover_assets.stages.events.checks import COUNTING_NOTHING, lacking_behaviors
from spillover_assets.stages.events.condition_matches import condition_matches, unmet_conditions
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine


@readouts.check(
    subject="Behaviors in the logs", failure="The logs lack something that the settings name", risk=COUNTING_NOTHING
)
def behaviors(engine: Engine, scope: Scope) -> Outcome:
    """On the experiment's days, the data has every behavior that it and the metrics name, and no arm has lost one."""
    days = tuple(days_between(scope.experiment.start, scope.day))
    measures, spillover = (
        measures_of(planned_formulas(engine, scope).values()),
        scope.experiment.spillover_behavior or (),
    )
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
        SELECT DISTINCT metric, arm FROM (
            SELECT metric, arm, bool_and(numerator = 0) AS has_none,
                sum(count(*) FILTER (numerator <> 0)) OVER (PARTITION BY design, metric) AS buckets
            FROM bucket_metrics WHERE experiment = $name AND day = $day GROUP BY design, metric, arm
        )
        SEMI JOIN (FROM verdicts WHERE experiment = $name AND day = $day AND role IN ($primary, $guardrail))
            USING (metric)
        SEMI JOIN (FROM balance WHERE experiment = $name AND control_mean <> 0 AND treatment_mean <> 0) USING (metric)
        WHERE has_none AND buckets >= $fewest ORDER BY ALL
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
    return unmet_conditions(engine, planned_formulas(engine, scope))
