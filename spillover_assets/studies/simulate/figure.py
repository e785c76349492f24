"""The plot of the simulation study."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLORS = ("#0072B2", "#D55E00", "#009E73")
MEASURES = {"wgsr": "WGSR", "exposure_contrast": "Exposure contrast κ"}


def study_figure(experiments: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """A row per split: the observed effect against WGSR and against the contrast, and the bias against WGSR."""
    splits = summary["split"].unique()
    figure = Figure(figsize=(12, 3.8 * len(splits)), layout="constrained")
    for panels, split in zip(figure.subplots(len(splits), 3, squeeze=False), splits, strict=True):
        for color, (_, network) in zip(COLORS, summary[summary["split"] == split].iterrows(), strict=True):
            chosen = experiments[(experiments["split"] == split) & (experiments["degree"] == network["degree"])]
            levels = chosen.groupby("alone")[[*MEASURES, "effect"]].mean()
            for panel, measure in zip(panels, MEASURES, strict=False):
                _draw_effects(panel, levels, network, measure, color)
            bias = levels["effect"] - network["true_effect"]
            panels[2].plot(levels["wgsr"], bias, "o-", color=color, markersize=4, label=f"Degree {network['degree']}")
        panels[2].axhline(0, color="gray", linestyle=":")
        panels[2].set(xlabel="WGSR", ylabel="Bias")
        panels[2].legend(frameon=False)
        for panel, title in zip(panels, ("effect by WGSR", "effect by κ", "bias by WGSR"), strict=True):
            panel.set_title(f"{split} split: {title}", loc="left")
            panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Synthetic networks. Dotted lines are the true effects; stars are the fitted lines, read at 1.")
    return figure


def _draw_effects(panel: Axes, levels: pd.DataFrame, network: pd.Series, measure: str, color: str) -> None:
    panel.plot(levels[measure], levels["effect"], "o-", color=color, markersize=4)
    panel.axhline(network["true_effect"], color=color, linestyle=":")
    panel.plot(1, network[f"extrapolated_on_{measure}"], "*", color=color, markersize=13, markeredgecolor="white")
    panel.set(xlabel=MEASURES[measure], ylabel="Observed effect")
