"""Balanced Louvain against the paper's formulas, written out in plain Python."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets import cluster
from spillover_assets.clustering.algorithms.published import published_rules, split_by_connectivity
from spillover_assets.clustering.moves import Nodes
from spillover_assets.clustering.sweeps import Mover, visiting_order
from tests.support.clusters import graph_of, groups, networks


def score(network, moving, members, resolution, alpha, cap):
    """ΔQ − α P(|C|) for some users and a cluster that does not hold them."""
    total = 2 * network.size("weight")
    chance = nx.volume(network, moving, "weight") * nx.volume(network, members, "weight") / total
    penalty = total / len(network) * max(0, len(members) - cap / 2) / (cap / 2)
    return nx.cut_size(network, moving, members, "weight") - resolution * chance - alpha * penalty


def weighted(seed):
    network, random = nx.gnm_random_graph(40, 160, seed=seed), np.random.default_rng(seed)
    nx.set_edge_attributes(network, {edge: random.integers(2**20, 2**22) / 2**20 for edge in network.edges}, "weight")
    return network


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rules", [(1.0, 0.0, 6), (1.0, 0.3, 4), (2.0, 0.5, 3)])
def test_a_sweep_makes_the_moves_of_the_paper(seed, rules):
    network = weighted(seed)
    labels = list(network)
    for node in visiting_order(40, np.random.default_rng(seed)).tolist():
        scores = {
            label: score(network, {node}, {user for user in network if labels[user] == label} - {node}, *rules)
            for label in [labels[node], *(labels[other] for other in network[node])]
        }
        best = max(scores, key=scores.get)
        labels[node] = best if scores[best] > 0 else labels[node]
    graph = graph_of(network)
    mover = Mover(graph, Nodes(graph.sizes, graph.degrees), np.random.default_rng(seed))
    mover.sweep(published_rules(graph.degrees.sum(), 40, *rules))
    assert mover.labels.tolist() == labels


@given(networks(), st.sampled_from([0, 0.3, 2]), st.integers(2, 12))
@settings(max_examples=20)
def test_it_ends_when_no_cluster_would_join_another(network, alpha, cap):
    found = groups(cluster(network, cap, alpha=alpha, refine=False, split=False))
    for moving in found:
        for members in found - {moving}:
            assert score(network, moving, members, 1.0, alpha, cap) < 1e-5 * network.size("weight")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("cap", [11, 17, 25])
def test_the_split_moves_out_the_least_connected(seed, cap):
    network = weighted(seed)
    expected, rest = set(), list(network)
    while rest:
        rest = sorted(sorted(rest), key=dict(network.subgraph(rest).degree(weight="weight")).get, reverse=True)
        expected.add(frozenset(rest[:cap]))
        rest = rest[cap:]
    labels = split_by_connectivity(graph_of(network), np.zeros(40, np.int32), cap)
    assert groups(pd.DataFrame({"user_id": range(40), "cluster_id": labels})) == expected


def test_the_penalty_alone_shrinks_clusters_but_does_not_hold_the_cap():
    network = nx.powerlaw_cluster_graph(1000, 3, 0.3, seed=1)
    plain, soft = (max(map(len, groups(cluster(network, 20, alpha=alpha, split=False)))) for alpha in (0, 1))
    assert plain > soft > 20


def test_louvain_ignores_the_cap_and_follows_the_resolution(villages):
    coarse, fine = (groups(cluster(villages, 10, method="louvain", resolution=gamma)) for gamma in (0.01, 20))
    assert len(coarse) == 1
    assert len(fine) > 12


def test_with_no_penalty_and_no_cap_modularity_is_that_of_networkx():
    network = nx.powerlaw_cluster_graph(1500, 3, 0.5, seed=1)
    expected = nx.community.modularity(network, nx.community.louvain_communities(network, seed=1))
    for refine in True, False:
        assert nx.community.modularity(network, groups(cluster(network, alpha=0, refine=refine))) > 0.98 * expected
