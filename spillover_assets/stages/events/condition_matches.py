"""Finds a metric's condition that no event meets, as when a value is misspelt."""

from collections.abc import Collection

from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.events import meeting
from spillover_assets.pipeline.checks import Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.events.properties import conditions_on_events
from spillover_assets.warehouse.engine import Engine


def _conditions(scope: Scope) -> list[tuple[str, tuple[str, ...] | None, str | None]]:
    """Returns each metric's name, behaviors and condition. Triggers are left to the check `trigger_rate`."""
    written = conditions_on_events(scope)
    return [(str(name), each.behavior, each.where) for (section, name, *_), each in written if section == "metrics"]


@stage(
    per=Per.PROJECT,
    version=1,
    inputs=[interactions.as_stored(lambda scope: Per.PROJECT_DAY.days(scope.project, ""))],
    settings=_conditions,
    chooses=lambda scope: measures_of(scope.formulas.values()),
    waits=lambda _, arrival: None if arrival.days else "no events have arrived",
    exists=lambda scope: bool(_conditions(scope)),
)
def condition_matches(engine: Engine, scope: Scope) -> None:
    """Whether any stored event meets each metric's condition."""
    rows = []
    for metric, behaviors, where in _conditions(scope):
        first = engine.query(f"SELECT day FROM interactions WHERE {meeting(engine, behaviors, where)} LIMIT 1")
        rows.append({"metric": metric, "condition": where, "matched": bool(len(first))})
    engine.write("condition_matches", rows)


@condition_matches.check(
    subject="Conditions on events",
    failure="A metric's condition matches no event",
    risk="That metric counts nothing.",
)
def conditions_met(engine: Engine, scope: Scope) -> Outcome:
    """Each metric's condition matches some event."""
    return unmet_conditions(engine, scope.formulas)


def unmet_conditions(engine: Engine, metrics: Collection[str]) -> Outcome:
    problems = [
        f"spillover.yaml: metrics.{row['metric']}: the condition {row['condition']} matches no event."
        for row in engine.read("FROM condition_matches WHERE NOT matched ORDER BY ALL")
        if row["metric"] in metrics
    ]
    cure = "Check the behavior, and the values' spelling and case."
    return Outcome(not problems, " ".join([*problems, cure]) if problems else "")
