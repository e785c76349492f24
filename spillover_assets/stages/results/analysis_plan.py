"""The analysis as it was set at the first readout. A choice made after seeing outcomes voids the error rates."""

import json
from typing import Any

from spillover_assets.config.metrics import Measure
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.stages.assignments.frozen import differences
from spillover_assets.warehouse.engine import Engine

TABLE = "bookkeeping.analysis_plans"
STATEMENT = "The analysis is the one that was set before the first readout."

_KEYS = {"end", "primary", "alpha", "correction", "headline", "cupac_model"}


def _described(measure: Measure) -> str:
    days = f" over {measure.days} days" if measure.days else ""
    cap = f" capped at {measure.winsorize:g}" if measure.winsorize else ""
    return f"{measure.type} of {', '.join(measure.behaviors or ['all events'])}{days}{cap}"


def _current(scope: Scope) -> dict[str, Any]:
    """With a key for each metric that is decided on, so that adding one later is no change."""
    project = scope.project
    roles = dict.fromkeys(project.primary_metrics(scope.name), "primary")
    roles |= dict.fromkeys(scope.experiment.guardrails, "guardrail")
    metrics = {
        f"metric {name}": f"{role}: {' per '.join(map(_described, project.formulas[name].measures))}, "
        f"{project.metrics[name].direction} is better"
        for name, role in roles.items()
    }
    return scope.experiment.model_dump(mode="json", include=_KEYS) | {"timezone": project.timezone} | metrics


def _stored(engine: Engine, scope: Scope) -> dict[str, Any]:
    rows = engine.read(f"SELECT settings FROM {TABLE} WHERE experiment = $name", name=scope.name)
    return json.loads(rows[0]["settings"]) if rows else {}


def record(engine: Engine, scope: Scope) -> None:
    if not _stored(engine, scope):
        engine.write(TABLE, [{"experiment": scope.name, "settings": json.dumps(_current(scope))}])


def finding(engine: Engine, scope: Scope) -> Finding:
    changes = differences(_stored(engine, scope), _current(scope))
    problem = (
        f"The analysis of {scope.name} changed after its first readout: {'; '.join(changes)}. "
        "If the results prompted that, its p-values and intervals claim too much."
    )
    return Finding("analysis_plan", not changes, problem if changes else STATEMENT)
