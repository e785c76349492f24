import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from spillover_assets import SpilloverError, cluster
from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.options import resolve_cap
from tests.support.clusters import groups

NETWORK = nx.gnm_random_graph(120, 600, seed=1)
EDGES = nx.to_pandas_edgelist(NETWORK)
REVERSED = EDGES.rename(columns={"source": "target", "target": "source"})
FORMS = {
    "networkx": NETWORK,
    "directed": NETWORK.to_directed(),
    "matrix": nx.to_scipy_sparse_array(NETWORK),
    "triangle": sparse.triu(nx.to_scipy_sparse_array(NETWORK)),
    "directed matrix": sparse.coo_array(([1] * 800, pd.concat([EDGES, REVERSED[:200]]).to_numpy().T), shape=(120, 120)),
    "arrow": pa.table(EDGES),
    "shuffled": EDGES.sample(frac=1, random_state=1),
    "both directions": pd.concat([EDGES, REVERSED]),
    "some both ways": pd.concat([EDGES, REVERSED[:200]]),
    "self-loops": pd.concat([EDGES, pd.DataFrame({"source": [3], "target": [3]})]),
    "text": EDGES.astype(str),
    "categories": EDGES.astype("category"),
    "large ids": EDGES + 2**62,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_graph_gives_the_same_clusters(form):
    assert cluster(FORMS[form], 12)["cluster_id"].equals(cluster(EDGES, 12)["cluster_id"])


def test_ids_come_back_as_they_were():
    network = nx.Graph([("007", "7"), ((1, 2), 5), ("né", "NA")])
    assert groups(cluster(network, 2)) == set(map(frozenset, network.edges))


@pytest.mark.parametrize("empty", [nx.Graph(), pd.DataFrame(), EDGES[:0], sparse.csr_array((0, 0))])
def test_an_empty_graph_gives_an_empty_table(empty):
    table = cluster(empty, "1%")
    assert (list(table.columns), len(table)) == (["user_id", "cluster_id"], 0)


@pytest.mark.parametrize("kind", ["int32", "float64", "category", "Int64", "str"])
def test_previous_ids_of_any_type_continue_and_new_ones_differ_from_them(kind):
    previous = pd.DataFrame({"user_id": [1, 2, 3, 4], "cluster_id": pd.Series([0, 0, 1, 1]).astype(kind)})
    table = cluster(nx.Graph([(1, 2), (3, 4), (5, 6)]), 2, previous=previous)
    assert list(table.cluster_id.astype(int)) == [0, 0, 1, 1, 2, 2]


def test_previous_users_written_as_text_are_not_taken_for_strangers():
    previous = pd.DataFrame({"user_id": [1, "2"], "cluster_id": [0, 0]})
    with pytest.raises(SpilloverError, match="User 2 is both a number and text"):
        cluster(nx.Graph([(1, 2)]), previous=previous)


def test_weights_of_a_pair_add_up_and_zero_is_no_edge():
    edges = pd.DataFrame({"a": list("xyyzw"), "b": list("yxzyz"), "Weight": [2, 2, 3, 0, 0]})
    assert groups(cluster(edges, 2)) == {frozenset("xy"), frozenset("z"), frozenset("w")}


@pytest.mark.parametrize("least_to_deal", [1, 10**9])
def test_the_graph_is_scipys_sum_of_the_edges(monkeypatch, least_to_deal):
    monkeypatch.setattr("spillover_assets.clustering.graph._LEAST_TO_DEAL", least_to_deal)
    random = np.random.default_rng(1)
    (a, b), weights = random.integers(0, 3000, (2, 50_000)) ** 2 // 3000, random.integers(0, 9, 50_000)
    expected = sparse.coo_array((weights * (a != b), (a, b)), shape=(3000, 3000))
    graph = Graph.from_edges(3000, a, b, weights)
    offsets, neighbours, found = graph.adjacency
    assert not (
        sparse.csr_array((found * graph.unit, neighbours, offsets), expected.shape) != expected + expected.T
    ).nnz


def test_the_order_of_repeats_does_not_round_their_sum_differently():
    sums = {Graph.from_edges(2, [0] * 3, [1] * 3, order).degrees[0] for order in ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1])}
    assert len(sums) == 1


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, "heavy"])
def test_a_bad_weight_names_its_edge(weight):
    edges = pd.DataFrame({"a": ["ann", "bo"], "b": ["bo", "cy"], "weight": [1, weight]})
    for form in edges, nx.from_pandas_edgelist(edges, "a", "b", "weight"):
        with pytest.raises(SpilloverError, match=f"between bo and cy has weight {weight}"):
            cluster(form)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("edges.csv", "Cannot cluster a value of type str"),
        (pd.DataFrame({"a": [1]}), "first two must be the ends"),
        (pd.DataFrame({"a": [1, 2], "b": [2, None]}), "Row 1 .* lacks an end"),
        (pd.DataFrame({"a": [1], "b": ["1"]}), "both a number and text"),
        (pd.DataFrame({"a": [1, "1"], "b": [2, 3]}), "both a number and text"),
        (EDGES.reset_index(), r"Give edges\[\['source', 'target'\]\]"),
        (EDGES.set_axis(["x", "y"], axis=1).reset_index(), "put the ends first"),
        (EDGES.assign(likes=1, shares=2).set_index(["source", "target"]), r"edges.reset_index\(\)"),
        (nx.to_pandas_adjacency(NETWORK), "adjacency matrix"),
        (sparse.csr_array((2, 3)), "must be square"),
    ],
)
def test_what_is_no_graph_is_refused(edges, message):
    with pytest.raises(SpilloverError, match=message):
        cluster(edges)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_cluster_size": 0}, "max_cluster_size is 0"),
        ({"max_cluster_size": 0.01}, "a share such as 1%"),
        ({"max_cluster_size": -40}, "turn split off"),
        ({"max_cluster_size": "150%"}, "max_cluster_size"),
        ({"method": "luvain"}, "Did you mean"),
        ({"alpha": -1}, "alpha is -1"),
        ({"refine": "no"}, "true or false"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(SpilloverError, match=message):
        cluster(EDGES, **settings)


@pytest.mark.parametrize(
    ("setting", "cap"), [(7, 7), ("7", 7), ("1%", 100), ("0.29%", 29), (".001%", 1), ("none", None)]
)
def test_a_cap_is_users_or_a_share(setting, cap):
    assert resolve_cap(setting, 10_000) == cap


@pytest.mark.parametrize("refine", [True, False])
def test_a_cap_far_above_the_graph_is_no_cap(villages, refine):
    assert cluster(villages, 10**12, refine=refine).equals(cluster(villages, refine=refine))


def test_the_function_needs_neither_dagster_nor_spark():
    code = (
        "import sys; from spillover_assets import cluster; print({'dagster', 'pyspark', 'duckdb'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
