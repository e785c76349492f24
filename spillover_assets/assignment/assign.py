"""Assigns each user a design, an arm and a bucket, from their own id and their cluster's."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.assignment.hashing import SLOTS, Ids, buckets, slots
from spillover_assets.assignment.layout import Layout, Split
from spillover_assets.assignment.regrouping import holds

OUTSIDE = -1

PLACEMENT = pa.schema([("design", pa.string()), ("arm", pa.string()), ("bucket", pa.int32()), ("wave", pa.int32())])


def arms_and_waves(split: Split, units: Ids) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Each unit's arm, as a position in `split.lanes`, and the first wave that includes it; or `OUTSIDE`."""
    arm_of_slot = np.full(SLOTS, OUTSIDE, dtype=np.int32)
    wave_of_slot = arm_of_slot.copy()
    for position, lane in enumerate(split.lanes):
        arm_of_slot[lane.start : lane.ends[-1]] = position
        for wave, end in reversed(list(enumerate(lane.ends))):
            wave_of_slot[lane.start : end] = wave
    slot = slots(split.seed, units)
    return arm_of_slot[slot], wave_of_slot[slot]


def assign(layout: Layout, user_ids: Ids, cluster_ids: Ids) -> pa.Table:
    """One row per user, in order, with the columns of `PLACEMENT`: all null for a user outside the experiment."""
    count = len(user_ids)
    free = holds(layout.layer, cluster_ids) if layout.layer else np.ones(count, dtype=bool)
    label, bucket, wave = (np.zeros(count, dtype=np.int32) for _ in range(3))
    placed = np.zeros(count, dtype=bool)
    designs: list[str] = []
    arms: list[str] = []
    for design, split, units in ("cluster", layout.by_cluster, cluster_ids), ("user", layout.by_user, user_ids):
        if split is None:
            continue
        unit_arm, unit_wave = arms_and_waves(split, units)
        chosen = free & ~placed & (unit_arm != OUTSIDE)
        label[chosen] = len(arms) + unit_arm[chosen]
        wave[chosen] = unit_wave[chosen]
        bucket[chosen] = buckets(split.seed, units, layout.buckets)[chosen]
        placed |= chosen
        designs += [design] * len(split.lanes)
        arms += [lane.arm for lane in split.lanes]
    labels = pa.array(label, mask=~placed)
    columns = [pa.array(designs).take(labels), pa.array(arms).take(labels)]
    return pa.table([*columns, pa.array(bucket, mask=~placed), pa.array(wave, mask=~placed)], schema=PLACEMENT)
