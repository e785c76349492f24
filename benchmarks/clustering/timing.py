"""Our methods and the clock, with the same call as the peers."""

import time
from typing import NamedTuple

import numpy as np

from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.options import ClusteringOptions


class Run(NamedTuple):
    labels: np.ndarray
    seconds: float
    cpu_seconds: float

    def containment(self, a, b):
        return (self.labels[a] == self.labels[b]).mean()


def timed(function, *arguments, labels=np.asarray):
    """`labels` reads the result, off the clock."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    return Run(np.asarray(labels(result)), *seconds)


def ours(users, a, b, cap, **settings):
    """As for the peers, the clock starts once the graph is built."""
    options = ClusteringOptions(max_cluster_size=cap, **settings)
    return timed(partition, Graph.from_edges(users, a, b), options)


def load_kernels():
    ours(3, [0, 1], [1, 2], 2)
