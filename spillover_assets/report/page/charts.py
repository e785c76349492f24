"""The plots. Each draws on a panel, so that the page and the Dagster UI show the same ones.

Those of the page hold no names: the page sets these in HTML, where any script has a font and a long one wraps.
"""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spillover_assets.helpers.words import month, percent, short_day
from spillover_assets.report.page.scale import Scale, tick_label
from spillover_assets.report.text.metric import verdict
from spillover_assets.stages.decision.facts import Facts, Launch, Result

INK, FAINT, RULE = "#1c2430", "#5b6675", "#e3e7ec"
DESIGN_COLORS = {"cluster": "#2457a6", "user": "#b8650a"}
TONE_COLORS = {"good": "#13754a", "bad": "#b3261e", "doubt": "#8a5a00", "plain": FAINT}

_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": RULE,
    "axes.labelcolor": FAINT,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "grid.color": RULE,
    "xtick.major.pad": 7,
    "svg.fonttype": "none",
    "svg.hashsalt": "spillover",
    **{f"axes.spines.{side}": False for side in ("top", "right", "left")},
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in (("color", FAINT), ("major.size", 0))},
}
_READERS_FONTS = "-apple-system, BlinkMacSystemFont, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif"
_MOST_BARS = 25
_MOST_MARKED_DAYS = 31


@contextmanager
def styled() -> Iterator[None]:
    """Applies the report's style, in place of the user's matplotlibrc, to all that the block draws and saves."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def drawn(draw: Callable[[Axes, Any], None], subject: Any, width: float, height: float, bottom: float = 0.3) -> str:
    """Calls `draw` with a new panel and the subject, and returns the plot as the data URI of an SVG.

    The sizes are in inches, and `bottom` is the room below the panel. Fitting the margins would draw it twice.
    """
    left, right, top = 0.62, 0.25, 0.08
    box = left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height
    with styled():
        figure = Figure((width, height))
        draw(figure.add_axes(box), subject)
        return _as_svg(figure)


def _as_svg(figure: Figure) -> str:
    """Returns the figure as the data URI of an SVG, whose text is set in the reader's own font."""
    text = io.StringIO()
    figure.savefig(text, format="svg", transparent=True, metadata=dict.fromkeys(("Date", "Creator")))
    svg = re.sub(r"'DejaVu Sans'[^;\"]*", _READERS_FONTS, text.getvalue())
    return _data_uri("svg+xml", svg.encode())


def as_png(figure: Figure) -> str:
    """Returns the figure as the data URI of a PNG."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return _data_uri("png", content.getvalue())


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _floats(values: Sequence[float | None]) -> np.ndarray:
    return np.array(values, dtype=float)


def _day_axis(panel: Axes, days: Sequence[date]) -> list[int]:
    """Makes the horizontal axis one of days, and returns each day's place on it."""
    places = [day.toordinal() for day in days]
    first, last = min(places), max(places)
    ticks = sorted(places if len(places) <= 4 else {round(first + (last - first) * third / 3) for third in range(4)})
    written = short_day if last - first < 365 else month
    panel.set_xticks(ticks, [written(date.fromordinal(tick)) for tick in ticks])
    margin = 0.03 * (last - first) or 1
    panel.set_xlim(first - margin, last + margin)
    return places


def _line(panel: Axes, places: Sequence[int], values: Sequence[float | None], color: str) -> None:
    marked = None if len(places) <= _MOST_MARKED_DAYS else [-1]
    panel.plot(places, _floats(values), "o-", color=color, linewidth=1.6, markersize=3, markevery=marked, clip_on=False)


def _share_axis(panel: Axes, minimum: float | None, lowest: float = 0) -> None:
    if minimum is not None:
        panel.axhline(minimum, color=TONE_COLORS["bad"], linewidth=1, linestyle=(0, (4, 3)))
    panel.set_ylim(lowest, 1)
    panel.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def lift_by_day(panel: Axes, days: list[Result]) -> None:
    """Draws each day's effect and interval: as a lift if the last day's has bounds, and else in the metric's units."""
    relative = days[-1].relative_interval is not None
    bounds = [day.relative_interval if relative else day.interval for day in days]
    column = "relative_effect" if relative else "effect"
    points = [day.row[column] if ends else None for day, ends in zip(days, bounds, strict=True)]
    lows, highs = (_floats([ends[side] if ends else None for ends in bounds]) for side in (0, 1))
    places, color = _day_axis(panel, [day.row["day"] for day in days]), DESIGN_COLORS[days[-1].row["design"]]
    panel.axhline(0, color=FAINT, linewidth=1)
    panel.fill_between(places, lows, highs, color=color, alpha=0.15, linewidth=0)
    panel.vlines(places[-1], lows[-1], highs[-1], color=color, linewidth=1.6)
    _line(panel, places, points, color)
    scale = Scale.around(zip(points, bounds, strict=True))
    panel.set_ylim(scale.low, scale.high)
    panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    panel.yaxis.set_major_formatter(lambda value, _: tick_label(value) if relative else f"{value:z.3g}")


def outcome_by_exposure(panel: Axes, launch: Launch) -> None:
    """Draws each arm's outcome against exposure, and the two estimated ends, where nobody or everyone is treated.

    The marks differ in shape, so that they can be told apart without color.
    """
    for treated, color, style in (False, FAINT, "s--"), (True, DESIGN_COLORS["cluster"], "o-"):
        exposures, outcomes, lows, highs = (
            _floats([point[column] for point in launch.side(treated)])
            for column in ("exposure", "outcome", "ci_low", "ci_high")
        )
        panel.vlines(exposures, lows, highs, color=color, linewidth=1.2, alpha=0.6)
        face = color if treated else "white"
        panel.plot(exposures, outcomes, style, color=color, linewidth=1.2, markersize=4.5, markerfacecolor=face)
    whose = "" if launch.row["members_effect"] is None else "members_"  # the points are the members'
    nobody = launch.row[f"{whose}baseline"]
    panel.plot((0, 1), (nobody, nobody + launch.row[f"{whose}effect"]), "D", color=INK, markersize=5.5)
    panel.set(xlim=(-0.05, 1.05), xlabel="Contact from people with the feature")
    panel.set_xticks(quarters := np.linspace(0, 1, 5), list(map(percent, quarters)))
    panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    panel.yaxis.set_major_formatter(lambda value, _: f"{value:z,.6g}" if abs(value) < 1e5 else f"{value:.2e}")


def wgsr_by_day(panel: Axes, facts: Facts) -> None:
    places = _day_axis(panel, [row["day"] for row in next(iter(facts.assignment.containment.values()))])
    for (design, _), rows in facts.assignment.containment.items():
        _line(panel, places, [row["wgsr"] for row in rows], DESIGN_COLORS[design])
    measured = [
        row["wgsr"] for rows in facts.assignment.containment.values() for row in rows if row["wgsr"] is not None
    ]
    least = facts.project.checks.min_wgsr
    panel.axhline(0.5, color=FAINT, linewidth=1)
    _share_axis(panel, least, math.floor(10 * min(0.4, least or 1, *measured)) / 10)


def cluster_sizes(panel: Axes, facts: Facts) -> None:
    """Draws the share of users by their cluster's size. Counting clusters would show little but those of one user."""
    sizes, largest = np.array(list(facts.assignment.cluster_sizes)), max(facts.assignment.cluster_sizes)
    users = sizes * np.array(list(facts.assignment.cluster_sizes.values()))
    width = math.ceil(largest / _MOST_BARS)
    shares = np.bincount((sizes - 1) // width, users / users.sum())
    panel.bar((np.arange(len(shares)) + 0.5) * width + 0.5, shares, 0.85 * width, color=DESIGN_COLORS["cluster"])
    panel.set_xlim(0, len(shares) * width + 1)
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    panel.yaxis.set_major_formatter(lambda value, _: percent(value))


def stability(panel: Axes, facts: Facts) -> None:
    places = _day_axis(panel, list(facts.assignment.stabilities))
    _line(panel, places, list(facts.assignment.stabilities.values()), DESIGN_COLORS["cluster"])
    _share_axis(panel, facts.project.checks.min_stability)
    panel.yaxis.set_major_formatter(lambda value, _: percent(value))


def forest(panel: Axes, results: list[Result], names: list[str]) -> None:
    scale = Scale.around((result.row["relative_effect"], result.relative_interval) for result in results)
    panel.axvline(0, color=FAINT, linewidth=1)
    for place, result in enumerate(results):
        if bounds := result.relative_interval:
            color = TONE_COLORS[verdict(result)[1]]
            panel.plot(bounds, (place, place), color=color, linewidth=2.5, solid_capstyle="butt")
            panel.plot(result.row["relative_effect"], place, "o", color=color)
    panel.set_yticks(range(len(results)), names, color=INK)
    panel.set_xticks(scale.ticks(), list(map(tick_label, scale.ticks())))
    panel.set(xlim=(scale.low, scale.high), ylim=(len(results) - 0.5, -0.5))
