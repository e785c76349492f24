"""The analysis as it was set at the first readout. A choice made after seeing outcomes voids the error rates."""

import json
from typing import Any

from spillover_assets.metrics.base import Measure
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import differences
from spillover_assets.warehouse.engine import Engine

TABLE = "bookkeeping.analysis_plans"

_KEYS = {"end", "primary", "alpha", "correction", "headline", "cupac_model"}


def _described(measure: Measure) -> str:
    days = f" over {measure.window_days} days" if measure.window_days else ""
    cap = f" capped at {measure.percentile:g}" if measure.percentile else ""
    others = "".join(f" with {key} {value}" for key, value in measure.own_keys().items())
    return f"{measure.type} of {', '.join(measure.behaviors or ['all events'])}{days}{cap}{others}"


def _current(scope: Scope) -> dict[str, Any]:
    """The plan as the project file has it now. Each metric has its own key, so adding one later is no change."""
    project = scope.project
    roles = dict.fromkeys(project.primary_metrics(scope.name), "primary")
    roles |= dict.fromkeys(scope.experiment.guardrails, "guardrail")
    metrics = {
        f"metric {name}": f"{role}: {' per '.join(map(_described, scope.formulas[name].measures))}, "
        f"{project.metrics[name].direction} is better"
        for name, role in roles.items()
    }
    return scope.experiment.model_dump(mode="json", include=_KEYS) | {"timezone": project.timezone} | metrics


def _stored(engine: Engine, scope: Scope) -> dict[str, Any]:
    rows = engine.read(f"SELECT settings FROM {TABLE} WHERE experiment = $name", name=scope.name)
    return json.loads(rows[0]["settings"]) if rows else {}


def record_plan(engine: Engine, scope: Scope) -> None:
    if not _stored(engine, scope):
        engine.write(TABLE, [{"experiment": scope.name, "settings": json.dumps(_current(scope))}])


def changes_of_plan(engine: Engine, scope: Scope) -> list[str]:
    return differences(_stored(engine, scope), _current(scope))
