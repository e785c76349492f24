"""`spillover simulate`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress

if TYPE_CHECKING:
    import pandas as pd


def command(
    runs: Annotated[int, typer.Option(min=2, help="Experiments per network, split and level of WGSR.")] = 30,
    users: Annotated[int, typer.Option(min=1000, help="Users in each network.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the networks, assignments and outcomes.")] = 0,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="The plot: .png, .svg or .pdf.")] = Path("simulation.png"),
    as_json: AsJson = False,
) -> None:
    """Run the paper's simulation study: how much of the bias from spillover a cluster design removes."""
    from spillover_assets.api.simulate import simulate

    with progress("Starting") as say:
        summary = simulate(users, runs, seed, plot, say)
    if as_json:
        print_json({"summary": summary.to_dict("records"), "plot": plot})
        return
    _print_effects(summary)
    _print_extrapolations(summary)
    print(f"{summary['experiments'].sum():,} synthetic experiments. The plot is in {plot}.")


def _print_effects(summary: "pd.DataFrame") -> None:
    header = "Split", "Degree", "Design", "WGSR", "κ", "Effect", "95% interval", "Bias", "Bias removed"
    rows = [
        (
            row["split"],
            row["degree"],
            design,
            f"{row[f'{design}_wgsr']:.2f}",
            f"{row[f'{design}_exposure_contrast']:z.2f}",
            f"{row[f'{design}_effect']:.3f}",
            f"{row[f'{design}_ci_low']:.3f} to {row[f'{design}_ci_high']:.3f}",
            f"{row[f'{design}_bias']:+.3f}",
            f"{row['bias_reduction']:.1%}" if design == "cluster" else "",
        )
        for row in summary.to_dict("records")
        for design in ("cluster", "user")
    ]
    print_table(header, rows, "Observed effects")


def _print_extrapolations(summary: "pd.DataFrame") -> None:
    rows = []
    for row in summary.to_dict("records"):
        cells = [row["split"], row["degree"], f"{row['true_effect']:.3f}"]
        for measure in "wgsr", "exposure_contrast":
            cells.append(f"{row[f'extrapolated_on_{measure}']:.3f} ({row[f'error_on_{measure}']:+z.1%})")
            cells.append(f"{row[f'r_squared_on_{measure}']:.3f}")
        rows.append(cells)
    header = "Split", "Degree", "Truth", "On WGSR (error)", "R²", "On κ (error)", "R²"
    print_table(header, rows, "The effect at full rollout, extrapolated")
