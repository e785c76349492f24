"""Each user's totals over their own events, where an event's part depends only on its day and behavior."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.helpers.compiled import kernel, mapped, prefetch
from spillover_assets.helpers.numbering import Numbers
from spillover_assets.store.counting.events import read_events
from spillover_assets.warehouse.engine import Engine

_EPOCH = date(1970, 1, 1)


DayTotal = tuple[tuple[str, ...] | None, Mapping[date, int], bool]
"""The behaviors that count, or None for all; what an event of each day adds; and whether it is added as bits.

Bits are combined with `bit_or`, and anything else with `sum`. An event of any other day adds nothing.
"""


def with_totals(
    engine: Engine, members: str, totals: Mapping[str, DayTotal], first: date, last: date, since_entry: bool = False
) -> str:
    """A scratch table of the relation `members`, with a BIGINT column for each total over these days.

    With `since_entry`, a member's events count from their `entry` on.
    """
    rows, events = engine.query(f"SELECT * FROM {members} AS members"), read_events(engine, first, last)
    users = events.users
    numbers = users.numbering.find(rows["user_id"])
    entries = np.empty(0, np.int32)
    if since_entry and (days := rows["entry"].cast(pa.int32()).to_numpy()).max(initial=0) > (first - _EPOCH).days:
        entries = users.by_number(numbers, days, 0)

    def column(total: DayTotal) -> NDArray[Any]:
        behaviors, by_day, as_bits = total
        sums = np.zeros(users.count + 1, np.int64)
        for block in events.of(behaviors):
            if worth := by_day.get(block.day):
                _add_up(block.source, (block.day - _EPOCH).days, worth, entries, as_bits, sums)
        return sums.astype(np.min_scalar_type(sums.max())).take(numbers)

    columns = dict(zip(totals, mapped(column, totals.values(), len(numbers)), strict=True))
    engine.release_memory()
    widened = [f"CAST({name} AS BIGINT) AS {name}" for name in totals]
    table = pa.table(dict(zip(rows.column_names, rows.columns, strict=True)) | columns)
    return engine.view(table, ", ".join([*rows.column_names, *widened]))


@kernel
def _add_up(source: Numbers, day: int, worth: int, entries: Numbers, as_bits: bool, sums: NDArray[np.int64]) -> None:
    for event in range(len(source)):
        if event + 32 < len(source):
            prefetch(sums, source[event + 32])
        user = np.uint32(source[event])
        part = worth * (entries[user] <= day) if len(entries) else worth
        sums[user] = sums[user] | part if as_bits else sums[user] + part
