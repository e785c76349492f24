"""The kernels that move nodes between clusters: one proposes, on any thread, and one commits, in order."""

from typing import NamedTuple

import numpy as np

from spillover_assets.clustering.compiled import inlined, kernel, prefetch
from spillover_assets.clustering.graph import Adjacency, Array
from spillover_assets.clustering.tally import Tally, add_edges, add_weight, find_slot, look_ahead, slot_mask, take

ALONE = -1
"""The target of a node that would do best in a new cluster."""
NO_LIMIT = 2**31 - 1

TOTALS = np.dtype([("mass", np.float64), ("size", np.int32), ("price", np.float32)], align=True)
PROPOSAL = np.dtype([("target", np.int32), ("pull", np.float32)], align=True)
"""`pull` is the node's edge weight to the target, less that to its own cluster."""

_TOLERANCE = 1e-6


class Rules(NamedTuple):
    """A node scores a cluster, counted without the node, by its edge weight to it less these costs."""

    crowding: float = 0.0
    """Times the node's mass and the cluster's. For modularity, mass is degree and this is γ / 2m."""
    limit: int = NO_LIMIT
    """No move takes a cluster above this many users."""
    threshold: float = float(NO_LIMIT)
    penalty: float = 0.0
    """The paper's soft penalty for each user of the cluster above the threshold: α k̄ / τ."""
    stiffness: float = 0.0
    """Each user of the node pays the cluster's price, which rises by this with each user above the threshold."""
    temperature: float = 0.0
    """The scale of the random losses that a node accepts."""
    salt: int = 0
    published: bool = False
    """A node moves only for a positive score, and never to a new cluster."""


class Nodes(NamedTuple):
    sizes: Array  # int32
    masses: Array  # float64
    homes: Array
    """Each node's previous cluster, or -1 (int32). Empty if there are none."""
    loyalties: Array
    """What being at home is worth to each node, as edge weight (float64)."""
    regions: Array
    """A node joins only clusters whose label is a node of its own region (int32). Empty for no such rule."""


class State(NamedTuple):
    labels: Array  # int32
    totals: Array
    """TOTALS by label."""
    awake: Array
    """Whether a neighbour has moved since the node last chose (bool)."""


@inlined
def _cost(rules: Rules, size: int, mass: float, others: int, their_mass: float, price: float) -> float:
    excess = others - rules.threshold
    seat = price + rules.stiffness * (excess + size)
    cost = rules.crowding * mass * their_mass + size * (seat if seat > 0 else 0.0)
    return cost + rules.penalty * (excess if excess > 0 else 0.0)


@inlined
def _cost_of_staying(nodes: Nodes, state: State, rules: Rules, node: int) -> float:
    size, mass, own = nodes.sizes[node], nodes.masses[node], state.totals[state.labels[node]]
    if own.size == size:
        return 0.0
    return np.inf if own.size > rules.limit else _cost(rules, size, mass, own.size - size, own.mass - mass, own.price)


@inlined
def _uniform(node: int, salt: int) -> float:
    mixed = (node + salt) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
    return ((mixed >> 32 & 0xFFFFFF) + 0.5) / 0x1000000


@inlined
def _best_move(
    adjacency: Adjacency, nodes: Nodes, state: State, rules: Rules, tally: Tally, node: int
) -> tuple[int, float]:
    own, size, mass = np.int64(state.labels[node]), nodes.sizes[node], nodes.masses[node]
    mask = slot_mask(adjacency.offsets[node + 1] - adjacency.offsets[node] + 1)
    used = add_edges(tally, mask, np.int64(0), adjacency, state.labels, node)
    if len(nodes.homes) and nodes.homes[node] >= 0:
        used = add_weight(tally, mask, used, nodes.homes[node], nodes.loyalties[node])
    held = tally.weights[find_slot(tally, mask, state.labels[node])]
    best = held * (1 + _TOLERANCE) - _cost_of_staying(nodes, state, rules, node)
    target, attraction = own, held
    if best < 0:
        best = 0.0
        if not rules.published:
            target, attraction = ALONE, 0.0
    for position in range(used):
        label, weight = take(tally, position)
        if weight > best and label != own:
            other = state.totals[np.uint32(label)]
            score = weight - _cost(rules, size, mass, other.size, other.mass, other.price)
            if score > best and other.size + size <= rules.limit:
                if len(nodes.regions) == 0 or nodes.regions[label] == nodes.regions[node]:
                    best, target, attraction = score, label, weight
    return target, attraction - held


@kernel
def propose_moves(
    adjacency: Adjacency, nodes: Nodes, state: State, rules: Rules, tally: Tally, batch: Array, proposals: Array
) -> None:
    """Each node of the batch (uint32) chooses against the given labels and totals, which stay as they are."""
    for position in range(len(batch)):
        look_ahead(adjacency, state.labels, batch, position)
        node = batch[position]
        proposals[position].target, proposals[position].pull = _best_move(adjacency, nodes, state, rules, tally, node)
        state.awake[node] = False


@kernel
def commit_moves(
    adjacency: Adjacency,
    nodes: Nodes,
    state: State,
    rules: Rules,
    tally: Tally,
    batch: Array,
    proposals: Array,
    vacant: Array,
) -> tuple[int, int]:
    """Makes the moves in order. Returns their number, and how many of the `vacant` labels went to new clusters.

    A node that is awake, or whose move no longer fits or gains, chooses again on the spot. So a batch in which all
    are awake needs no proposals, and is the sequential algorithm.
    """
    moved = opened = 0
    for position in range(len(batch)):
        node = batch[position]
        own, target = state.labels[node], np.int64(proposals[position].target)
        size, mass = nodes.sizes[node], nodes.masses[node]
        stale = state.awake[node]
        if not stale and target != own:
            gain = proposals[position].pull + _cost_of_staying(nodes, state, rules, node)
            if target != ALONE:
                other = state.totals[target]
                gain -= _cost(rules, size, mass, other.size, other.mass, other.price)
                stale = other.size + size > rules.limit
            stale |= gain <= 0
        if stale:
            target, _ = _best_move(adjacency, nodes, state, rules, tally, node)
            state.awake[node] = False
        if target == own or (target == ALONE and opened == len(vacant)):
            continue
        if target == ALONE:
            target = vacant[opened]
            opened += 1
        state.totals[own].size -= size
        state.totals[own].mass -= mass
        state.totals[target].size += size
        state.totals[target].mass += mass
        state.labels[node] = target
        moved += 1
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            state.awake[adjacency.neighbours[arc]] = True
    return moved, opened
