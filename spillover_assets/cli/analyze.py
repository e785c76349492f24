"""spillover analyze"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spillover_assets.cli import file_options
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.words import percent

if TYPE_CHECKING:
    import pandas as pd

_LAUNCH = "The effect at full rollout"
_FULL_ROLLOUT = "full_rollout"

Rows = list[dict[str, Any]]


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with one row per user.")],
    arm: Annotated[str, typer.Option(metavar="COLUMN", help="Each user's arm.")],
    control: Annotated[str, typer.Option(metavar="VALUE", help="The arm that the others are compared with.")],
    metric: Annotated[list[str], typer.Option(metavar="COLUMN", help="An outcome. Repeat it for more.")],
    cluster: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The unit that was randomised. Left out, it is --user.")
    ] = None,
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
    user: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Each user's id, as the ties have it.", rich_help_panel=_LAUNCH)
    ] = None,
    ties: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Who reached whom before the start: source, target, and any weight and time.",
            rich_help_panel=_LAUNCH,
        ),
    ] = None,
    contacts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The same, during the experiment.", rich_help_panel=_LAUNCH)
    ] = None,
    count: Annotated[
        list[str] | None,
        typer.Option(
            metavar="METRIC=END",
            help="Says that a metric is the sum of the contacts at their source or target. Repeat it for more.",
            rich_help_panel=_LAUNCH,
        ),
    ] = None,
    time_format: Annotated[
        str | None,
        typer.Option(help="Of both: day_first, month_first or a strptime pattern.", rich_help_panel=_LAUNCH),
    ] = None,
    delimiter: file_options.Delimiter = None,
    header: file_options.Header = None,
    encoding: file_options.Encoding = None,
    decimal: file_options.Decimal = None,
    sheet: file_options.Sheet = None,
    as_json: AsJson = False,
) -> None:
    """A readout from a table with one row per user. With their ties, also the effect at full rollout."""
    from spillover_assets.api.files import read_ties, read_users
    from spillover_assets.inference.user_level.gaps import analyze_despite_gaps

    counts = {metric: end for metric, _, end in (each.rpartition("=") for each in count or [])}
    unit, launches = _unit(cluster, user, ties, contacts, counts), bool(ties or counts)
    categories, ratio = category or [], [denominator] if denominator else []
    covariates, metrics = [*categories, *(covariate or [])], list(dict.fromkeys(metric))
    spelling: dict[str, Any] = {"delimiter": delimiter, "encoding": encoding, "decimal": decimal}
    asked: dict[str, Any] = {"arm": arm, "control": control, "covariates": covariates, "strata": strata}
    asked |= {"denominator": denominator, "alpha": alpha}
    notes: list[str] = []
    launch: Rows = []
    with progress(f"Analysing {file}"):
        users = read_users(
            file, [unit, user or unit, arm, *(strata or [])], [*metrics, *ratio], covariates, categories,
            gaps=launches, header=header, sheet=sheet, **spelling,
        )  # fmt: skip
        if launches:
            from spillover_assets.inference.user_level.full_rollout import full_rollout

            before, during = (
                path and read_ties(path, time_format, notes.append, **spelling) for path in (ties, contacts)
            )
            launch = _rows(
                full_rollout(
                    users, before, user=user, cluster=cluster, metric=metrics, contacts=during, counts=counts, **asked
                )
            )
        rows = _rows(analyze_despite_gaps(users, unit, metrics=metrics, buckets=buckets, seed=seed, **asked))
    warn(*notes)
    like_a_readout = dict.fromkeys(rows[0]) | {"design": rows[0]["design"], "method": _FULL_ROLLOUT, "headline": False}
    launch = [like_a_readout | row for row in launch]
    if as_json:
        print_json(rows + launch)
        return
    units = f" in {users[cluster].nunique():,} clusters" if cluster else ""
    interval = f"{percent(1 - alpha)} interval"
    counted = {name: len(users.dropna(subset=[name, *ratio])) for name in metrics}
    fewer = "".join(f" Only {count:,} have {name}." for name, count in counted.items() if count < len(users))
    print_table(
        ["metric", "arm", "method", "effect", "std error", interval, "p", "relative", "variance removed"],
        map(_readout_cells, rows),
        f"{len(users):,} users{units}, against arm {control}.{fewer} * marks the headline.",
    )
    if launch:
        print_table(
            ["metric", "arm", "effect", "std error", interval, "relative", "direct", "spillover", "p of spillover"],
            map(_launch_cells, launch),
            "At full rollout: everyone treated against nobody.",
        )
        for assumption in dict.fromkeys(row["assumption"] for row in launch if row["effect"] is not None):
            print(assumption)
    _warn(rows + launch)


def _unit(
    cluster: str | None, user: str | None, ties: Path | None, contacts: Path | None, counts: dict[str, str]
) -> str:
    """The column of what was randomised."""
    if counts and ("" in counts or not contacts):
        raise SpilloverError("--count needs --contacts, and a metric with its end, such as --count sent=source.")
    if contacts and not (ties or counts):
        raise SpilloverError(
            "--contacts needs --ties: the feature can change contacts, so earlier ties must predict them. "
            "Only a metric that adds up the contacts needs none: name it with --count."
        )
    if (ties or counts) and not user:
        raise SpilloverError(
            f"{'--ties' if ties else '--count'} needs --user, the column with the ids that the ties use."
        )
    if not (unit := cluster or user):
        raise SpilloverError("Name the unit that was randomised: give --cluster, or --user for a design by user.")
    return unit


def _rows(table: "pd.DataFrame") -> Rows:
    return [dict(zip(table, row, strict=True)) for row in table.astype(object).where(table.notna(), None).to_numpy()]


def _warn(rows: Rows) -> None:
    methods_by_remark: dict[tuple[str, str, str], list[str]] = {}
    for row in rows:
        for sentence in filter(None, re.split(r"(?<=\.) ", row["note"] or "")):
            methods_by_remark.setdefault((row["metric"], row["arm"], sentence), []).append(row["method"])
    for (metric, arm, sentence), methods in methods_by_remark.items():
        warn(f"{metric}, arm {arm} ({', '.join(methods)}): {sentence}")


def _readout_cells(row: dict[str, Any]) -> list[Any]:
    names = [row["metric"], row["arm"], row["method"] + "*" * row["headline"]]
    if row["effect"] is None:
        return [*names, row["status"]]
    return [*names, *_effect_cells(row), row["p_value"], _relative(row), f"{row['variance_reduction']:.0%}"]


def _launch_cells(row: dict[str, Any]) -> list[Any]:
    if row["effect"] is None:
        return [row["metric"], row["arm"], row["status"]]
    parts = row["direct_effect"], row["spillover_effect"], row["spillover_p_value"]
    return [row["metric"], row["arm"], *_effect_cells(row), _relative(row), *parts]


def _effect_cells(row: dict[str, Any]) -> list[Any]:
    return [row["effect"], row["std_error"], f"{row['ci_low']:.4g} to {row['ci_high']:.4g}"]


def _relative(row: dict[str, Any]) -> str | None:
    if row["relative_ci_low"] is None:
        return None
    return f"{row['relative_effect']:+.1%} ({row['relative_ci_low']:+.1%} to {row['relative_ci_high']:+.1%})"
