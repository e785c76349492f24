"""The plot of a plan."""

import math
from collections.abc import Sequence
from itertools import groupby

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter
from matplotlib.transforms import offset_copy

from spillover_assets.helpers.words import counted, percent
from spillover_assets.studies.plan.designs import LARGEST_LIFT_SHOWN, UNDETECTABLE, is_detectable
from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import describe
from spillover_assets.studies.plan.tables import cap_name

MOST_SERIES = 6
MOST_BEHAVIORS = 10
_BEYOND = 1.7 * LARGEST_LIFT_SHOWN
"""The height at which lifts that cannot be detected are marked."""


def plan_figure(plan: Plan) -> Figure:
    """What a cap contains and what it costs, what traffic and time buy, and which behaviors predict spillover."""
    with rc_context({"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}):
        figure = Figure(figsize=(12, 9), layout="constrained")
        for panel, draw in zip(figure.subplots(2, 2).flat, (_containment, _cost, _sizes, _behaviors), strict=True):
            draw(panel, plan)
            if panel.get_legend_handles_labels()[0]:
                panel.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2))
        figure.suptitle(f"{plan.experiment[:40]}: randomise {describe(plan.recommendation.design)}")
    return figure


def _drawn(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _shown(lifts: Sequence[float | None]) -> list[float]:
    return [lift if is_detectable(lift) else math.nan for lift in lifts]


def _mark_undetectable(panel: Axes, places: Sequence[int], lifts: Sequence[float | None], series: int) -> None:
    if missed := [place for place, lift in zip(places, lifts, strict=True) if not is_detectable(lift)]:
        beside = offset_copy(panel.transData, panel.figure.figure, x=7 * series - 10, units="points")
        panel.plot(missed, [_BEYOND] * len(missed), f"C{series}x", transform=beside, clip_on=False)
        panel.update_datalim([(place, _BEYOND) for place in missed])


def _cap_axis(panel: Axes, plan: Plan) -> range:
    positions = range(len(plan.by_cap()))
    panel.set_xticks(positions, [cap_name(design) for design in plan.by_cap()])
    panel.axvline(plan.by_cap().index(plan.recommendation.design), color="0.92", linewidth=24, zorder=0)
    panel.set_xlabel(
        f"Cap, at {percent(plan.configured.traffic)} of traffic for {counted(plan.configured.days, 'day')}"
    )
    return positions


def _effect_axis(panel: Axes, plan: Plan) -> None:
    panel.axhline(plan.question.effect, color="gray", linestyle=":", label="Lift that matters")
    panel.set(yscale="log", ylabel="Smallest detectable lift")
    low, high = panel.dataLim.y0 / 1.3, panel.dataLim.y1 * 1.3
    ticks = LogLocator(subs=(1, 2, 3, 5, 7)).tick_values(low, high)
    labels = {tick: percent(tick) for tick in ticks if is_detectable(tick)}
    labels[_BEYOND] = UNDETECTABLE.replace(" be ", " be\n")
    panel.set_yticks(list(labels), list(labels.values()))
    panel.set_yticks([], minor=True)
    panel.set_ylim(low, high)


def _containment(panel: Axes, plan: Plan) -> None:
    positions, designs = _cap_axis(panel, plan), plan.by_cap()
    errors, sound = _drawn([one.launch_error for one in designs]), [one.enough_clusters for one in designs]
    panel.plot(positions, errors, "C3o-", markerfacecolor="white", linewidth=2.5)
    panel.plot(positions, errors, "C3o", markevery=sound, label="Expected error of the launch effect")
    panel.plot(positions, _drawn([one.hidden_spillover for one in designs]), "C0s-", label="Spillover hidden, 1 − κ")
    panel.plot(positions, _drawn([one.expected_wgsr for one in designs]), "C7.--", label="WGSR")
    panel.set_ylim(0, 1.05 * max(1, panel.dataLim.y1))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.set_title("Error and containment" + " (hollow: too few clusters)" * (not all(sound)), loc="left")


def _cost(panel: Axes, plan: Plan) -> None:
    positions = _cap_axis(panel, plan)
    for number, metric in enumerate(plan.question.deciding[:MOST_SERIES]):
        found = [design.detectable[metric] for design in plan.by_cap()]
        adjusted = [one.with_cupac for one in found]
        panel.plot(positions, _shown(adjusted), f"C{number}o-", label=f" {metric[:30]}")
        panel.plot(positions, _shown([one.without_cupac for one in found]), f"C{number}.--", alpha=0.5)
        _mark_undetectable(panel, positions, adjusted, number)
    _effect_axis(panel, plan)
    panel.set_title("Power, with CUPAC (solid) and without (dashed)", loc="left")


def _sizes(panel: Axes, plan: Plan) -> None:
    designs = [design for design, _ in plan.by_size()]
    by_traffic = groupby(designs if plan.question.deciding else [], key=lambda design: design.traffic)
    for number, (traffic, group) in enumerate(by_traffic):
        row = list(group)
        days, lifts = [one.days for one in row], [one.weakest(plan.question)[0] for one in row]
        panel.plot(days, _shown(lifts), f"C{number}o-", markerfacecolor="white", label=f"{percent(traffic)} of traffic")
        panel.plot(days, _shown(lifts), f"C{number}o", markevery=[one.rehearsed_days == one.days for one in row])
        _mark_undetectable(panel, days, lifts, number)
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
