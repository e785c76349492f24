"""The check that makes a decision wait while a day has only partly arrived."""

from itertools import groupby
from operator import itemgetter

import numpy as np

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.estimate import compare
from spillover_assets.metrics.base import Measure
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import planned_formulas
from spillover_assets.stages.events.checks import PARTIAL
from spillover_assets.stages.results.presence import ALARM_LEVEL
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine

_KEPT = 0.75
"""An arm has lost events if its last day is under this share of its day before, and of the other arms' trend."""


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
    planned = planned_formulas(engine, scope).items()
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
