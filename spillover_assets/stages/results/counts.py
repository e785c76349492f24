"""Finds the metrics that add up events between users, whose effect at full rollout uses both ends of each event."""

from typing import NamedTuple

from spillover_assets.inference.rollout.inputs import ENDS
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.events import meeting
from spillover_assets.metrics.totals import Count, Sum
from spillover_assets.pipeline.scope import Scope
from spillover_assets.store.counting.in_sql import Choice
from spillover_assets.warehouse.engine import Engine

_GRID = 2**20
"""Values are rounded to whole multiples of one over this, so that their sum does not depend on how days are run."""


class Between(NamedTuple):
    """A metric that may be a sum of events between users. Each day's events say whether it is."""

    choice: Choice
    end: int
    """The position in `ENDS` of the end that it counts at."""
    twin: Measure
    """The same measure at the other end."""


def counts_between_users(engine: Engine, scope: Scope) -> dict[str, Between]:
    """Returns by name the counts and sums of behaviors that have had a target during the experiment.

    Events in groups take no part. Whom they reach is inferred from who spoke last, so treated users who speak more
    would seem to be written to more.
    """
    sql = "SELECT DISTINCT behavior FROM bookkeeping.file_days WHERE with_target > 0 AND day BETWEEN $first AND $last"
    directed = {row["behavior"] for row in engine.read(sql, first=scope.experiment.start, last=scope.day)}
    measures = {name: formula.numerator for name, formula in scope.formulas.items() if _adds_up_events(formula)}
    return {
        name: _between(engine, measure)
        for name, measure in measures.items()
        if directed.intersection(measure.behaviors or directed)
    }


def _adds_up_events(formula: Formula) -> bool:
    measure = formula.numerator
    return (
        not formula.denominator and type(measure) in (Count, Sum) and measure.role in ENDS and not measure.within_days
    )


def _between(engine: Engine, measure: Measure) -> Between:
    choice, end = Choice(measure.behaviors), ENDS.index(measure.role)
    if measure.where:
        choice = choice._replace(where=meeting(engine, measure.behaviors, measure.where))
    if measure.reads_value:
        choice = choice._replace(amount=f"round(coalesce(value, 0) * {_GRID}) / {_GRID}")
    return Between(choice, end, measure.model_copy(update={"role": ENDS[1 - end]}))
