from dataclasses import astuple

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets import SpilloverError
from spillover_assets.clustering.comparison import composite_score
from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.quality import Quality, measure
from tests.support.clusters import graph_of, networks


def test_figures_by_hand():
    quality = measure(Graph.from_edges(5, [0, 1, 2], [1, 2, 3], [3, 1, 4]), ["x", "x", "y", "y", "z"])
    modularity, per_user = 7 / 8 - (7 / 16) ** 2 - (9 / 16) ** 2, (1 + 3 / 4 + 4 / 5 + 1) / 4
    assert astuple(quality) == pytest.approx((modularity, 7 / 8, per_user, 2 / 9, 2, 25 / 9, 3))


@given(networks(), st.integers(1, 6))
def test_modularity_agrees_with_networkx(network, clusters):
    expected = nx.community.modularity(network, [range(first, len(network), clusters) for first in range(clusters)])
    found = measure(graph_of(network), np.arange(len(network)) % clusters).modularity
    assert found == pytest.approx(expected, abs=1e-12)


def test_figures_that_are_not_defined_are_none():
    assert measure(Graph.from_edges(2, [], []), [0, 1]) == Quality(None, None, None, 0, 1, 2, 2)
    assert measure(Graph.from_edges(0, [], []), []) == Quality(None, None, None, None, 0, None, 0)


def test_labels_must_cover_the_graph():
    with pytest.raises(SpilloverError, match="3 users, but there are 2 labels"):
        measure(Graph.from_edges(3, [0], [1]), [0, 0])


@pytest.mark.parametrize(
    ("modularity", "inside", "variance", "holds_cap", "published"),
    [(0.516, 0.496, 742_833, True, 0.631), (0.646, 0.5, 387_911, False, 0.516), (0.622, 0.511, 373_842, True, 0.716)],
)
def test_the_composite_score_reproduces_the_papers_table(modularity, inside, variance, holds_cap, published):
    quality = Quality(modularity, inside, None, variance, 0, None, 0)
    assert composite_score(quality, 1_839_930, holds_cap) == pytest.approx(published, abs=1e-3)
