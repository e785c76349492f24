"""Graphs to cluster, and ways to look at the result that do not use the code under test."""

import networkx as nx
from hypothesis import strategies as st

from spillover_assets.clustering.graph import Graph


@st.composite
def networks(draw):
    """Small weighted graphs on nodes 0..n-1, often with isolated users and several components."""
    users = draw(st.integers(2, 40))
    user = st.integers(0, users - 1)
    weight = st.integers(1, 5) | st.floats(1e-3, 1e3)
    network = nx.empty_graph(users)
    network.add_weighted_edges_from(
        edge for edge in draw(st.lists(st.tuples(user, user, weight), min_size=3, max_size=120)) if edge[0] != edge[1]
    )
    network.add_edge(0, 1, weight=1.0)
    return network


def graph_of(network):
    return Graph.from_edges(len(network), *zip(*network.edges(data="weight", default=1.0), strict=True))


def groups(table):
    """A result of `cluster` as a set of sets of users."""
    return {frozenset(users) for _, users in table.groupby("cluster_id")["user_id"]}


def containment(network, table):
    labels = dict(zip(table["user_id"], table["cluster_id"], strict=True))
    inside = sum(weight for a, b, weight in network.edges(data="weight", default=1) if labels[a] == labels[b])
    return inside / network.size("weight")
