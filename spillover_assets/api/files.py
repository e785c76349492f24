"""Work on single files, with no project: users and their ties to analyse, or an edge list to cluster."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from spillover_assets.api.file_settings import checked, naming_flags
from spillover_assets.clustering.options import ClusteringOptions, resolve_cap
from spillover_assets.config.sources import FileFormat, Source
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import replacing
from spillover_assets.sources.edges import read_edges
from spillover_assets.sources.tables import read_table

# Reading users needs no numba, and clustering needs no SciPy statistics, so each function imports its own.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spillover_assets.clustering.comparison import Comparison
    from spillover_assets.clustering.graph import Graph
    from spillover_assets.clustering.quality import Quality
    from spillover_assets.clustering.stability import Agreement

_CAP_TO_COMPARE = "1%"


def read_users(
    path: str | Path,
    ids: Sequence[str],
    outcomes: Sequence[str],
    covariates: Sequence[str] = (),
    categories: Sequence[str] = (),
    *,
    gaps: bool = False,
    **file_settings: Any,
) -> pd.DataFrame:
    """Reads a table with one row per user, in the form that `analyze` takes.

    Args:
        path: The file, in any format that a source can have.
        ids: The columns of the cluster and the arm, which are read as text and may have no gaps.
        outcomes: The columns of the metrics and any denominator, which must be numbers.
        covariates: Columns that are read as numbers, or as labels if they hold words.
        categories: Columns that are read as labels even if they hold numbers.
        gaps: Whether a user may have no outcome.
        file_settings: What the file leaves ambiguous, such as `delimiter=";"` or `sheet="May"`.

    Returns:
        The named columns.
    """
    from spillover_assets.inference.user_level.columns import is_category

    settings = checked(FileFormat, **file_settings)
    table = read_table(Path(path), [*ids, *outcomes, *categories, *covariates], file_format=settings, optional=())
    users = {name: table.ids(name, required=True).to_pandas() for name in ids}
    users |= {name: table.numbers(name) for name in outcomes}
    users = {name: table.text(name).to_pandas().astype("category") for name in categories} | users
    for name in (name for name in covariates if name not in users):
        try:
            users[name] = table.numbers(name)
        except SpilloverError as error:
            users[name] = table.text(name).to_pandas()
            if not is_category(users[name]):
                raise SpilloverError(f"{error} If its values are labels, give it as --category.") from None
    for name in () if gaps else outcomes:
        if len(missing := np.flatnonzero(np.isnan(users[name]))):
            raise SpilloverError(
                f"{table.place(missing[0])}: {name} is missing, not a number ({len(missing):,} rows in all). "
                "Write 0 if the user did nothing, or remove the row."
            )
    return pd.DataFrame(users)


def read_ties(
    path: str | Path, time_format: str | None = None, warn: Callable[[str], None] = warnings.warn, **file_settings: Any
) -> pd.DataFrame:
    """Reads a file of ties or contacts, in the form that `full_rollout` takes.

    Args:
        path: The file, in any format that a source can have.
        time_format: "day_first", "month_first" or a strptime pattern, for times that could be read in two ways.
        warn: Called with each assumption about the columns.
        file_settings: What the file leaves ambiguous, such as `delimiter=";"`.

    Returns:
        The columns `source` and `target`, and `weight` and `time` if the file has them.
    """
    from spillover_assets.sources import ties

    checked(Source, path=str(path), time_format=time_format)
    with naming_flags():
        return ties.read_ties(Path(path), checked(FileFormat, **file_settings), time_format, warn).to_pandas()


@dataclass(frozen=True)
class ClusteredFile:
    """The clusters of an edge list, and how good they are."""

    clusters: pd.DataFrame
    """The columns are `user_id` and `cluster_id`."""
    edges: int
    seconds: float
    options: ClusteringOptions
    """The settings that were used, with the cap as a number of users."""
    quality: "Quality"
    agreement: "Agreement | None"
    """How far the clusters agree with the previous ones, if those were given."""
    comparison: "Comparison | None"


def cluster_file(
    edges: str | Path,
    max_cluster_size: int | str | None = None,
    options: ClusteringOptions | None = None,
    *,
    ends: Sequence[str | int] = (),
    weight: str | int | None = None,
    previous: str | Path | None = None,
    out: str | Path | None = None,
    compare: bool = False,
    plot: str | Path | None = None,
    progress: Callable[[str], None] = lambda _: None,
    warn: Callable[[str], None] = warnings.warn,
    **file_settings: Any,
) -> ClusteredFile:
    """Reads an edge list and clusters it, as `spillover cluster` does.

    Args:
        edges: The file, in any format that a source can have.
        max_cluster_size: A number of users, or a share such as "1%". It replaces any cap in `options`.
        options: The method and its settings.
        ends: The two columns of an edge's users, by name or position from 1. Left out, they are detected.
        weight: The column of weights, or "none". Left out, it is the column called "weight", if there is one.
        previous: A file of earlier clusters to start from, whose cluster ids are kept.
        out: A .csv, .tsv, .csv.gz or .parquet file to write the clusters to.
        compare: Whether also to score every method and sweep the settings. With no cap, this sets one of 1%.
        plot: A .png, .svg or .pdf file to draw the comparison in. It implies `compare`.
        progress: Called with a description of each step.
        warn: Called with each warning, as soon as it is known.
        file_settings: What the file leaves ambiguous, such as `delimiter=";"` or `header=False`.

    Returns:
        The clusters and their figures.
    """
    from spillover_assets.clustering.api import cluster_table
    from spillover_assets.clustering.comparison import compare_methods
    from spillover_assets.clustering.quality import measure

    edges, out, plot = Path(edges), Path(out) if out else None, Path(plot) if plot else None
    options, compare = options or ClusteringOptions(), compare or plot is not None
    if (cap := max_cluster_size) is None:
        cap = options.max_cluster_size or (_CAP_TO_COMPARE if compare else None)
    resolve_cap(cap, 1)  # refuses a bad cap before a long read
    _refuse_bad_targets(edges, out, plot)
    settings = checked(FileFormat, **file_settings)
    if len(ends) not in (0, 2):
        raise SpilloverError("--source and --target go together. Give both, or neither.")
    earlier = None if previous is None else _read_clusters(Path(previous))
    users, graph = _read_graph(edges, settings, weight, ends, warn)
    options = replace(options, max_cluster_size=resolve_cap(cap, len(users)))
    start = time.perf_counter()
    clusters, agreement = cluster_table(users, graph, options, earlier, progress)
    seconds = time.perf_counter() - start
    quality = measure(graph, clusters["cluster_id"].factorize()[0])
    comparison = compare_methods(graph, options, progress) if compare else None
    if out:
        progress(f"Writing {out}")
        _write_clusters(clusters, out)
    if comparison and plot:
        from spillover_assets.studies.comparison_figure import comparison_figure

        save_plot(comparison_figure(comparison), plot)
    if options.max_cluster_size and quality.largest > options.max_cluster_size:
        warn(f"The largest cluster has {quality.largest:,} users. Louvain and --no-split do not hold the cap.")
    return ClusteredFile(clusters, graph.edges, seconds, options, quality, agreement, comparison)


def check_plot_name(plot: Path) -> None:
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SpilloverError(f"--plot {plot}: the name must end in .png, .svg or .pdf.")


def _refuse_bad_targets(edges: Path, out: Path | None, plot: Path | None) -> None:
    if plot:
        check_plot_name(plot)
    if out and out.suffix.lower() in (".json", ".jsonl", ".xls", ".xlsx", ".duckdb", ".zip", ".bz2", ".xz", ".zst"):
        raise SpilloverError(f"--out {out}: clusters are written as .csv, .tsv, .csv.gz or .parquet. Choose one.")
    for target in filter(None, (out, plot)):
        if target.exists() and not target.is_file():
            raise SpilloverError(f"{target} is not a file. Give the name of a file to write.")
        if target.exists() and edges.exists() and target.samefile(edges):
            raise SpilloverError(f"{target} is the edge list, and was left as it is. Choose another file to write.")


def _read_graph(
    path: Path, settings: FileFormat, weight: str | int | None, ends: Sequence[str | int], warn: Callable[[str], None]
) -> tuple[pd.Index, "Graph"]:
    from spillover_assets.clustering.inputs import numbered_graph

    with naming_flags():
        edges = read_edges(path, settings, weight, ends)
    pa.default_memory_pool().release_unused()
    for note in edges.notes:
        warn(note)
    return numbered_graph(pd.Index(edges.users.to_pandas()), edges.first, edges.second, edges.weights)


def _read_clusters(path: Path) -> pd.DataFrame:
    columns = "user_id", "cluster_id"
    table = read_table(path, columns, optional=())
    clusters = pd.DataFrame({name: table.ids(name, required=True).to_pandas() for name in columns})
    numbered = clusters["cluster_id"].str.fullmatch("0|[1-9][0-9]{0,17}").all()
    return clusters.astype({"cluster_id": "int64"}) if numbered else clusters


def _write_clusters(table: pd.DataFrame, path: Path) -> None:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    with replacing(path) as draft:
        if ".parquet" in suffixes[-1:]:
            table.to_parquet(draft, index=False)
        else:
            packing = {"method": "gzip", "mtime": 0} if ".gz" in suffixes[-1:] else None
            separator = "\t" if ".tsv" in suffixes else ","
            table.to_csv(draft, sep=separator, index=False, lineterminator="\n", compression=packing)


def save_plot(figure: "Figure", path: Path) -> None:
    """Writes the figure whole or not at all, in the format that the file's name ends in."""
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=120)
