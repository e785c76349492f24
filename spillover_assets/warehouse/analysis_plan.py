"""The analysis as it was set at the first readout. A choice made after seeing outcomes voids the error rates."""

import json
from typing import Any

from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.frozen import differences
from spillover_assets.warehouse.scope import Finding, Scope

TABLE = "bookkeeping.analysis_plans"
STATEMENT = "The analysis is the one that was set before the first readout."

_KEYS = {"end", "primary", "alpha", "correction", "headline", "cupac_model"}


def _current(scope: Scope) -> dict[str, Any]:
    return scope.experiment.model_dump(mode="json", include=_KEYS)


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
