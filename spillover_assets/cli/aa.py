"""spillover aa"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, progress, warn
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.inference.methods import Sums

# Sixteen rows that are all right would otherwise raise a warning in a third of all runs.
WARNING_STD_ERRORS = 3


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    runs: Annotated[int, typer.Option(min=2, max=100_000, help="How many times to re-randomise.")] = 1000,
    lift: Annotated[float, typer.Option(help="Plant this relative effect, such as 0.05, to measure power.")] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the draws.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Re-randomise the real data: the false-positive rate and variance of each method."""
    from spillover_assets.config.load import load_project
    from spillover_assets.studies.aa import deal_again, gather
    from spillover_assets.warehouse.connection import open_warehouse

    if not -1 < lift <= 100:
        raise SpilloverError(f"--lift is a share of the outcome, above -1 and at most 100, not {lift}.")
    settings = load_project(project)
    alpha = settings.experiment(experiment).alpha
    with progress(f"Reading {experiment}") as say:
        with open_warehouse(settings, say, create=False) as engine:
            material = gather(engine, settings, experiment)
        rows = deal_again(material, settings, experiment, runs, lift, seed, say)
    for metric in settings.metrics:
        if not any(metric in measured for measured in material.sums.values()):
            warn(f"{metric} has no value yet on {material.last}, so it is left out.")
    if as_json:
        days = {"first_day": material.first, "last_day": material.last}
        print_json({"experiment": experiment, **days, "runs": runs, "alpha": alpha, "lift": lift, "results": rows})
        return
    title = f"{experiment}: {runs:,} re-randomisations of {material.first} to {material.last}. * marks the headline."
    rate = "power" if lift else "false_positive_rate"
    header = ["design", "metric", "arm", "method", f"{'power' if lift else 'false positives'} (95% interval)"]
    print_table([*header, "variance", "removed", "over CUPED's"], (_cells(row, rate) for row in rows), title)
    for row in rows:
        if message := _doubt(row, material.sums[row["design"]][row["metric"]], runs, None if lift else alpha):
            warn(f"{row['metric']}, {row['method']}, by {row['design']}: {message}")


def _cells(row: dict[str, Any], rate: str) -> list[Any]:
    names = [row["design"], row["metric"], row["arm"], row["method"] + "*" * row["headline"]]
    if row[rate] is None:
        return names
    removed, ratio = row["variance_reduction"], row["variance_over_cuped"]
    return [
        *names,
        f"{row[rate]:.1%} ({row[f'{rate}_low']:.1%} to {row[f'{rate}_high']:.1%})",
        row["variance"],
        None if removed is None else f"{removed:.0%}",
        None if ratio is None else f"{ratio:.2f}",
    ]


def _doubt(row: dict[str, Any], sums: "Sums", runs: int, alpha: float | None) -> str | None:
    if row["runs"] < 0.95 * runs:
        return f"only {row['runs']:,} of {runs:,} draws gave figures. {_why_no_figures(sums)}"
    if alpha and row["false_positive_rate"] > alpha + max(WARNING_STD_ERRORS * math.sqrt(alpha / runs), 0.3 * alpha):
        return f"more false positives than {alpha:.0%}. Winsorize the metric, or use equal arms or smaller clusters."
    return None


def _why_no_figures(sums: "Sums") -> str:
    import numpy as np

    counted = sums.denominator != 0
    if not counted.any():
        return "The metric's denominator is zero for everyone."
    ratios = sums.numerator[counted] / sums.denominator[counted]
    usual = float(np.median(ratios))
    same = np.isclose(ratios, usual, rtol=1e-9, atol=0)
    if len(ratios) > 1 and same.all():
        return f"The metric is {usual:.4g} in every unit, so it has no variance. Choose one that differs between users."
    if len(ratios) > 1 and same.mean() > 0.5:
        return f"The metric is {usual:.4g} in {same.sum():,} of {len(same):,} units, so too few differ."
    return f"Too few units have data ({len(ratios):,}): an arm needs two buckets of them."
