"""spillover aa"""

from pathlib import Path
from typing import Annotated, Any

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, warn, working_on


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    runs: Annotated[int, typer.Option(min=2, max=100_000, help="How many times to re-randomise.")] = 1000,
    lift: Annotated[
        float, typer.Option(help="Plant this relative effect, such as 0.05, to measure power and bias.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the draws.")] = 0,
    as_json: AsJson = False,
    constant: Annotated[
        bool, typer.Option("--constant", help="Plant the lift as the same gain for every treated user.")
    ] = False,
) -> None:
    """Re-randomise the real data: the false-positive rate and variance of each method."""
    with working_on(project, f"Reading {experiment}", in_lines=True) as opened:
        test = opened.aa(experiment, runs, lift, seed, constant)
    warn(*test.warnings)
    if as_json:
        print_json(vars(test))
        return
    title = f"{experiment}: {runs:,} re-randomisations of {test.first_day} to {test.last_day}. * marks the headline."
    rate = "power" if lift else "false_positive_rate"
    header = ["design", "metric", "arm", "method", f"{'power' if lift else 'false positives'} (95% interval)"]
    print_table([*header, "variance", "removed", "over CUPED's"], (_cells(row, rate) for row in test.results), title)
    if shares := list(dict.fromkeys(_shares(row) for row in test.results if row["cohort"] == "everyone")):
        title = "These metrics' figures are of members and newcomers together, as the decision is."
        print_table(["design", "metric", "newcomers' share of users", "of the total"], shares, title)
    if lift:
        title = "How much of the planted effect each method recovers, and how often its interval covers it."
        header = [*header[:4], "planted", "recovered (standard error)", "coverage"]
        print_table(header, map(_recovery_cells, test.results), title)


def _names(row: dict[str, Any]) -> list[Any]:
    return [row["design"], row["metric"], row["arm"], row["method"] + "*" * row["headline"]]


def _shares(row: dict[str, Any]) -> tuple[Any, ...]:
    shares = row["newcomers_share_of_users"], row["newcomers_share_of_total"]
    return row["design"], row["metric"], *(None if share is None else f"{share:.1%}" for share in shares)


def _cells(row: dict[str, Any], rate: str) -> list[Any]:
    if row[rate] is None:
        return _names(row)
    removed, ratio = row["variance_reduction"], row["variance_over_cuped"]
    return [
        *_names(row),
        f"{row[rate]:.1%} ({row[f'{rate}_low']:.1%} to {row[f'{rate}_high']:.1%})",
        row["variance"],
        None if removed is None else f"{removed:.0%}",
        None if ratio is None else f"{ratio:.2f}",
    ]


def _recovery_cells(row: dict[str, Any]) -> list[Any]:
    if row["recovered"] is None:
        return _names(row)
    recovered = f"{row['recovered']:.3f} ({row['recovered_std_error']:.3f})"
    return [*_names(row), f"{row['planted_relative_effect']:+.1%}", recovered, f"{row['coverage']:.1%}"]
