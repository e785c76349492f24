"""spillover cluster"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from spillover_assets.cli import file_options
from spillover_assets.cli.file_options import name_or_position
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn
from spillover_assets.clustering.options import ClusteringOptions, Effort, Method

if TYPE_CHECKING:
    from spillover_assets.clustering.comparison import Comparison

_DEFAULT = ClusteringOptions()
_SYMBOLS = {"alpha": "α", "max_cluster_size": "N_max", "resolution": "γ", "balance": "Balance"}
_FIGURES = {
    "containment": ("Containment", ".3f"),
    "user_containment": ("Per user", ".3f"),
    "modularity": ("Modularity", ".3f"),
    "size_variance": ("Size variance", ",.0f"),
    "largest": ("Largest", ","),
    "effective_clusters": ("Effective clusters", ",.1f"),
}


def _setting(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The method")


def command(
    edges: Annotated[Path, typer.Argument(metavar="EDGES", help="A table whose first two columns are an edge's ends.")],
    max_cluster_size: Annotated[
        str | None, typer.Option(metavar="N", help="The cap: a number of users, or a share such as 1%. Default: none.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For user_id and cluster_id: .csv, .tsv, .csv.gz or .parquet.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="One end, by name or position from 1. Default: detected.")
    ] = None,
    target: Annotated[str | None, typer.Option(metavar="COLUMN", help="The other end.")] = None,
    weight: Annotated[
        str | None, typer.Option(metavar="COLUMN", help='By name or position, or "none". Default: a column "weight".')
    ] = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An earlier result to start from. Its cluster ids are kept.")
    ] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Score every method, and sweep the settings.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the comparison: .png, .svg or .pdf.")] = None,
    method: Annotated[str, _setting("balanced_louvain, or a baseline: louvain or lpa.")] = _DEFAULT.method,
    refine: Annotated[bool, _setting("Off gives exactly the published algorithm.")] = _DEFAULT.refine,
    effort: Annotated[str, _setting("low, normal or high.")] = _DEFAULT.effort,
    balance: Annotated[float, _setting("Trades containment for effective clusters. Try 0.1.")] = _DEFAULT.balance,
    inertia: Annotated[float, _setting("How firmly users keep their --previous cluster.")] = _DEFAULT.inertia,
    alpha: Annotated[float, _setting("The published algorithm's soft penalty.")] = _DEFAULT.alpha,
    split: Annotated[bool, _setting("Off gives the soft penalty alone, which may exceed the cap.")] = _DEFAULT.split,
    resolution: Annotated[float, _setting("Modularity's γ. Higher gives smaller clusters.")] = _DEFAULT.resolution,
    seed: Annotated[int, _setting("The same seed gives the same clusters.")] = _DEFAULT.seed,
    delimiter: file_options.Delimiter = None,
    header: file_options.Header = None,
    encoding: file_options.Encoding = None,
    decimal: file_options.Decimal = None,
    sheet: file_options.Sheet = None,
    table: file_options.Table = None,
    quote: file_options.Quote = None,
    as_json: AsJson = False,
) -> None:
    """Cluster an edge list, with no project."""
    from spillover_assets.api.files import cluster_file

    options = ClusteringOptions(
        cast(Method, method), None, alpha, resolution, refine, split, balance, cast(Effort, effort), inertia, seed
    )
    ends = [name_or_position(end) for end in (source, target) if end]
    with progress(f"Reading {edges}", in_lines=True) as say:
        result = cluster_file(
            edges, max_cluster_size, options, ends=ends, weight=weight and name_or_position(weight),
            previous=previous, out=out, compare=compare, plot=plot, progress=say, warn=warn,
            delimiter=delimiter, header=header, encoding=encoding, decimal=decimal, sheet=sheet, table=table,
            quote=quote,
        )  # fmt: skip
    comparison = result.comparison
    figures: dict[str, Any] = {"users": len(result.clusters), "edges": result.edges, "seconds": result.seconds}
    figures |= asdict(result.options) | asdict(result.quality) | {"out": out}
    figures |= {name: getattr(result.agreement, name, None) for name in ("stability", "adjusted_rand")}
    if as_json:
        print_json(figures | (asdict(comparison) if comparison else {}))
        return
    _print_figures(figures)
    if comparison:
        _print_comparison(comparison)
    print(f"Wrote {len(result.clusters):,} users to {out}." if out else "To keep the clusters, give --out FILE.")
    if plot:
        print(f"The plot is in {plot}.")


def _cells(row: dict[str, Any]) -> list[str]:
    return ["" if row[name] is None else format(row[name], spec) for name, (_, spec) in _FIGURES.items()]


def _print_figures(figures: dict[str, Any]) -> None:
    cap = f"a cap of {figures['max_cluster_size']:,}" if figures["max_cluster_size"] else "no cap"
    print(
        f"{figures['users']:,} users and {figures['edges']:,} edges, in {figures['clusters']:,} clusters with {cap} "
        f"({figures['seconds']:.1f} s)."
    )
    print_table([heading for heading, _ in _FIGURES.values()], [_cells(figures)])
    if figures["stability"] is not None:
        print(
            f"{figures['stability']:.1%} of returning users stayed with their cluster "
            f"(adjusted Rand index {figures['adjusted_rand']:.3f})."
        )


def _print_comparison(comparison: "Comparison") -> None:
    headings = [heading for heading, _ in _FIGURES.values()]
    rows = [
        [row["method"], *_cells(row), "yes" if row["holds_cap"] else "no", f"{row['score']:.3f}"]
        for row in comparison.methods
    ]
    print_table(["Method", *headings, "Holds cap", "Score"], rows, "Methods")
    for setting, sweep in comparison.sweeps.items():
        rows = [[row["method"], row[setting], *_cells(row)] for row in sweep]
        print_table(["Method", _SYMBOLS[setting], *headings], rows, f"Sweep over {_SYMBOLS[setting]}")
