import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

from spillover_assets import SpilloverError, cluster
from spillover_assets.clustering.stability import compare
from tests.support.clusters import containment, groups, networks


@given(st.integers(0, 999), st.integers(1, 300), st.floats(0, 1))
def test_agreement_is_that_of_scipy_and_sklearn(seed, clusters, churn):
    random = np.random.default_rng(seed)
    before = random.integers(-1, clusters, 1000)
    now = np.where(random.random(1000) < churn, random.integers(0, clusters, 1000), before + 1)
    known = before >= 0
    shared = pd.crosstab(before[known], now[known]).to_numpy()
    agreement = compare(before, now)
    assert agreement.stability == pytest.approx(shared[linear_sum_assignment(-shared)].sum() / known.sum())
    assert agreement.stability == pytest.approx((agreement.matches[now] == before)[known].mean())
    assert agreement.adjusted_rand == pytest.approx(adjusted_rand_score(before[known], now[known]))


def test_with_no_user_in_common_there_is_no_figure():
    agreement = compare([-1, -1], [0, 1])
    assert (agreement.stability, agreement.adjusted_rand, agreement.matches.tolist()) == (None, None, [-1, -1])


def test_most_users_stay_when_the_graph_drifts():
    whole = nx.powerlaw_cluster_graph(1500, 5, 0.5, seed=1)
    edges = nx.to_pandas_edgelist(whole)
    last_week, this_week = (edges.sample(frac=0.85, random_state=seed) for seed in (1, 2))
    before = cluster(last_week, 50)
    warm, fresh = (cluster(this_week, 50, previous=before, inertia=inertia) for inertia in (0.1, 0))

    def stayed(table):
        both = table.merge(before, on="user_id")
        return (both["cluster_id_x"] == both["cluster_id_y"]).mean()

    assert stayed(warm) > 0.8 > stayed(fresh)
    network = nx.from_pandas_edgelist(this_week)
    assert containment(network, warm) > containment(network, fresh) - 0.02
    assert groups(fresh) == groups(cluster(this_week, 50))


@pytest.mark.parametrize("refine", [True, False])
def test_clusters_that_persist_keep_their_ids_and_new_ones_get_unused_ids(refine):
    network = nx.disjoint_union_all([nx.complete_graph(4)] * 3)
    previous = pd.DataFrame({"user_id": [0, 1, 2, 4, 5, 99], "cluster_id": ["north"] * 3 + ["7"] * 2 + ["8"]})
    table = cluster(network, 4, previous=previous, refine=refine)
    assert table["cluster_id"].tolist() == ["north"] * 4 + ["7"] * 4 + ["9"] * 4


def test_a_poor_start_is_left_behind(villages):
    previous = pd.DataFrame({"user_id": range(300), "cluster_id": np.arange(300) % 12})
    assert containment(villages, cluster(villages, 30, previous=previous)) > 0.75


@given(networks(), st.integers(2, 12), st.integers(1, 5), st.sampled_from([0.1, 100]))
def test_the_cap_holds_even_if_previous_clusters_were_larger(network, cap, clusters, inertia):
    previous = pd.DataFrame({"user_id": list(network), "cluster_id": np.arange(len(network)) % clusters})
    table = cluster(network, cap, previous=previous, inertia=inertia)
    assert table["cluster_id"].value_counts().max() <= cap


@pytest.mark.parametrize(
    ("previous", "message"),
    [
        ({"user": [0], "cluster_id": [0]}, "columns user_id and cluster_id"),
        ({"user_id": [0, 0], "cluster_id": [0, 1]}, "list user 0 twice"),
        ({"user_id": ["0"], "cluster_id": [0]}, "share no user"),
    ],
)
def test_unusable_previous_clusters_are_refused(previous, message):
    with pytest.raises(SpilloverError, match=message):
        cluster(nx.path_graph(3), previous=pd.DataFrame(previous))
