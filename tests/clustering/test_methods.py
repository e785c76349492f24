import threading
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets import cluster
from spillover_assets.clustering import contraction, graph, sweeps
from spillover_assets.clustering.algorithms import annealing, levels, refined
from spillover_assets.clustering.contraction import contract
from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.clustering.quality import measure
from spillover_assets.errors import SpilloverError
from tests.support.clusters import containment, graph_of, groups, networks

CAPPED = [{}, {"effort": "low"}, {"balance": 0.3}, {"refine": False}, {"refine": False, "alpha": 0}, {"method": "lpa"}]
every_capped_method = pytest.mark.parametrize("settings", CAPPED, ids=str)
VILLAGES = {frozenset(range(first, first + 25)) for first in range(0, 300, 25)}


@every_capped_method
@given(networks(), st.integers(1, 20), st.integers(0, 99))
def test_no_cluster_exceeds_the_cap(settings, network, cap, seed):
    labels = partition(graph_of(network), ClusteringOptions(max_cluster_size=cap, seed=seed, **settings))
    sizes = np.bincount(labels)
    assert len(labels) == len(network)
    assert 1 <= sizes.min() <= sizes.max() <= cap


@given(networks(), st.integers(2, 20))
def test_strangers_are_never_packed_together(network, cap):
    for users in groups(cluster(network, cap)):
        assert nx.is_connected(network.subgraph(users))


@every_capped_method
@pytest.mark.parametrize(
    ("network", "cap"),
    [(nx.star_graph(50), 10), (nx.complete_graph(30), 7), (nx.path_graph(9), 1), (nx.empty_graph(5), 3)],
    ids=["star", "clique", "cap of 1", "no edges"],
)
def test_awkward_graphs_give_valid_results(settings, network, cap):
    table = cluster(network, cap, **settings)
    assert list(table["user_id"]) == list(network)
    assert table["cluster_id"].value_counts().max() <= cap


@every_capped_method
def test_components_and_isolated_users_are_their_own_clusters(settings):
    network = nx.disjoint_union_all([nx.complete_graph(size) for size in [1, 2, 3, 4] * 30])
    assert groups(cluster(network, 50, **settings)) == set(map(frozenset, nx.connected_components(network)))


@pytest.mark.parametrize(
    ("network", "cap", "best"),
    [(nx.star_graph(50), 10, 9), (nx.complete_graph(30), 7, 4 * 21 + 1), (nx.complete_graph(12), 6, 2 * 15)],
    ids=["star", "clique", "clique in halves"],
)
def test_the_default_finds_the_best_cut_of_simple_graphs(network, cap, best):
    assert containment(network, cluster(network, cap)) == pytest.approx(best / network.size())


@pytest.mark.parametrize(
    "settings",
    [{}, {"effort": "high"}, {"max_cluster_size": None}, {"refine": False}, {"method": "louvain"}],
    ids=str,
)
def test_planted_communities_are_found(villages, settings):
    assert groups(cluster(villages, **{"max_cluster_size": 30, **settings})) == VILLAGES


def test_label_propagation_ends_with_each_user_among_most_of_their_friends(villages):
    labels = cluster(villages, method="lpa")["cluster_id"].to_numpy()
    for user in villages:
        votes = np.bincount(labels[list(villages[user])], minlength=len(villages))
        assert votes[labels[user]] == votes.max()
    assert 6 < labels.max() < 20


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_weights_decide_at_any_scale(refine, scale):
    ring = pd.DataFrame({"a": range(8), "b": [*range(1, 8), 0], "weight": np.tile([1.0, 9.0], 4) * scale})
    assert groups(cluster(ring, 2, refine=refine)) == set(map(frozenset, [(1, 2), (3, 4), (5, 6), (7, 0)]))


def test_balance_buys_effective_clusters_with_containment():
    graph = graph_of(nx.powerlaw_cluster_graph(2000, 4, 0.5, seed=1))
    plain, balanced = (
        measure(graph, partition(graph, ClusteringOptions(max_cluster_size=100, balance=balance)))
        for balance in (0, 0.3)
    )
    assert balanced.effective_clusters > 1.3 * plain.effective_clusters
    assert plain.containment > balanced.containment > 0.7 * plain.containment


def test_the_seed_decides():
    network = nx.gnm_random_graph(300, 1500, seed=1)
    assert cluster(network, 20, seed=1).equals(cluster(network, 20, seed=1))
    assert not cluster(network, 20, seed=1).equals(cluster(network, 20, seed=2))


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(sweeps, "_ARCS_PER_BATCH", 500)
    monkeypatch.setattr(contraction, "_ARCS_PER_PIECE", 500)
    for module in graph, annealing, levels, refined:
        monkeypatch.setattr(module, "LARGE", 500)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("refine", [True, False])
def test_the_result_is_the_same_on_any_number_of_threads(monkeypatch, refine):
    network = nx.powerlaw_cluster_graph(1500, 4, 0.5, seed=1)
    a, b = np.array(network.edges).T
    weights = np.random.default_rng(1).lognormal(size=len(a))
    results = []
    for threads in 1, 2, 5:
        monkeypatch.setenv("SPILLOVER_THREADS", str(threads))
        graph = Graph.from_edges(1500, a, b, weights)
        results.append(partition(graph, ClusteringOptions(max_cluster_size=50, refine=refine)).tolist())
    assert results[0] == results[1] == results[2]
    assert np.bincount(results[0]).max() <= 50


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize(("allowed", "starts_threads"), [("1", False), ("3", True)])
def test_spillover_threads_limits_the_kernels(monkeypatch, villages, allowed, starts_threads):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    monkeypatch.setenv("SPILLOVER_THREADS", allowed)
    cluster(villages, 30)
    assert bool(started) == starts_threads
    monkeypatch.setenv("SPILLOVER_THREADS", "0")
    with pytest.raises(SpilloverError, match='SPILLOVER_THREADS is "0"'):
        cluster(villages, 30)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("refine", [True, False])
def test_the_path_for_large_graphs_finds_planted_communities(villages, refine):
    assert groups(cluster(villages, 30, refine=refine)) == VILLAGES


@given(networks(), st.integers(1, 6))
def test_contraction_agrees_with_a_matrix_product(network, clusters):
    graph = graph_of(network)
    labels = (np.arange(len(network)) % min(clusters, len(network))).astype(np.int32)
    members = np.eye(labels.max() + 1)[labels]
    expected = members.T @ nx.to_numpy_array(network) @ members
    small = contract(graph, labels)
    offsets, neighbours, weights = small.adjacency
    found = np.zeros_like(expected)
    found[np.repeat(np.arange(small.nodes), np.diff(offsets)), neighbours] = weights * small.unit
    assert found == pytest.approx(expected - np.diag(np.diag(expected)), rel=1e-5)
    assert small.degrees * small.unit == pytest.approx(expected.sum(axis=1))
    assert small.sizes.tolist() == members.sum(axis=0).tolist()


@pytest.mark.parametrize("refine", [True, False])
def test_the_cap_counts_the_users_of_a_contracted_graph(refine):
    graph = replace(Graph.from_edges(4, [0, 1, 2], [1, 2, 3], [9, 1, 9]), sizes=np.array([6, 4, 7, 4], np.int32))
    assert partition(graph, ClusteringOptions(max_cluster_size=10, refine=refine)).tolist() == [0, 0, 1, 2]


def test_the_default_contains_more_of_deezer_than_kaminpar(deezer):
    """KaMinPar 3.7 keeps 0.620 at this cap."""
    labels = cluster(deezer, "1%")["cluster_id"].to_numpy()
    assert np.bincount(labels).max() <= 475
    assert (labels[deezer.iloc[:, 0]] == labels[deezer.iloc[:, 1]]).mean() > 0.625
