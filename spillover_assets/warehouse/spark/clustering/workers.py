"""What an executor does with a shard in one round. Each task returns its answer and the bytes that it pulled."""

import numpy as np
from fastdigest import TDigest

from spillover_assets.clustering.graph import Array, Graph
from spillover_assets.clustering.moves import PROPOSAL, Nodes, Rules, State, propose_moves
from spillover_assets.clustering.quality import weight_inside
from spillover_assets.clustering.tally import new_tally
from spillover_assets.warehouse.spark.clustering.mirror import open_mirror
from spillover_assets.warehouse.spark.clustering.shards import Shard
from spillover_assets.warehouse.spark.clustering.state import Version

MERGE = np.dtype([("node", np.uint32), ("target", np.int32), ("similarity", np.float32)])


def moves(rules: Rules, turn: int, version: Version, shard: Shard) -> tuple[Array, int]:
    """A PROPOSAL from each node whose turn it is, in order of the nodes."""
    _, _, proposals, pulled = _propose(rules, turn, version, shard)
    return proposals, pulled


def similarities(rules: Rules, version: Version, shard: Shard) -> tuple[TDigest, int]:
    """How similar the micro-clusters are to the neighbours that they would merge with."""
    candidates, pulled = merges(rules, 0.0, version, shard)
    return TDigest.from_values(candidates["similarity"].tolist()), pulled


def merges(rules: Rules, threshold: float, version: Version, shard: Shard) -> tuple[Array, int]:
    """Each micro-cluster's best MERGE, if the share of its weight that goes to that neighbour reaches `threshold`."""
    batch, nodes, proposals, pulled = _propose(rules, 1, version, shard)
    candidates = np.empty(len(batch), MERGE)
    candidates["node"], candidates["target"] = batch, proposals["target"]
    candidates["similarity"] = proposals["pull"] / nodes.masses[batch]
    return candidates[(proposals["pull"] > 0) & (candidates["similarity"] >= threshold)], pulled


def weights_inside(version: Version, shard: Shard) -> tuple[Array, int]:
    """Each node's edge weight to the others of its cluster."""
    with open_mirror(version) as mirror:
        labels = mirror.pull("labels")
        graph = Graph(shard.among_all(mirror, len(labels)), np.empty(0, np.int32), np.empty(0))
    return weight_inside(graph, labels, np.arange(shard.first, shard.last, dtype=np.uint32)), mirror.bytes_pulled


def _propose(rules: Rules, turn: int, version: Version, shard: Shard) -> tuple[Array, Nodes, Array, int]:
    own = shard.first, shard.last
    with open_mirror(version) as mirror:
        labels, totals, turns = mirror.pull("labels"), mirror.pull("totals"), mirror.pull("turns", *own)
        nodes = Nodes(*(mirror.pull(name) if name == "regions" else mirror.pull(name, *own) for name in Nodes._fields))
        adjacency = shard.among_all(mirror, len(labels))
    batch = (np.flatnonzero(turns[slice(*own)] == turn) + shard.first).astype(np.uint32)
    longest = np.diff(adjacency.offsets[shard.first : shard.last + 1]).max(initial=0)
    state, proposals = State(labels, totals, np.zeros(len(labels), np.float32)), np.empty(len(batch), PROPOSAL)
    propose_moves(adjacency, nodes, state, rules, new_tally(longest + 1), batch, proposals)
    return batch, nodes, proposals, mirror.bytes_pulled
