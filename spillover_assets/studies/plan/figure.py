"""The plot of a plan."""

import math
from itertools import groupby

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import describe, in_days, weakest
from spillover_assets.studies.plan.tables import cap_name

MOST_SERIES = 6
MOST_BEHAVIORS = 10


def plan_figure(plan: Plan) -> Figure:
    """What a cap contains and what it costs, what traffic and time buy, and which behaviors predict spillover."""
    with rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(12, 9), layout="constrained")
        for panel, draw in zip(figure.subplots(2, 2).flat, (_containment, _cost, _sizes, _behaviors), strict=True):
            draw(panel, plan)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
        chosen, verdict = plan.recommendation.design, "no design has enough power"
        if chosen and plan.recommendation.enough_power:
            verdict = f"randomise {describe(chosen)}"
        figure.suptitle(f"{plan.experiment[:40]}, to detect {plan.question.effect * 100:g}%: {verdict}")
    return figure


def _drawn(values: list[float | None]) -> list[float]:
    return [math.nan if value is None or math.isinf(value) else value for value in values]


def _cap_axis(panel: Axes, plan: Plan) -> range:
    positions = range(len(plan.by_cap()))
    panel.set_xticks(positions, [cap_name(design) for design in plan.by_cap()])
    panel.set_xlabel(f"Cap, at {plan.configured.traffic * 100:g}% of traffic for {in_days(plan.configured.days)}")
    return positions


def _effect_axis(panel: Axes, plan: Plan) -> None:
    panel.axhline(plan.question.effect, color="gray", linestyle=":", label="Lift that matters")
    panel.set(yscale="log", ylabel="Smallest detectable lift")
    panel.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5, 7)), minor_formatter=NullFormatter())
    panel.yaxis.set_major_formatter(lambda value, _: f"{value * 100:g}%")


def _containment(panel: Axes, plan: Plan) -> None:
    positions, designs = _cap_axis(panel, plan), plan.by_cap()
    panel.plot(positions, _drawn([design.expected_wgsr for design in designs]), "o-", label="Expected WGSR")
    panel.plot(
        positions, _drawn([design.hidden_spillover for design in designs]), "s-", label="Spillover hidden, 1 − κ"
    )
    panel.set_ylim(0, 1.05)
    panel.set_title("What the clusters contain", loc="left")


def _cost(panel: Axes, plan: Plan) -> None:
    positions = _cap_axis(panel, plan)
    for number, metric in enumerate(plan.question.deciding[:MOST_SERIES]):
        found = [design.detectable[metric] for design in plan.by_cap()]
        panel.plot(positions, _drawn([one.with_cupac for one in found]), f"C{number}o-", label=f" {metric[:30]}")
        panel.plot(positions, _drawn([one.without_cupac for one in found]), f"C{number}--", alpha=0.5)
    _effect_axis(panel, plan)
    panel.set_title("What they cost, with CUPAC (solid) and without (dashed)", loc="left")


def _sizes(panel: Axes, plan: Plan) -> None:
    designs = [design for design, _ in plan.by_size()]
    for traffic, group in groupby(designs if plan.question.deciding else [], key=lambda design: design.traffic):
        row = list(group)
        days, effects = [one.days for one in row], _drawn([weakest(one, plan.question)[0] for one in row])
        if all(map(math.isnan, effects)):
            continue
        [line] = panel.plot(days, effects, "o-", markerfacecolor="white", label=f"{traffic * 100:g}% of traffic")
        rehearsed = [number for number, one in enumerate(row) if one.rehearsed_days == one.days]
        panel.plot(days, effects, "o", color=line.get_color(), markevery=rehearsed)
    _effect_axis(panel, plan)
    panel.set(xticks=sorted({design.days for design in designs}), xlabel="Days; hollow points are extrapolated")
    panel.set_title(f"The hardest primary metric (cap: {cap_name(designs[0])})", loc="left")


def _behaviors(panel: Axes, plan: Plan) -> None:
    scores = plan.behaviors[:MOST_BEHAVIORS]
    for shift, name, label in (
        (-0.2, "recall", "Recall: next week's events on its pairs"),
        (0.2, "precision", "Precision: its pairs that have any"),
    ):
        widths = [getattr(score, name) or 0 for score in scores]
        panel.barh([row + shift for row in range(len(scores))], widths, 0.38, label=label)
    panel.set_yticks(range(len(scores)), [score.behavior[:30] for score in scores])
    panel.set(xlim=(0, 1), ylim=(max(len(scores), 2) - 0.4, -0.6))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.set_title("Which behaviors predict spillover", loc="left")
