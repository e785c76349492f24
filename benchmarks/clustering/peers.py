"""Other people's partitioners. The clock covers the partitioning alone, not building the graph."""

import math
import tempfile
from functools import cache
from pathlib import Path

import kaminpar
import mtkahypar
import networkit
import numpy as np
from scipy import sparse

from benchmarks.clustering.timing import timed

THREADS = 2


def plm(users, a, b, _cap):
    """NetworKit's parallel Louvain, which has no cap."""
    networkit.setNumberOfThreads(THREADS)
    graph = networkit.GraphFromCoo((a.astype(np.uint64), b.astype(np.uint64)), n=users)
    return timed(networkit.community.PLM(graph).run, labels=lambda done: done.getPartition().getVector())


def kaminpar_blocks(users, a, b, cap):
    """The default context, with 1.1 n / cap blocks of at most the cap."""
    matrix = sparse.csr_array((np.ones(2 * len(a), bool), (np.r_[a, b], np.r_[b, a])), shape=(users, users))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.metis"
        with path.open("w") as file:
            print(users, matrix.nnz // 2, file=file)
            for row in np.split(matrix.indices + 1, matrix.indptr[1:-1]):
                print(" ".join(map(str, row.tolist())), file=file)
        graph = kaminpar.load_graph(str(path), kaminpar.GraphFileFormat.METIS)
    kaminpar.reseed(0)
    partitioner = kaminpar.KaMinPar(THREADS, kaminpar.default_context())
    return timed(partitioner.compute_partition, graph, [cap] * math.ceil(1.1 * users / cap))


@cache
def _mtkahypar():
    return mtkahypar.initialize(THREADS, False)


def mtkahypar_blocks(users, a, b, cap):
    """The default preset, with 1.3 n / cap blocks of at most the cap."""
    blocks = math.ceil(1.3 * users / cap)
    context = _mtkahypar().context_from_preset(mtkahypar.PresetType.DEFAULT)
    context.set_partitioning_parameters(blocks, 0.03, mtkahypar.Objective.CUT)
    context.set_individual_target_block_weights([cap] * blocks)
    context.logging = False
    mtkahypar.set_seed(0)
    graph = _mtkahypar().create_graph(context, users, len(a), list(zip(a.tolist(), b.tolist(), strict=True)))
    return timed(graph.partition, context, labels=lambda done: done.get_partition())
