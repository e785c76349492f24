"""The demo's picture: each metric's readouts and launch effect, beside the truth."""

import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spillover_assets.report.page import charts
from spillover_assets.report.page.scale import Scale, tick_label
from spillover_assets.stages.decision.facts import interval

_COLUMNS = 2
_TRUTH = charts.TONE_COLORS["good"]
_ROWS = {
    "by_user": ("Readout by user", charts.DESIGN_COLORS["user"]),
    "by_cluster": ("Readout by cluster", charts.DESIGN_COLORS["cluster"]),
    "launch": ("Full rollout", charts.INK),
}


def picture(metrics: list[dict[str, Any]]) -> bytes:
    """A PNG with a panel for each of the demo's metrics."""
    rows = math.ceil(len(metrics) / _COLUMNS)
    with charts.styled():
        figure = Figure((8.4, 0.4 + 1.4 * rows), layout="constrained")
        for panel, metric in zip(figure.subplots(rows, _COLUMNS, sharey=True).flat, metrics, strict=False):
            _draw(panel, metric)
        figure.suptitle("Lift with its 95% interval, on synthetic data. The dashed line is the truth.", fontsize=10)
        figure.savefig(content := io.BytesIO(), format="png", dpi=150)
    return content.getvalue()


def _draw(panel: Axes, metric: dict[str, Any]) -> None:
    truth = metric["true_relative_effect"]
    estimates = [(metric[key]["relative_effect"], interval(metric[key], "relative_")) for key in _ROWS]
    panel.axvline(0, color=charts.FAINT, linewidth=1)
    panel.axvline(truth, color=_TRUTH, linewidth=1.4, linestyle=(0, (3, 2)))
    for place, ((point, bounds), (_, color)) in enumerate(zip(estimates, _ROWS.values(), strict=True)):
        if bounds:
            panel.plot(bounds, (place, place), color=color, linewidth=2.5, alpha=0.55, solid_capstyle="butt")
            panel.plot(point, place, "o", color=color)
        else:
            panel.text(0.5, place, "no figure", ha="center", va="center", transform=panel.get_yaxis_transform())
    scale = Scale.around([*estimates, (truth, (truth, truth))])
    panel.set_yticks(range(len(_ROWS)), [name for name, _ in _ROWS.values()], color=charts.INK)
    panel.set(title=metric["metric"], xlim=(scale.low, scale.high), ylim=(len(_ROWS) - 0.5, -0.5))
    panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(lambda value, _: tick_label(value))
