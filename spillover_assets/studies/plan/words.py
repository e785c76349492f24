"""A plan in words."""

import json
from collections.abc import Iterator

from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import NEGLIGIBLE_CONTRAST, describe, detects

TERMS = {
    "Spillover": "A feature's effect on its users' friends. A readout misses the part that reaches both arms alike. "
    "Clusters keep friends in one arm, at a cost in precision.",
    "κ": "Exposure contrast: how much more of the treated arm's activity reaches treated users than control's does. "
    "The rest is hidden.",
    "WGSR": "Of the activity between the arms' users, the share that stays in its arm. Small traffic flatters it, so "
    "compare designs on κ.",
    "Effective": "The number of equal clusters that would be as precise.",
    "CUPAC": "A readout that takes out the noise that earlier days predict.",
}


def introduction(plan: Plan) -> str:
    own = plan.rehearsals[0]
    return (
        f"{plan.experiment} is set to run {describe(plan.configured)}. It was rehearsed on {own.start} to "
        f"{own.last_day(own.days)}, with clusters from {own.graph_start} to {own.graph_end}."
    )


def conclusion(plan: Plan) -> Iterator[str]:
    """Paragraphs, of which the last is the recommendation."""
    if advice := _weights_advice(plan):
        yield advice
    yield from plan.notes
    own, found = plan.configured, plan.recommendation
    if plan.question.deciding:
        hidden = "" if own.hidden_spillover is None else f", and hides {own.hidden_spillover:.0%} of the spillover"
        yield f"As it is set, {plan.experiment} {detects(own, plan.question)}{hidden}."
    cure = " Name fewer or steadier metrics under primary, or look for a larger lift with --effect."
    yield found.reason + cure * (found.design is not None and not found.enough_power)


def _weights_advice(plan: Plan) -> str | None:
    now, suggested = plan.contrast_with_weights, plan.contrast_with_suggested_weights
    if now is None or suggested is None:
        return None
    weights = {score.behavior: score.suggested_weight for score in plan.behaviors if score.suggested_weight}
    advice = f"Set graph.weights: {json.dumps(weights, ensure_ascii=False)}"
    if suggested - now < NEGLIGIBLE_CONTRAST:
        advice = "The weights in use can stay."
    return f"In those days κ is {suggested:.2f} with the suggested weights, and {now:.2f} with those in use. {advice}"
