"""Expresses an assignment's layout as a GrowthBook feature, so that an SDK serves the same arms."""

from collections.abc import Sequence
from typing import Any

from spillover_assets.assignment.hashing import SLOTS
from spillover_assets.assignment.layout import Layout, Split

CLUSTER_ID = "^([ce][0-9a-f]{8}-[0-9]+|u[0-9a-f]{32})(-[0-9]+)*$"
"""The forms of the ids that clusters are given: a snapshot's, an experiment's own, and that of a user who is alone."""


def _fractions(ranges: Sequence[tuple[int, int]]) -> list[list[float]]:
    # The SDK divides its slot by 10,000 too, so both sides round alike at every boundary.
    return [[start / SLOTS, end / SLOTS] for start, end in ranges]


def _cluster_filter(seed: str, ranges: Sequence[tuple[int, int]]) -> dict[str, Any]:
    return {"attribute": "cluster_id", "seed": seed, "hashVersion": 2, "ranges": _fractions(ranges)}


def _rule(
    key: str, attribute: str, split: Split, wave: int, filters: list[dict[str, Any]], listed_only: bool
) -> dict[str, Any]:
    rule = {
        "key": key,
        # Some SDKs let a user through a filter whose attribute is missing.
        "condition": {"cluster_id": {"$exists": True} | ({"$regex": CLUSTER_ID} if listed_only else {})},
        "seed": split.seed,
        "hashAttribute": attribute,
        "hashVersion": 2,
        "variations": [lane.arm for lane in split.lanes],
        "meta": [{"key": lane.arm} for lane in split.lanes],
        "ranges": _fractions([(lane.start, lane.ends[wave]) for lane in split.lanes]),
    }
    return rule | {"filters": filters} if filters else rule


def feature(name: str, layout: Layout, wave: int, listed_only: bool = False) -> dict[str, Any]:
    """The feature whose value is a user's arm during `wave`, and null outside the experiment.

    With `listed_only`, it is also null for a user who passes their own id for a cluster's.
    """
    layer = layout.layer
    filters = [_cluster_filter(layer.seed, [(layer.start, layer.end)])] if layer else []
    rules = [_rule(name, "cluster_id", layout.by_cluster, wave, filters, listed_only)]
    if layout.by_user:
        # Clusters that a later wave will take must not fall through to the user design meanwhile.
        rest = _cluster_filter(layout.by_cluster.seed, layout.by_cluster.free_ranges())
        rules.append(_rule(f"{name}/user", "id", layout.by_user, wave, [*filters, rest], listed_only))
    return {"defaultValue": None, "rules": rules}
