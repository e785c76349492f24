"""From one day's headline readouts in one design to their rows of `verdicts`."""

from collections.abc import Mapping
from datetime import date

from spillover_assets.inference.corrections import (
    EXPLORATORY,
    GUARDRAIL,
    correct_family,
    margin_verdict,
    verdict,
)
from spillover_assets.inference.estimate import NOT_YET
from spillover_assets.inference.looks import ALWAYS_VALID, FIXED, PLANNED_END
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import AnalysisPlan, definition
from spillover_assets.warehouse.engine import Row

_REPEATED = ("experiment", "day", "design", "metric", "arm", "method", "cohort", "p_value")


def verdicts(scope: Scope, roles: Mapping[str, str], readouts: list[Row]) -> list[Row]:
    """Each role's metrics and arms are one family. `roles` may name metrics that have left the project file."""
    arms, found = len({row["arm"] for row in readouts}), []
    for role in dict.fromkeys(roles[row["metric"]] for row in readouts):
        family = [row for row in readouts if roles[row["metric"]] == role]
        removed = arms * list(roles.values()).count(role) - len(family)
        # A metric that is not yet measured will be: the others must not spend its part of α in the meantime.
        to_come = sum(row["status"] == NOT_YET for row in family)
        corrected = {
            test: correct_family([row[f"{test}p_value"] for row in family], _correction(scope, role, test), untested)
            for test, untested in ((FIXED, removed), (ALWAYS_VALID, removed + to_come), (PLANNED_END, removed))
        }
        for place, row in enumerate(family):
            found.append(_row(scope, row, role, {test: p_values[place] for test, p_values in corrected.items()}))
    return found


def _correction(scope: Scope, role: str, test: str) -> str:
    """Exploratory metrics are not corrected, so that a further one changes no verdict.

    Guardrails' alarms are, since each guardrail would otherwise add its own false ones.
    """
    if role == GUARDRAIL:
        return "none" if test == FIXED else "holm"
    return "none" if role == EXPLORATORY else scope.experiment.correction


def _row(scope: Scope, readout: Row, role: str, corrected: Mapping[str, float | None]) -> Row:
    metric, experiment = readout["metric"], scope.experiment
    direction, margin = scope.project.metrics[metric].direction, experiment.margins.get(metric)
    row = {name: readout[name] for name in _REPEATED} | {
        "role": role,
        "correction": _correction(scope, role, FIXED),
        "alpha": experiment.alpha,
        "definition": definition(scope.formulas[metric]),
        "direction": direction,
        "margin": margin,
    }
    for test, p_value in corrected.items():
        row |= judged(readout | row, test, p_value)
    return row


def judged(row: Row, test: str, p_value: float | None) -> Row:
    """Returns one test's columns of `verdicts`, from a readout with its `direction`, `alpha` and `margin`."""
    good, margin = 1 if row["direction"] == "up" else -1, row["margin"]
    found: Row = {
        f"corrected_{test}p_value": p_value,
        f"{test}verdict": verdict(row["effect"] and row["effect"] * good, p_value, row["alpha"]),
    }
    if test != FIXED:
        bounds = (row[f"{test}relative_ci_{side}"] for side in ("low", "high"))
        gains = [good * bound for bound in bounds if bound is not None]
        found[f"{test}margin_verdict"] = None if margin is None or p_value is None else margin_verdict(gains, margin)
    return found


def deciding_test(plan: AnalysisPlan | None, day: date) -> str:
    """The test that the verdicts of a day rest on."""
    return PLANNED_END if plan and plan.ends_as_planned(day) else ALWAYS_VALID


def raises_alarm(row: Row, test: str) -> bool:
    """Whether the row is of a guardrail that is worse than control, by more than is shown to be tolerable."""
    return (row["role"], row[f"{test}verdict"]) == (GUARDRAIL, "worse") and row[f"{test}margin_verdict"] != "within"
