"""Containment against the partitioners, and modularity against networkx, on real graphs."""

from functools import partial

import networkx as nx
import numpy as np

from benchmarks.clustering import graphs, peers
from benchmarks.clustering.timing import ours
from spillover_assets.cli.output import print_table
from spillover_assets.clustering.options import resolve_cap

METHODS = {
    "Published": partial(ours, refine=False),
    "Low": partial(ours, effort="low"),
    "Default": ours,
    "High": partial(ours, effort="high"),
    "KaMinPar": peers.kaminpar_blocks,
    "Mt-KaHyPar": peers.mtkahypar_blocks,
}


def containment(share):
    rows, figures = [], []
    for name in graphs.REAL:
        users, a, b = graphs.real(name)
        cap = resolve_cap(share, users)
        runs = [method(users, a, b, cap) for method in METHODS.values()]
        figures.append([run.containment(a, b) for run in runs])
        rows.append([name, *(_cell(run, a, b, cap) for run in runs)])
    ratios = np.array(figures) / np.array(figures)[:, -1:]
    rows.append(["Mean ratio to Mt-KaHyPar", *(f"{ratio:.3f}" for ratio in ratios.mean(axis=0))])
    print_table(["Graph", *METHODS], rows, f"Containment (effective clusters, seconds) at a cap of {share}")


def _cell(run, a, b, cap):
    sizes = np.bincount(run.labels)
    effective = sizes.sum() ** 2 / np.square(sizes).sum()
    warning = " OVER THE CAP" if sizes.max() > cap else ""
    return f"{run.containment(a, b):.3f} ({effective:.0f}, {run.seconds:.2f}){warning}"


def modularity():
    rows = []
    for name in graphs.REAL:
        users, a, b = graphs.real(name)
        network = nx.Graph(zip(a.tolist(), b.tolist(), strict=True))
        theirs = nx.community.modularity(network, nx.community.louvain_communities(network, seed=0))
        rows.append([name, theirs])
        for refine in False, True:
            labels = ours(users, a, b, None, alpha=0, refine=refine).labels
            found = nx.community.modularity(network, nx.utils.groups(dict(enumerate(labels.tolist()))).values())
            rows[-1] += [found, found / theirs]
    print_table(["Graph", "networkx", "Published", "Ratio", "Default", "Ratio"], rows, "Modularity with α = 0, no cap")
