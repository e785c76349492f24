"""The events of a span of days as arrays. A day is copied from `interactions` when it is first asked for."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import pyarrow as pa

from spillover_assets.config.project import DAY, days_between
from spillover_assets.helpers.compiled import thread_count
from spillover_assets.helpers.numbering import NOBODY, Numbering, Numbers
from spillover_assets.helpers.sorting import grouped
from spillover_assets.store.counting.folder import day_file, read_arrays, write_arrays
from spillover_assets.store.counting.users import Users, users_in
from spillover_assets.warehouse.engine import Engine

_ROWS_AT_ONCE = 1_000_000
_RANGE_BITS = 14
_FEW_ROWS, _DAYS_AHEAD = 100_000, 730
"""Adding to the copy has a fixed cost, so a span with few events is copied together with the days that follow it."""


class Key(NamedTuple):
    """What a day's file must have been made from."""

    fingerprint: str | None
    events: int


class Block(NamedTuple):
    """The events of one day and behavior. Those of a range of sources are together, for the processor's cache."""

    day: date
    behavior: str
    source: Numbers
    target: Numbers
    """`NOBODY` for an event without one."""

    def between_users(self) -> tuple[Numbers, Numbers]:
        """The sources and targets of the events that reach someone else."""
        chosen = (self.source != self.target) & (self.target != NOBODY)
        return self.source[chosen], self.target[chosen]


@dataclass(frozen=True)
class Events:
    users: Users
    blocks: list[Block]
    """In the order of their days."""

    def of(self, behaviors: Iterable[str] | None) -> list[Block]:
        """None stands for every behavior."""
        wanted = None if behaviors is None else set(behaviors)
        return [block for block in self.blocks if wanted is None or block.behavior in wanted]

    def seen(self) -> Numbers:
        """The numbers of everyone at either end of an event, in the order of their ids."""
        is_seen = np.zeros(self.users.count + 1, bool)
        for block in self.blocks:
            is_seen[block.source.astype(np.intp)] = is_seen[block.target.astype(np.intp)] = True
        return self.users.in_order(is_seen)


def day_keys(engine: Engine, first: date, last: date) -> dict[date, Key]:
    """For each day with events, in order."""
    span = f"FROM {engine.stored_events} WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
    counts = f"SELECT day, count(*) AS events {span} GROUP BY day"
    if engine.read(f"SELECT count(*) AS n {span}")[0]["n"] > _ROWS_AT_ONCE * ((last - first).days + 1):
        # DuckDB counts one day's events from the statistics of its blocks, without reading them.
        counts = " UNION ALL ".join(
            f"SELECT {day} AS day, count(*) AS events FROM {engine.stored_events} WHERE day = {day}"
            for day in map(engine.bind, days_between(first, last))
        )
    rows = engine.execute(f"""
        SELECT day, fingerprint, events FROM ({counts})
        LEFT JOIN (SELECT day, fingerprint FROM bookkeeping.partitions WHERE stage = 'interactions') USING (day)
        WHERE events > 0 ORDER BY day
    """)
    return {day: Key(*key) for day, *key in rows.fetchall()}


def read_events(engine: Engine, first: date, last: date) -> Events:
    """For an engine that has a folder for its `arrays`."""
    folder = engine.arrays
    assert folder is not None
    users, keys = users_in(folder), day_keys(engine, first, last)
    found = {day: _read_day(folder, users, day, key) for day, key in keys.items()}
    if missing := {day: keys[day] for day in keys if not found[day]}:
        is_small = sum(key.events for key in keys.values()) < _FEW_ROWS
        ahead = day_keys(engine, last + DAY, last + _DAYS_AHEAD * DAY) if is_small else {}
        ahead = {
            day: key for day, key in ahead.items() if key.events < _FEW_ROWS and not _read_day(folder, users, day, key)
        }
        _copy_days(engine, folder, users, missing | ahead)
        found |= {day: _read_day(folder, users, day, key) for day, key in missing.items()}
    if not all(found.values()):
        raise OSError(f"{folder} did not keep what was written to it. Check its disk, and run again.")
    return Events(users, [block for blocks in found.values() for block in blocks])


def _read_day(folder: Path, users: Users, day: date, key: Key) -> list[Block]:
    """Nothing, unless the day's file holds."""
    notes, ends = read_arrays(day_file(folder, day)) or (None, {})
    if not (notes and Key(*notes["key"]) == key and notes["addition"] in users.additions):
        return []
    rows = {behavior: slice(*bounds) for behavior, bounds in notes["behaviors"].items()}
    return [Block(day, behavior, ends["source"][part], ends["target"][part]) for behavior, part in rows.items()]


def _copy_days(engine: Engine, folder: Path, users: Users, keys: dict[date, Key]) -> None:
    """Each group of days is numbered and written on another thread, while the next is read."""
    numbering, addition, running = users.numbering, uuid4().hex, deque[Future[None]]()
    with ThreadPoolExecutor(1) as pool:
        for days in _groups(keys):
            engine.progress(f"Numbering the users of {days[0]}")
            chosen = f"day BETWEEN {engine.bind(days[0])} AND {engine.bind(days[-1])} AND {engine.among('day', days)}"
            rows = engine.query(f"SELECT day, behavior, source, target FROM interactions WHERE {chosen}")
            running.append(pool.submit(_write_days, folder, numbering, rows, keys, addition))
            engine.release_memory()
            if len(running) == thread_count():
                running.popleft().result()
        for each in running:
            each.result()
    users.save(engine, folder, addition)


def _groups(keys: dict[date, Key]) -> Iterator[list[date]]:
    totals = np.cumsum([key.events for key in keys.values()]) // _ROWS_AT_ONCE
    for _, group in groupby(zip(keys, totals, strict=True), lambda each: each[1]):
        yield [day for day, _ in group]


def _write_days(folder: Path, numbering: Numbering, rows: pa.Table, keys: dict[date, Key], addition: str) -> None:
    ends, behaviors = [numbering.add(rows[end]) for end in ("source", "target")], Numbering()
    codes, days = behaviors.add(rows["behavior"]), rows["day"].cast(pa.int32()).to_numpy()
    names, first, last = behaviors.texts.to_pylist(), int(days.min()), int(days.max())
    by_day, bounds = grouped(days - first, last - first + 1)
    for later in np.flatnonzero(np.diff(bounds)).tolist():
        own = by_day[bounds[later] : bounds[later + 1]] if first < last else slice(None)
        source, target, code = (column[own] for column in (*ends, codes))
        shift = max(_RANGE_BITS, (int(source.max()) * len(names) // len(source)).bit_length())
        ranges = (int(source.max()) >> shift) + 1
        order, starts = grouped(code * ranges + (source >> shift), len(names) * ranges)
        cuts, day = starts[::ranges].tolist(), date(1970, 1, 1) + (first + later) * DAY
        blocks = {name: cuts[n : n + 2] for n, name in enumerate(names) if cuts[n] < cuts[n + 1]}
        notes = {"key": keys[day], "addition": addition, "behaviors": blocks}
        write_arrays(day_file(folder, day), notes, {"source": source.take(order), "target": target.take(order)})
