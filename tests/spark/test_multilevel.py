"""The clustering of a sharded graph on a real Redis, with the executors' tasks run in this process."""

import shutil
from itertools import count

import numpy as np
import pandas as pd
import pytest

from spillover_assets import cluster
from spillover_assets.clustering.moves import Nodes, Rules
from spillover_assets.clustering.options import ClusteringOptions
from spillover_assets.config.spark import SparkSettings
from spillover_assets.warehouse.engine import silent
from spillover_assets.warehouse.spark.clustering.arbiter import Arbiter
from spillover_assets.warehouse.spark.clustering.multilevel import partition_sharded
from spillover_assets.warehouse.spark.clustering.rounds import Rounds
from spillover_assets.warehouse.spark.clustering.state import open_board
from tests.spark.graphs import containment, planted, public

USERS, TRUTH = 1500, np.arange(1500) // 25


def in_turn(function, items):
    return list(map(function, items))


@pytest.fixture
def load(section, tmp_path, executor_disk):
    """Gives the rounds and the graph of some edges."""
    numbers = count()
    with open_board(section["redis"], "w") as board:

        def loaded(edges, users, spread=in_turn, **settings):
            folder = tmp_path / f"graph{next(numbers)}"
            folder.mkdir()
            shutil.rmtree(executor_disk, ignore_errors=True)
            files = [folder / f"{half}.parquet" for half in (0, 1)]
            for half, file in enumerate(files):
                edges[half::2].to_parquet(file)
            given = SparkSettings(**section | {"driver_edges": 1500, "shard_edges": 4000} | settings)
            rounds = Rounds(spread, board, folder, given, silent)
            return rounds, rounds.load(files, users, len(edges), edges["weight"].max())

        yield loaded


def clustered(rounds_and_graph, cap=25, previous=None, **options):
    return partition_sharded(*rounds_and_graph, ClusteringOptions(max_cluster_size=cap, **options), previous)


def star(leaves):
    return pd.DataFrame({"a": 0, "b": np.arange(1, leaves + 1), "weight": 1.0})


def test_contraction_adds_up_the_weight_between_groups(load):
    edges, groups = planted(), (np.arange(USERS) % 7).astype(np.int32)
    rounds, graph = load(edges.assign(weight=edges["weight"] / edges["weight"].max()), USERS)
    coarse = rounds.contract(graph, groups).collected()

    expected = np.zeros((7, 7))
    np.add.at(expected, (groups[edges["a"]], groups[edges["b"]]), edges["weight"] / edges["weight"].max())
    expected += expected.T
    found = np.zeros((7, 7))
    offsets, neighbours, weights = coarse.adjacency
    found[np.repeat(np.arange(7), np.diff(offsets)), neighbours] = weights
    assert len(graph.shards) > 1
    assert coarse.degrees == pytest.approx(expected.sum(axis=1))
    assert found == pytest.approx(expected * (1 - np.eye(7)))


@pytest.mark.parametrize("budget", [1, 3500])
def test_planted_groups_are_found_with_or_without_the_driver(load, budget):
    edges = planted()
    labels = clustered(load(edges, USERS, driver_edges=budget))
    assert np.bincount(labels).max() <= 25
    assert containment(edges, labels) > 0.95 * containment(edges, TRUTH)


@pytest.mark.parametrize("name", ["deezer-hu.csv.gz", "github.csv.gz"])
def test_two_levels_of_shards_keep_the_local_containment(load, datasets, name):
    edges = public(datasets / name)
    users = edges["b"].max() + 1
    budget = {"driver_edges": len(edges) * 2 // 5, "shard_edges": len(edges) // 2 + 1}
    labels = clustered(load(edges, users, **budget), cap=users // 100)

    ours = containment(edges, labels)
    local = containment(edges, cluster(edges, "1%").set_index("user_id")["cluster_id"])
    print(f"{name}: {ours:.3f} in shards, {local:.3f} locally, ratio {ours / local:.3f}")
    assert np.bincount(labels).max() <= users // 100
    assert ours >= 0.95 * local


@pytest.mark.parametrize("seed", range(8))
def test_the_cap_holds_on_any_graph(load, seed):
    random = np.random.default_rng(seed)
    users, cap = random.integers(20, 300), [1, 2, 3, 5, 17, 40, 1000, None][seed]
    ends = np.unique(np.sort((users * random.random((3 * users, 2)) ** 3).astype(int)), axis=0)
    edges = pd.DataFrame(ends[ends[:, 0] < ends[:, 1]], columns=["a", "b"])
    edges["weight"] = random.lognormal(0, 3, len(edges)) * 10.0 ** random.integers(-200, 200)
    previous = random.integers(-1, 3, users + 5) if seed % 2 else None

    labels = clustered(load(edges, users + 5, driver_edges=[1, 1, 80][seed % 3]), cap, previous, effort="low")

    sizes = np.bincount(labels)
    assert sizes.min() > 0
    assert sizes.max() <= (cap or users)
    assert (sizes[labels[-5:]] == 1).all()


def test_when_all_want_the_same_seat_the_cluster_fills_and_no_more(load):
    sizes = np.bincount(clustered(load(star(2000), 2001, driver_edges=1), cap=50))
    assert sorted(sizes)[-2:] == [1, 50]


def test_the_most_similar_micro_clusters_merge_first_and_the_least_not_at_all(load):
    # Each of 1 to 12 gives a share of node / 13 to node 0, and the rest to many others.
    rows = [(0, node, node / 13) for node in range(1, 13)]
    rows += [(node, 13 + other, (1 - node / 13) / 20) for node in range(1, 13) for other in range(20)]
    for limit, joined in ((44, range(9, 13)), (100, range(4, 13))):
        rounds, graph = load(pd.DataFrame(rows, columns=["a", "b", "weight"]), 33)
        sizes = np.r_[40, np.ones(12), np.full(20, 100)].astype(np.int32)
        arbiter = Arbiter(rounds, graph, Nodes(sizes, graph.degrees), np.random.default_rng(0))
        arbiter.merge_micro_clusters(Rules(limit=limit, published=True))
        assert np.flatnonzero(arbiter.labels == 0).tolist() == [0, *joined]


def test_tasks_that_run_twice_out_of_order_and_on_new_executors_change_nothing(load, executor_disk):
    random = np.random.default_rng(0)

    def unreliably(function, items):
        for item in reversed(items):
            function(item)
        if random.random() < 0.3:
            shutil.rmtree(executor_disk, ignore_errors=True)
        return in_turn(function, items)

    assert np.array_equal(clustered(load(planted(), USERS, unreliably)), clustered(load(planted(), USERS)))


def test_freezing_halves_the_visits_and_keeps_the_containment(load):
    edges, visits, contained = planted(), {}, {}
    for freeze in (True, False):
        rounds, graph = load(edges, USERS, freeze=freeze)
        contained[freeze] = containment(edges, clustered((rounds, graph), cap=100))
        visits[freeze] = sum(each.nodes for each in rounds.history)
    assert visits[True] < 0.5 * visits[False]
    assert contained[True] > contained[False] - 0.01


@pytest.mark.parametrize("budget", [1, 3500])
def test_users_stay_with_their_previous_cluster(load, budget):
    edges, previous = planted(), (TRUTH * 7 % 60 // 4 * 11).astype(np.int32)
    previous[::10] = -1

    def share_together(inertia):
        labels = clustered(load(edges, USERS, driver_edges=budget), 110, previous, inertia=inertia)
        return pd.crosstab(previous, labels).drop(-1).max(axis=1).sum() / np.count_nonzero(previous >= 0)

    assert share_together(0.2) > 0.9
    assert share_together(0) < 0.7
