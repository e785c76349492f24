"""The report's main plots as pictures, for the assets' metadata in the Dagster UI."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spillover_assets.report.page import charts
from spillover_assets.report.text.metric import verdict
from spillover_assets.report.text.summary import confidence
from spillover_assets.stages.decision.facts import Facts, Result

_MOST_ROWS = 24
_MOST_PANELS = 4
_WIDTH = 6.4


def previews(facts: Facts, stage: str) -> dict[str, str]:
    """Returns those of a stage's plots that have something to show, as data URIs by name."""
    figures = {}
    with charts.styled():
        if stage == "assignments" and facts.assignment.cluster_sizes:
            figures["cluster_sizes"] = _single(charts.cluster_sizes, facts, "Share of users, by their cluster's size")
        if stage == "assignments" and facts.assignment.stabilities:
            figures["stability"] = _single(charts.stability, facts, "Users who stay with their cluster, by snapshot")
        if stage == "containment" and facts.assignment.has_wgsr:
            title = "WGSR by day: blue by cluster, orange by user, the minimum dashed"
            figures["wgsr_by_day"] = _single(charts.wgsr_by_day, facts, title)
        if stage == "readouts" and facts.detailed:
            figures |= {"effects": _effects(facts), "lift_by_day": _lifts(facts)}
        if stage == "full_rollout" and facts.plotted:
            figures["outcome_by_exposure"] = _exposures(facts)
        return {name: charts.as_png(figure) for name, figure in figures.items()}


def _single(draw: Callable[[Axes, Facts], None], facts: Facts, title: str) -> Figure:
    figure = Figure((_WIDTH, 2.6))
    draw(figure.add_axes((0.09, 0.13, 0.86, 0.73), title=title), facts)
    return figure


def _name(facts: Facts, result: Result) -> str:
    names = result.key if len(facts.experiment.arms) > 2 else result.key[:1]
    most = 32 // len(names)
    return ", ".join(name if len(name) <= most else f"{name[: most - 1]}…" for name in names)


def _title(facts: Facts, subject: str, shown: int) -> str:
    part = f", {shown} of {len(facts.results)}" if shown < len(facts.results) else ""
    kind = "" if facts.ends_as_planned else " always-valid"
    return f"{subject}{part}: by {facts.design}, {confidence(facts)}{kind} intervals"


def _effects(facts: Facts) -> Figure:
    results = facts.results[:_MOST_ROWS]
    figure = Figure((_WIDTH, 0.8 + 0.4 * len(results)), layout="constrained")
    charts.forest(figure.subplots(), results, [f"{_name(facts, result)}\n{verdict(result)[0]}" for result in results])
    figure.suptitle(_title(facts, f"Relative lift through {facts.day}", len(results)), fontsize=10)
    return figure


def _lifts(facts: Facts) -> Figure:
    shown = [(result, facts.days[result.key]) for result in facts.detailed[:_MOST_PANELS]]
    return _panels(facts, charts.lift_by_day, shown, _title(facts, "Relative lift by day", len(shown)))


def _exposures(facts: Facts) -> Figure:
    title = "Outcome by exposure: circles treated, squares control, diamonds nobody and everyone"
    return _panels(facts, charts.outcome_by_exposure, facts.plotted[:_MOST_PANELS], title, below=0.55)


def _panels(
    facts: Facts, draw: Callable[[Axes, Any], None], shown: Sequence[tuple[Result, Any]], title: str, below: float = 0.3
) -> Figure:
    """Draws a panel for each result, two to a row. `below` is the room under each panel, in inches."""
    rows = math.ceil(len(shown) / 2)
    figure = Figure((_WIDTH, height := 0.4 + (1.7 + below) * rows))
    figure.subplots_adjust(0.1, below / height, 0.95, 1 - 0.65 / height, wspace=0.3, hspace=0.15 + below)
    for place, (result, subject) in enumerate(shown, start=1):
        draw(figure.add_subplot(rows, min(2, len(shown)), place, title=_name(facts, result)), subject)
    figure.suptitle(title, fontsize=10)
    return figure
