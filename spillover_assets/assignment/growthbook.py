"""Expresses an assignment's layout as a GrowthBook feature, so that an SDK serves the same arms.

The SDKs hash text outside ASCII in three different ways. So a user with such an id, whose arm follows from that id, is
given a stand-in: an ASCII key that hashes to the same slot. It takes the place of their `cluster_id`, which the app
looks up anyway. No rule then hashes anything but ASCII.
"""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.assignment.assign import OUTSIDE, arms_and_waves
from spillover_assets.assignment.hashing import SLOTS, slots
from spillover_assets.assignment.layout import Layout, Split
from spillover_assets.assignment.regrouping import holds

CLUSTER_ID = "^([ce][0-9a-f]{8}-[0-9]+|u[0-9a-f]{32})(-[0-9]+)*$"
"""The forms of the ids that clusters are given: a snapshot's, an experiment's own, and that of a user who is alone."""

_NOT_ASCII = r"[^\x00-\x7F]"
_STAND_IN = "by-user:"
"""How a stand-in begins. A number follows."""
LEFT_OUT = "left-out:"
"""The `cluster_id` of a user who must get no arm, where they could otherwise pass for a newcomer."""


def as_served(ids: pa.ChunkedArray) -> pa.Array:
    """Returns newcomers' ids as an app passes them to an SDK: percent-encoded, unless they are ASCII."""
    texts = ids.cast(pa.string()).combine_chunks()
    is_other = pc.invert(pc.string_is_ascii(texts)).fill_null(False)
    encoded = pa.array([quote(text, safe="") for text in texts.filter(is_other).to_pylist()], pa.string())
    return pc.replace_with_mask(texts, is_other, encoded)


def _fractions(ranges: Sequence[tuple[int, int]]) -> list[list[float]]:
    # The SDK divides its slot by 10,000 too, so both sides round alike at every boundary.
    return [[start / SLOTS, end / SLOTS] for start, end in ranges]


def _cluster_filter(seed: str, ranges: Sequence[tuple[int, int]]) -> dict[str, Any]:
    return {"attribute": "cluster_id", "seed": seed, "hashVersion": 2, "ranges": _fractions(ranges)}


def _rule(
    key: str, attribute: str, split: Split, wave: int, condition: dict[str, Any], filters: list[dict[str, Any]]
) -> dict[str, Any]:
    rule = {
        "key": key,
        "condition": condition,
        "seed": split.seed,
        "hashAttribute": attribute,
        "hashVersion": 2,
        "variations": [lane.arm for lane in split.lanes],
        "meta": [{"key": lane.arm} for lane in split.lanes],
        "ranges": _fractions([(lane.start, lane.ends[wave]) for lane in split.lanes]),
    }
    return rule | {"filters": filters} if filters else rule


def feature(
    name: str, layout: Layout, wave: int, listed_only: bool = False, only_ascii: bool = True, leaves_out: bool = False
) -> dict[str, Any]:
    """The feature whose value is a user's arm during `wave`, and null outside the experiment.

    With `listed_only`, it is also null for a user who passes their own id for a cluster's. With `only_ascii`, it serves
    the keys of `stand_ins`, and is null wherever it would have to hash text outside ASCII. With `leaves_out`, it is
    null for `LEFT_OUT`.
    """
    layer = layout.layer
    filters = [_cluster_filter(layer.seed, [(layer.start, layer.end)])] if layer else []
    # Some SDKs let a user through a filter whose attribute is missing.
    cluster: dict[str, Any] = {"$exists": True} | ({"$regex": CLUSTER_ID} if listed_only else {})
    if refused := [_NOT_ASCII, f"^{_STAND_IN}"] * only_ascii + [f"^{LEFT_OUT}"] * leaves_out:
        cluster["$not"] = {"$regex": "|".join(refused)}
    rules = [_rule(name, "cluster_id", layout.by_cluster, wave, {"cluster_id": cluster}, filters)]
    if layout.by_user:
        # Clusters that a later wave will take must not fall through to the user design meanwhile.
        rest = _cluster_filter(layout.by_cluster.seed, layout.by_cluster.free_ranges())
        condition = {"cluster_id": cluster} | ({"id": {"$not": {"$regex": _NOT_ASCII}}} if only_ascii else {})
        rules.append(_rule(f"{name}/user", "id", layout.by_user, wave, condition, [*filters, rest]))
        if only_ascii:
            stands_in = {"cluster_id": {"$exists": True, "$regex": f"^{_STAND_IN}"}}
            rules.append(_rule(f"{name}/user", "cluster_id", layout.by_user, wave, stands_in, []))
    return {"defaultValue": None, "rules": rules}


def stand_ins(layout: Layout, users: pa.Table) -> pa.Table:
    """Returns the `user_id` and `stand_in` of those `users` whose `cluster_id` leaves them to the design by user.

    A key shares its user's slot, and so their arm at every step of a ramp, even one that is added later.
    """
    assert layout.by_user is not None
    clusters, seed = users["cluster_id"], layout.by_user.seed
    is_left = arms_and_waves(layout.by_cluster, clusters)[0] == OUTSIDE
    ids = users["user_id"].filter(is_left & holds(layout.layer, clusters) if layout.layer else is_left)
    wanted, tried = slots(seed, ids), SLOTS
    while True:
        keys = pc.binary_join_element_wise(_STAND_IN, pa.array(np.arange(tried)).cast(pa.string()), "")
        reached, first = np.unique(slots(seed, keys), return_index=True)
        if np.isin(wanted, reached).all():
            return pa.table({"user_id": ids, "stand_in": keys.take(first[np.searchsorted(reached, wanted)])})
        tried *= 4
