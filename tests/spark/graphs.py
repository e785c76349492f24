"""Graphs for the tests of clustering, and their containment counted without the product."""

import networkx as nx
import numpy as np
import pandas as pd


def planted(groups=60, size=25, seed=0):
    """Users 0 to n - 1 in groups, with a fifth of their edges outside them."""
    graph = nx.planted_partition_graph(groups, size, 8 / size, 2 / (groups * size), seed=seed)
    edges = nx.to_pandas_edgelist(graph, "a", "b")
    return edges.assign(weight=np.random.default_rng(seed).uniform(0.5, 2, len(edges)))


def public(path, **reading):
    """The edges of a public graph, each once and with no loops."""
    ends = np.unique(np.sort(pd.read_csv(path, **reading).to_numpy()), axis=0)
    return pd.DataFrame(ends, columns=["a", "b"]).query("a != b").assign(weight=1.0)


def containment(edges, labels):
    """`labels` is indexed by user."""
    labels = pd.Series(labels)
    inside = labels[edges["a"]].to_numpy() == labels[edges["b"]].to_numpy()
    return edges["weight"][inside].sum() / edges["weight"].sum()
