"""A plan in words."""

import json
from collections.abc import Iterator

from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import describe, detects, why_not_cluster

NEGLIGIBLE_CONTRAST = 0.02

TERMS = {
    "Spillover": "A feature's effect on its users' friends. A readout misses the part that reaches both arms alike. "
    "Clusters keep friends in one arm, at a cost in precision.",
    "κ": "Exposure contrast: how much more of the treated arm's activity reaches treated users than control's does. "
    "The rest is hidden.",
    "WGSR": "Of the activity between the arms' users, the share that stays in its arm. Small traffic flatters it.",
    "Effective": "The number of equal clusters that would be as precise.",
    "Error": "The error to expect of the launch effect (the effect at full rollout), from noise and hidden spillover, "
    "as a share of an effect that is scaled to the test's size. Compare caps on it, as auto does.",
    "CUPAC": "A readout that takes out the noise that earlier days predict.",
}


def introduction(plan: Plan) -> str:
    own = plan.rehearsals[0]
    return (
        f"{plan.experiment} is set to run {describe(plan.configured)}. It was rehearsed on {own.start} to "
        f"{own.last_day(own.days)}, with clusters from {own.graph_start} to {own.graph_end}."
    )


def conclusion(plan: Plan) -> Iterator[str]:
    """Yields the plan's closing paragraphs, of which the last is the recommendation."""
    if advice := _weights_advice(plan):
        yield advice
    yield from plan.notes
    if plan.auto:
        chooses = "chose this when the experiment was assigned" if plan.auto.frozen else "would choose this"
        yield f"max_cluster_size: auto {chooses}. {plan.auto.reason}"
    own, found = plan.configured, plan.recommendation
    if plan.question.deciding:
        hidden = (
            "" if own.hidden_spillover is None else f" Its readout hides {own.hidden_spillover:.0%} of the spillover."
        )
        yield f"As it is set, {plan.experiment} {detects(own, plan.question)}.{hidden}"
    if needless := why_not_cluster(plan.designs):
        yield needless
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
