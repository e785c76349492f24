"""The kernels that move nodes between clusters.

A sweep selects the nodes that may gain, proposes their moves on several threads, and commits the moves in order.
A node's *hold* is the cost of staying above which another cluster would win. A neighbour's move lowers it.
"""

from typing import Any, NamedTuple

import numpy as np

from spillover_assets.clustering.graph import Adjacency, Array
from spillover_assets.clustering.tally import (
    Tally,
    add_edges,
    add_weight,
    find_slot,
    lead_with_heaviest,
    look_ahead,
    slot_mask,
    take,
)
from spillover_assets.helpers.compiled import inlined, kernel, prefetch

ALONE = -1
"""The target of a node that would do best in a new cluster."""
NO_LIMIT = 2**31 - 1

TOTALS = np.dtype([("mass", np.float64), ("size", np.int32), ("price", np.float32)], align=True)
PROPOSAL = np.dtype([("target", np.int32), ("pull", np.float32), ("hold", np.float32)], align=True)
"""A proposed move: the node's edge weight to the target less that to its own cluster (`pull`), and its new hold."""

# Single precision must not turn a tie into a gain.
_TOLERANCE = 1e-6
_TIE_BREAK = 0.1


class Rules(NamedTuple):
    """The terms of a move's score: a node's edge weight to a cluster, less these costs, counted without the node."""

    crowding: float = 0.0
    """The cost per unit of node mass × cluster mass. For modularity, mass is degree and this is γ / 2m."""
    size_cost: float = 0.0
    """The cost per unit of node size × cluster size, as in the constant Potts model."""
    limit: int = NO_LIMIT
    """No move takes a cluster above this many users, and nodes leave one that is."""
    threshold: float = float(NO_LIMIT)
    penalty: float = 0.0
    """The paper's soft penalty for each user of the cluster above the threshold: α k̄ / τ."""
    stiffness: float = 0.0
    """Each user of the node pays the cluster's price, which rises by this with each user above the threshold."""
    temperature: float = 0.0
    """The annealing temperature. A node accepts a random loss of up to this times its entry in `Nodes.heats`."""
    salt: int = 0
    published: bool = False
    """If true, a node moves only for a positive score and never to a new cluster, as in the published algorithm."""
    hasty: bool = False
    """If true, a cluster is not scored if the edge weight to it is too low to win. The node's hold is then a bound."""
    notifies: bool = True
    """Whether a move lowers the holds of the node's neighbours. If not, all must be woken after the sweep."""


class Nodes(NamedTuple):
    """Arrays with an entry for each node. All but `sizes` and `masses` are empty where they do not apply."""

    sizes: Array  # int32
    masses: Array  # float64
    heats: Array = np.empty(0, np.float32)
    homes: Array = np.empty(0, np.int32)
    """Each node's previous cluster, or -1."""
    loyalties: Array = np.empty(0, np.float32)
    """The bonus, in edge weight, that each node gets for being in its previous cluster."""
    regions: Array = np.empty(0, np.int32)
    """A node joins only a cluster whose label is a node of its own region."""


class State(NamedTuple):
    labels: Array  # int32
    totals: Array
    """Each cluster's mass, size and price, as a TOTALS record at its label."""
    holds: Array
    """Each node's hold (float32): it is skipped until its cost of staying exceeds this. -inf forces a visit."""


@inlined
def _cost(rules: Rules, size: int, mass: float, others: int, their_mass: float, price: float) -> float:
    if rules.stiffness + rules.penalty + price == 0:  # the same result, in a third of the time
        return rules.crowding * mass * their_mass + size * (rules.size_cost * others)
    excess = others - rules.threshold
    seat = price + rules.stiffness * (excess + size)
    cost = rules.crowding * mass * their_mass + size * (rules.size_cost * others + (seat if seat > 0 else 0.0))
    return cost + rules.penalty * (excess if excess > 0 else 0.0)


@inlined
def _uniform(key: int, salt: int) -> float:
    mixed = (key + salt) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
    return (mixed >> 32 & 0xFFFFFF) / 0x1000000


@inlined
def _heat(nodes: Nodes, rules: Rules, node: int) -> float:
    return rules.temperature * nodes.heats[node] if rules.temperature else 0.0


@inlined
def _cost_of_staying(nodes: Nodes, state: State, rules: Rules, node: int) -> float:
    size, mass, own = nodes.sizes[node], nodes.masses[node], state.totals[np.uint32(state.labels[node])]
    cost = np.inf if own.size > rules.limit else _cost(rules, size, mass, own.size - size, own.mass - mass, own.price)
    return (cost if own.size > size else 0.0) + _heat(nodes, rules, node) * _uniform(node, rules.salt)


@inlined
def _is_in_region(nodes: Nodes, node: int, label: int) -> bool:
    return len(nodes.regions) == 0 or nodes.regions[np.uint32(label)] == nodes.regions[node]


@inlined
def _choose(
    adjacency: Adjacency, nodes: Nodes, state: State, rules: Rules, tally: Tally, node: int
) -> tuple[Any, float]:
    """Returns the node's best cluster and the edge weight that moving there gains, and updates the node's hold."""
    own, size, mass = np.int64(state.labels[node]), nodes.sizes[node], nodes.masses[node]
    mask = slot_mask(adjacency.offsets[node + 1] - adjacency.offsets[node] + 1)
    used = add_edges(tally, mask, np.int64(0), adjacency, state.labels, node)
    if len(nodes.homes) and nodes.homes[node] >= 0:
        used = add_weight(tally, mask, used, nodes.homes[node], nodes.loyalties[node])
    home = find_slot(tally, mask, own)  # its weight becomes -inf, so that the loops below need not test for it
    held, tally.weights[home] = tally.weights[home] * (1 + _TOLERANCE), -np.inf
    heat = _heat(nodes, rules, node)
    # A new cluster scores 0, less the node's heat, so that random losses alone never leave a node by itself.
    target, attraction, best = ALONE, 0.0, -heat
    second = bar = best
    if rules.hasty:
        lead_with_heaviest(tally, used)
    for position in range(np.uint64(used)):
        label, weight = take(tally, position)
        if weight <= bar:
            second = max(second, weight)
            continue
        other = state.totals[np.uint32(label)]
        if other.size + size > rules.limit or not _is_in_region(nodes, node, label):
            continue
        score = weight - _cost(rules, size, mass, other.size, other.mass, other.price)
        if heat:
            score -= _TIE_BREAK * heat * _uniform(node + (np.int64(label) << 32), rules.salt)
        target, attraction = (label, weight) if score > best else (target, attraction)
        second, best = max(second, min(best, score)), max(best, score)
        bar = best if rules.hasty else second
    tally.weights[home] = 0
    staying = held - _cost_of_staying(nodes, state, rules, node)
    leaves = staying < best
    staying += heat * _uniform(node, rules.salt)
    if not leaves or (target == ALONE and (rules.published or state.totals[own].size == size)):
        state.holds[node] = held - best
        return own, 0.0
    state.holds[node] = attraction - (second if second > staying else staying)
    return target, attraction - held


@kernel
def select_nodes(nodes: Nodes, state: State, rules: Rules, order: Array, selected: Array) -> int:
    """Writes to `selected` the nodes of `order` (uint32) whose cost of staying exceeds their hold. Returns how many."""
    count = 0
    for position in range(len(order)):
        if position + 16 < len(order):
            prefetch(state.totals, state.labels[order[position + 16]])
        node = selected[count] = order[position]
        count += state.holds[node] < _cost_of_staying(nodes, state, rules, node)
    return count


@kernel
def propose_moves(
    adjacency: Adjacency, nodes: Nodes, state: State, rules: Rules, tally: Tally, batch: Array, proposals: Array
) -> None:
    """Proposes a move for each node of the batch (uint32), without changing any label or total."""
    scattered = _scattered(state, batch)
    for position in range(len(batch)):
        look_ahead(adjacency, state.labels, batch, position)
        if scattered and position + 1 < len(batch):
            _load_totals(adjacency, state, batch[position + 1])
        node, proposal = batch[position], proposals[position]
        proposal.target, proposal.pull = _choose(adjacency, nodes, state, rules, tally, node)
        proposal.hold = state.holds[node]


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

    A node whose proposal is out of date chooses again on the spot. With no proposals every node does, which is the
    sequential algorithm.
    """
    moved = opened = 0
    for position in range(len(batch)):
        if len(proposals):
            _load_move(adjacency, state, rules, batch, proposals, position)
        else:
            look_ahead(adjacency, state.labels, batch, position)
        node = batch[position]
        own, size, mass = state.labels[node], nodes.sizes[node], nodes.masses[node]
        if len(proposals) and still_good(nodes, state, rules, node, proposals[position]):
            target = np.int64(proposals[position].target)
        else:
            target, _ = _choose(adjacency, nodes, state, rules, tally, node)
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
        if not rules.notifies:
            continue
        for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
            state.holds[adjacency.neighbours[arc]] -= np.float32(2) * adjacency.weights[arc]
    return moved, opened


@inlined
def still_good(nodes: Nodes, state: State, rules: Rules, node: int, proposal: Any) -> bool:
    """Returns whether a proposal still fits and gains, even if each neighbour that moved since made it worse."""
    if proposal.target == state.labels[node]:
        return True
    gain = proposal.pull + _cost_of_staying(nodes, state, rules, node) + state.holds[node] - proposal.hold
    if proposal.target == ALONE:
        return gain > 0
    other, size = state.totals[proposal.target], nodes.sizes[node]
    return other.size + size <= rules.limit and gain > _cost(
        rules, size, nodes.masses[node], other.size, other.mass, other.price
    )


@inlined
def _scattered(state: State, batch: Array) -> bool:
    """Returns whether clusters are still so small that their totals are unlikely to be in the cache."""
    sampled = small = 0
    for position in range(0, len(batch), 64):
        sampled += 1
        small += state.totals[state.labels[batch[position]]].size < 32
    return 4 * small > sampled


@inlined
def _load_totals(adjacency: Adjacency, state: State, node: int) -> None:
    """Prefetches the totals of the clusters around a node."""
    for arc in range(np.uint64(adjacency.offsets[node]), np.uint64(adjacency.offsets[node + 1])):
        prefetch(state.totals, state.labels[adjacency.neighbours[arc]])


@inlined
def _load_move(adjacency: Adjacency, state: State, rules: Rules, batch: Array, proposals: Array, position: int) -> None:
    """Prefetches what committing the next few moves will write to."""
    if position + 8 < len(batch):
        prefetch(state.totals, proposals[position + 8].target)
        prefetch(state.totals, state.labels[batch[position + 8]])
        if rules.notifies and proposals[position + 3].target != state.labels[batch[position + 3]]:
            look_ahead(adjacency, state.holds, batch, position)
