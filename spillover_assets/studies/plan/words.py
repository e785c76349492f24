"""A plan in words."""

import json
import textwrap
from collections.abc import Iterator
from math import inf

import yaml

from spillover_assets.errors import printable
from spillover_assets.helpers.words import counted
from spillover_assets.studies.plan.designs import written_lift
from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import describe

WIDTH, MOST_LINES, MOST_METRICS = 79, 21, 3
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


def screen(plan: Plan, every: bool) -> list[str]:
    """Returns the lines of the recommendation. Unless `every`, cautions after the first must fit in `MOST_LINES`."""
    found, cautions = plan.recommendation, list(plan.cautions)
    lines = [*_wrapped(f"{plan.experiment}: {found.reason}"), ""]
    if plan.question.deciding:
        lines += _lifts(plan)
    lines += _wrapped(found.advice)
    if plan.settings:
        lines += ["", "To run it, set in spillover.yaml:", *(f"  {line}" for line in _as_yaml(plan))]
    if cautions:
        lines += ["", *_wrapped(cautions.pop(0))]
    while cautions and (every or len(lines) + len(_wrapped(cautions[0])) <= MOST_LINES):
        lines += _wrapped(cautions.pop(0))
    more = f", and has {counted(len(cautions), 'more caution')}" if cautions else ""
    return lines if every else [*lines, "", f"--all compares other designs{more}."]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, break_on_hyphens=False)


def _lifts(plan: Plan) -> Iterator[str]:
    """Yields a table of what the recommended design detects in the primary metrics that are hardest to measure."""
    chosen, own, question = plan.recommendation.design, plan.configured, plan.question
    metrics = sorted(question.deciding, key=lambda metric: -(chosen.smallest_effect(metric, question) or inf))
    basis = f", extrapolated from {counted(chosen.rehearsed_days, 'day')}" * (chosen.rehearsed_days < chosen.days)
    yield f"The least lift that it detects {question.power:.0%} of the time{basis}:"
    names = {metric: printable(metric) for metric in metrics[:MOST_METRICS]}
    width = min(max(map(len, names.values())), 24)
    for metric, name in names.items():
        now = "" if own == chosen else f"   (as now set: {written_lift(own.smallest_effect(metric, question))})"
        lift = written_lift(chosen.smallest_effect(metric, question))
        yield f"  {name if len(name) <= width else name[: width - 1] + '…':<{width}}  {lift:>5}{now}"
    if rest := metrics[MOST_METRICS:]:
        yield f"  and as small a lift in {counted(len(rest), 'other primary metric')}"


def _as_yaml(plan: Plan) -> list[str]:
    nested: dict[str, dict[str, object]] = {}
    for path, value in plan.settings.items():
        section, key = path.partition(".")[0], path.rpartition(".")[2]
        nested.setdefault(section, {}).update(
            {plan.experiment: {key: value}} if section == "experiments" else {key: value}
        )
    return yaml.safe_dump(nested, allow_unicode=True).splitlines()


def introduction(plan: Plan) -> str:
    own = plan.rehearsals[0]
    return (
        f"{plan.experiment} is set to run {describe(plan.configured)}. It was rehearsed on {own.start} to "
        f"{own.last_day(own.days)}, with clusters from {own.graph_start} to {own.graph_end}."
    )


def remarks(plan: Plan) -> Iterator[str]:
    """Yields the paragraphs that follow the tables."""
    if advice := _weights_advice(plan):
        yield advice
    yield from plan.notes[len(plan.cautions) :]
    if plan.auto:
        yield f"max_cluster_size: auto {'chose' if plan.auto.frozen else 'would choose'} this. {plan.auto.reason}"


def _weights_advice(plan: Plan) -> str | None:
    now, suggested = plan.contrast_with_weights, plan.contrast_with_suggested_weights
    if now is None or suggested is None:
        return None
    weights = {score.behavior: score.suggested_weight for score in plan.behaviors if score.suggested_weight}
    advice = f"Set graph.weights: {json.dumps(weights, ensure_ascii=False)}"
    if suggested - now < NEGLIGIBLE_CONTRAST:
        advice = "The weights in use can stay."
    return f"In those days κ is {suggested:.2f} with the suggested weights, and {now:.2f} with those in use. {advice}"
