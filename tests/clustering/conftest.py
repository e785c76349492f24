import networkx as nx
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def deezer(datasets):
    return pd.read_csv(datasets / "deezer-hu.csv.gz")


@pytest.fixture
def villages():
    """Twelve planted communities of 25 users."""
    return nx.planted_partition_graph(12, 25, 0.5, 0.01, seed=1)
