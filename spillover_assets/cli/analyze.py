"""spillover analyze"""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover_assets.cli.file_options import Decimal, Delimiter, Encoding, Header, Sheet
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with one row per user.")],
    cluster: Annotated[str, typer.Option(metavar="COLUMN", help="The unit that was randomised.")],
    arm: Annotated[str, typer.Option(metavar="COLUMN", help="Each user's arm.")],
    control: Annotated[str, typer.Option(metavar="VALUE", help="The arm that the others are compared with.")],
    metric: Annotated[list[str], typer.Option(metavar="COLUMN", help="An outcome. Repeat it for more.")],
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Known before the start. Repeat it for more.")
    ] = None,
    category: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A covariate whose values are labels, even if numbers.")
    ] = None,
    strata: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="The blocks or pairs that clusters were randomised in.")
    ] = None,
    denominator: Annotated[str | None, typer.Option(metavar="COLUMN", help="Makes each metric a ratio.")] = None,
    buckets: Annotated[int | None, typer.Option(help="Per arm. Left out, each cluster is a bucket.")] = None,
    alpha: Annotated[float, typer.Option(help="The false-positive rate.")] = 0.05,
    seed: Annotated[int, typer.Option(help="Deals clusters into buckets and folds.")] = 0,
    delimiter: Delimiter = None,
    header: Header = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: AsJson = False,
) -> None:
    """A readout from a table with one row per user."""
    from spillover_assets.api.files import read_users
    from spillover_assets.inference.user_level.analyze import analyze

    categories, outcomes = category or [], [*metric, denominator] if denominator else metric
    covariates = [*categories, *(covariate or [])]
    with progress(f"Analysing {file}"):
        users = read_users(
            file, [cluster, arm, *(strata or [])], outcomes, covariates, categories,
            delimiter=delimiter, header=header, encoding=encoding, decimal=decimal, sheet=sheet,
        )  # fmt: skip
        readout = analyze(
            users, cluster, arm, control, metric, covariates,
            denominator=denominator, buckets=buckets, alpha=alpha, seed=seed, strata=strata,
        )  # fmt: skip
    rows = readout.astype(object).where(readout.notna(), None).to_dict("records")
    if as_json:
        print_json(rows)
    else:
        _print(rows, f"{len(users):,} users in {users[cluster].nunique():,} clusters, against arm {control}", alpha)


def _print(rows: list[dict[str, Any]], title: str, alpha: float) -> None:
    interval = f"{100 * (1 - alpha):g}% interval"
    print_table(
        ["metric", "arm", "method", "effect", "std error", interval, "p", "relative", "variance removed"],
        map(_cells, rows),
        f"{title}. * marks the headline.",
    )
    methods_by_remark: dict[tuple[str, str, str], list[str]] = {}
    for row in rows:
        for sentence in filter(None, re.split(r"(?<=\.) ", row["note"] or "")):
            methods_by_remark.setdefault((row["metric"], row["arm"], sentence), []).append(row["method"])
    for (metric, arm, sentence), methods in methods_by_remark.items():
        warn(f"{metric}, arm {arm} ({', '.join(methods)}): {sentence}")


def _cells(row: dict[str, Any]) -> list[Any]:
    names = [row["metric"], row["arm"], row["method"] + "*" * row["headline"]]
    if row["effect"] is None:
        return [*names, row["status"]]
    relative = None
    if row["relative_ci_low"] is not None:
        relative = f"{row['relative_effect']:+.1%} ({row['relative_ci_low']:+.1%} to {row['relative_ci_high']:+.1%})"
    interval = f"{row['ci_low']:.4g} to {row['ci_high']:.4g}"
    removed = f"{row['variance_reduction']:.0%}"
    return [*names, row["effect"], row["std_error"], interval, row["p_value"], relative, removed]
