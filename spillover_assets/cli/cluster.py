"""spillover cluster"""

import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from spillover_assets.cli.file_options import (
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Quote,
    Sheet,
    Table,
    file_format,
    name_or_position,
    naming_flags,
)
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, print_table, progress, warn
from spillover_assets.clustering.options import ClusteringOptions, Effort, Method, resolve_cap
from spillover_assets.errors import SpilloverError
from spillover_assets.files import replacing

if TYPE_CHECKING:
    import pandas as pd

    from spillover_assets.clustering.comparison import Comparison
    from spillover_assets.clustering.graph import Graph
    from spillover_assets.config.sources import FileFormat

_DEFAULT = ClusteringOptions()
_CAP_TO_COMPARE = "1%"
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
    delimiter: Delimiter = None,
    header: Header = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    table: Table = None,
    quote: Quote = None,
    as_json: AsJson = False,
) -> None:
    """Cluster an edge list, with no project."""
    from spillover_assets.clustering.api import cluster_table
    from spillover_assets.clustering.comparison import compare_methods
    from spillover_assets.clustering.quality import measure

    compare = compare or plot is not None
    cap = _CAP_TO_COMPARE if compare and max_cluster_size is None else max_cluster_size
    options = ClusteringOptions(
        cast(Method, method), resolve_cap(cap, 1), alpha, resolution, refine, split, balance, cast(Effort, effort),
        inertia, seed,
    )  # fmt: skip
    _refuse_bad_targets(edges, out, plot)
    settings = file_format(
        delimiter=delimiter, header=header, encoding=encoding, decimal=decimal, sheet=sheet, table=table, quote=quote
    )
    ends = [name_or_position(end) for end in (source, target) if end]
    if len(ends) == 1:
        raise SpilloverError("--source and --target go together. Give both, or neither.")
    with progress(f"Reading {edges}") as say:
        earlier = None if previous is None else _read_clusters(previous)
        users, graph = _read_graph(edges, settings, weight, ends)
        options = replace(options, max_cluster_size=resolve_cap(cap, len(users)))
        start = time.perf_counter()
        clusters, agreement = cluster_table(users, graph, options, earlier, say)
        figures: dict[str, Any] = {"users": len(users), "edges": graph.edges, "seconds": time.perf_counter() - start}
        figures |= asdict(options) | asdict(measure(graph, clusters["cluster_id"].factorize()[0])) | {"out": out}
        figures |= {name: getattr(agreement, name, None) for name in ("stability", "adjusted_rand")}
        comparison = compare_methods(graph, options, say) if compare else None
        if out is not None:
            say(f"Writing {out}")
            _write_clusters(clusters, out)
        if comparison and plot:
            _write_plot(comparison, plot)
    if options.max_cluster_size and figures["largest"] > options.max_cluster_size:
        warn(f"The largest cluster has {figures['largest']:,} users. Louvain and --no-split do not hold the cap.")
    if as_json:
        print_json(figures | (asdict(comparison) if comparison else {}))
        return
    _print_figures(figures)
    if comparison:
        _print_comparison(comparison)
    print(f"Wrote {len(users):,} users to {out}." if out else "To keep the clusters, give --out FILE.")
    if plot:
        print(f"The plot is in {plot}.")


def _refuse_bad_targets(edges: Path, out: Path | None, plot: Path | None) -> None:
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SpilloverError(f"--plot {plot}: the name must end in .png, .svg or .pdf.")
    if out and out.suffix.lower() in (".json", ".jsonl", ".xls", ".xlsx", ".duckdb", ".zip", ".bz2", ".xz", ".zst"):
        raise SpilloverError(f"--out {out}: clusters are written as .csv, .tsv, .csv.gz or .parquet. Choose one.")
    for target in filter(None, (out, plot)):
        if target.exists() and not target.is_file():
            raise SpilloverError(f"{target} is not a file. Give the name of a file to write.")
        if target.exists() and edges.exists() and target.samefile(edges):
            raise SpilloverError(f"{target} is the edge list, and was left as it is. Choose another file to write.")


def _read_graph(
    path: Path, settings: "FileFormat", weight: str | None, ends: list[str | int]
) -> tuple["pd.Index", "Graph"]:
    import pandas as pd
    import pyarrow as pa

    from spillover_assets.clustering.inputs import numbered_graph
    from spillover_assets.sources.edges import read_edges

    with naming_flags():
        edges = read_edges(path, settings, weight and name_or_position(weight), ends)
    pa.default_memory_pool().release_unused()
    for note in edges.notes:
        warn(note)
    return numbered_graph(pd.Index(edges.users.to_pandas()), edges.first, edges.second, edges.weights)


def _read_clusters(path: Path) -> "pd.DataFrame":
    import pandas as pd

    from spillover_assets.sources.tables import read_table

    columns = "user_id", "cluster_id"
    table = read_table(path, columns, optional=())
    clusters = pd.DataFrame({name: table.ids(name, required=True).to_pandas() for name in columns})
    numbered = clusters["cluster_id"].str.fullmatch("0|[1-9][0-9]{0,17}").all()
    return clusters.astype({"cluster_id": "int64"}) if numbered else clusters


def _write_clusters(table: "pd.DataFrame", path: Path) -> None:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    with replacing(path) as draft:
        if ".parquet" in suffixes[-1:]:
            table.to_parquet(draft, index=False)
        else:
            packing = {"method": "gzip", "mtime": 0} if ".gz" in suffixes[-1:] else None
            separator = "\t" if ".tsv" in suffixes else ","
            table.to_csv(draft, sep=separator, index=False, lineterminator="\n", compression=packing)


def _write_plot(comparison: "Comparison", path: Path) -> None:
    from spillover_assets.report.comparison import comparison_figure

    with replacing(path) as draft:
        comparison_figure(comparison).savefig(draft, format=path.suffix[1:].lower(), dpi=120)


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
