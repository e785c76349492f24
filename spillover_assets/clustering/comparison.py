"""The paper's comparison of methods, and its sweeps, on any graph."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.quality import Quality, measure
from spillover_assets.errors import SpilloverError

Row = dict[str, Any]

_ALPHAS = 0.0, 0.2, 0.3, 0.5
_SHARES_OF_CAP = 0.5, 0.75, 1.0, 1.25, 2.0
_RESOLUTIONS = 0.5, 1.0, 1.5, 2.0
_BALANCES = 0.0, 0.05, 0.1, 0.2, 0.4


@dataclass(frozen=True)
class Comparison:
    """Rows with a `method`, its settings, every field of Quality, `holds_cap` and `seconds`."""

    methods: list[Row]
    """One row for each method. These rows also have the composite `score`."""
    sweeps: dict[str, list[Row]]
    """The rows of each sweep, under the name of the setting that it varies."""


def composite_score(quality: Quality, largest_variance: float, holds_cap: bool) -> float:
    """0.2 Q + 0.3 ρ + 0.3 (1 − σ / σ_max) + 0.2 Ctrl, where σ is the variance of cluster sizes."""
    evenness = 1 - (quality.size_variance or 0.0) / largest_variance if largest_variance else 1.0
    return 0.2 * (quality.modularity or 0.0) + 0.3 * (quality.containment or 0.0) + 0.3 * evenness + 0.2 * holds_cap


def compare_methods(graph: Graph, options: ClusteringOptions, progress: Callable[[str], None]) -> Comparison:
    """Runs every method at the cap of `options`, whose other settings apply wherever a row does not fix them."""
    cap = options.max_cluster_size
    if cap is None:
        raise SpilloverError("Methods are compared at a cap. Set max_cluster_size, for example to 1%.")
    if not graph.edges:
        raise SpilloverError("The graph has no edge between two users, so there is nothing to compare.")
    results: dict[ClusteringOptions, tuple[Quality, float]] = {}

    def row(name: str, settings: ClusteringOptions) -> Row:
        if settings not in results:
            progress(f"Clustering with {name}")
            start = time.perf_counter()
            labels = partition(graph, settings)
            seconds = time.perf_counter() - start
            results[settings] = measure(graph, labels), seconds
        return _row(name, settings, *results[settings])

    refined = replace(options, method="balanced_louvain", refine=True, split=True)
    published, plain = replace(refined, refine=False), replace(refined, method="louvain")
    soft = replace(published, split=False)
    methods = {
        "LPA (constrained)": replace(refined, method="lpa"),
        "Louvain (γ=1)": replace(plain, resolution=1.0),
        "Louvain (γ=2)": replace(plain, resolution=2.0),
        "Hard only": replace(published, alpha=0.0),
        "Soft only": soft,
        "Soft + hard": published,
        "Refined": refined,
    }
    rows = [row(name, settings) for name, settings in methods.items()]
    largest_variance = max(scored["size_variance"] for scored in rows)
    for scored, settings in zip(rows, methods.values(), strict=True):
        scored["score"] = composite_score(results[settings][0], largest_variance, settings.holds_cap)
    caps = sorted({max(1, round(share * cap)) for share in _SHARES_OF_CAP})
    sweeps = {
        "alpha": [row("Soft only", replace(soft, alpha=alpha)) for alpha in _ALPHAS],
        "max_cluster_size": [
            row(name, replace(methods[name], max_cluster_size=size))
            for name in ("Soft + hard", "Refined")
            for size in caps
        ],
        "resolution": [row("Louvain", replace(plain, resolution=resolution)) for resolution in _RESOLUTIONS],
        "balance": [row("Refined", replace(refined, balance=balance)) for balance in _BALANCES],
    }
    return Comparison(rows, sweeps)


def _row(name: str, settings: ClusteringOptions, quality: Quality, seconds: float) -> Row:
    shown = {key: getattr(settings, key) for key in ("max_cluster_size", "alpha", "resolution", "balance")}
    return {"method": name, **shown, **asdict(quality), "holds_cap": settings.holds_cap, "seconds": seconds}
