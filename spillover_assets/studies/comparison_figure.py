"""The plot of `spillover cluster --compare`."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spillover_assets.clustering.comparison import Comparison, Row

_COLORS = {"Refined": "#0072B2", "Louvain": "#009E73"}
_PUBLISHED = "#D55E00"
_SETTINGS = {"alpha": "Soft penalty α", "max_cluster_size": "Cap N_max", "resolution": "Resolution γ"}
_MEASURES = {"containment": "Containment", "effective_clusters": "Effective clusters"}


def comparison_figure(comparison: Comparison) -> Figure:
    """Containment above and effective clusters below: by method, and then along each sweep."""
    figure = Figure(figsize=(16, 6.5), layout="constrained")
    rows = figure.subplots(len(_MEASURES), 1 + len(comparison.sweeps))
    for (bars, *panels), (measure, name) in zip(rows, _MEASURES.items(), strict=True):
        _draw_methods(bars, comparison.methods, measure)
        bars.set_xlabel(name)
        for panel, (setting, sweep) in zip(panels, comparison.sweeps.items(), strict=True):
            _draw_sweep(panel, sweep, setting, measure)
            panel.set(xlabel=_SETTINGS.get(setting, setting.capitalize()), ylabel=name)
        for panel in (bars, *panels):
            panel.spines[["top", "right"]].set_visible(False)
    cap = comparison.methods[0]["max_cluster_size"]
    figure.suptitle(f"At a cap of {cap:,} users. Higher is better in both rows. Pale bars do not hold the cap.")
    return figure


def _color(method: str) -> str:
    return "gray" if method.startswith("LPA") else _COLORS.get(method.split()[0], _PUBLISHED)


def _draw_methods(panel: Axes, methods: list[Row], measure: str) -> None:
    for row in reversed(methods):
        bar = panel.barh(row["method"], row[measure], color=_color(row["method"]), alpha=1 if row["holds_cap"] else 0.4)
        panel.bar_label(bar, fmt="{:.3f}" if measure == "containment" else "{:,.0f}", padding=3)
    panel.margins(x=0.25)


def _draw_sweep(panel: Axes, sweep: list[Row], setting: str, measure: str) -> None:
    for method in dict.fromkeys(row["method"] for row in sweep):
        points = [(row[setting], row[measure]) for row in sweep if row["method"] == method]
        panel.plot(*zip(*points, strict=True), "o-", color=_color(method), markersize=4, label=method)
    panel.set_ylim(0, 1 if measure == "containment" else 1.1 * max(row[measure] for row in sweep))
    panel.legend(frameon=False)
