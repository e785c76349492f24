"""Reads the numbered events as arrays, a batch at a time."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from spillover_assets.config.project import days_between
from spillover_assets.helpers.compiled import kernel, prefetch
from spillover_assets.helpers.numbering import NOBODY, Numbering, Numbers, Texts
from spillover_assets.store.counting.in_sql import Tally
from spillover_assets.store.counting.reached import MOST_REACHED, Behaviors
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.numbered import BEHAVIOR_NUMBERS, USER_NUMBERS, numbering_of, streamed

_ROWS_AT_ONCE = 500_000

_orders = WeakKeyDictionary[Numbering, tuple[int, Numbers]]()
"""For a hash table of users, how many numbers it had when they were sorted, and their order."""


class Batch(NamedTuple):
    """Some events, in no order."""

    source: Numbers
    target: Numbers
    """`NOBODY` for an event without one."""
    behavior: Numbers
    day: Numbers
    """Counted from the first day of the span."""


class NumberedEvents:
    """The events from `first` to `last`. An array by user has a last entry for `NOBODY`."""

    def __init__(self, engine: Engine, first: date, last: date) -> None:
        self._engine, self.days = engine, days_between(first, last)
        self._first, self._last = first, last
        self.behaviors: list[str | None] = numbering_of(engine.connection, BEHAVIOR_NUMBERS).texts.to_pylist()

    @property
    def users(self) -> Numbering:
        return numbering_of(self._engine.connection, USER_NUMBERS)

    def of(self, behaviors: Behaviors) -> str:
        """SQL: whether a stored event has one of these behaviors."""
        chosen = [number for number, name in enumerate(self.behaviors) if behaviors is None or name in behaviors]
        return self._engine.among("behavior", chosen if len(chosen) < len(self.behaviors) else None)

    def count(self) -> int:
        """Returns a bound on the rows of `batches`, with any inferred contacts."""
        rows = f"count(*) + {MOST_REACHED} * count(group_id)"
        sql = f"SELECT {rows} AS n FROM {self._engine.stored_events} WHERE day BETWEEN $first AND $last"
        return int(self._engine.read(sql, first=self._first, last=self._last)[0]["n"])

    def batches(
        self,
        behaviors: Behaviors,
        between_users: bool,
        days: tuple[date, date] | None = None,
        inferred: str | None = None,
    ) -> Iterator[Batch]:
        """Yields the events of these behaviors, on all or some days. The engine can do nothing else meanwhile.

        `inferred` is the SQL of `inferred_contacts`, whose rows are then yielded too.
        """
        engine, (first, last) = self._engine, days or (self._first, self._last)
        day = f"CAST(day - {engine.bind(self._first)} AS INTEGER)"
        chosen = f"day BETWEEN {engine.bind(first)} AND {engine.bind(last)}"
        sql = f"""
            SELECT source, coalesce(target, {NOBODY}), behavior, {day} FROM {engine.stored_events}
            WHERE {chosen} AND {self.of(behaviors)} {"AND source <> target" * between_users}
        """
        if inferred:
            sql += f"""
                UNION ALL SELECT sources.number, targets.number, behaviors.number, {day} FROM ({inferred})
                    JOIN {USER_NUMBERS} AS sources ON source = sources.text
                    JOIN {USER_NUMBERS} AS targets ON target = targets.text
                    JOIN {BEHAVIOR_NUMBERS} AS behaviors ON behavior = behaviors.text
                WHERE {chosen}
            """
        for batch in streamed(engine.connection, sql, engine.parameters(sql, {}), _ROWS_AT_ONCE):
            yield Batch(*(column.to_numpy() for column in batch.columns))

    def worth(self, tallies: Sequence[Tally]) -> tuple[NDArray[np.int64], Numbers]:
        """Returns what an event adds to each tally, and for each behavior its row on the first day.

        The row of a later day is as many further on. Behaviors that count for the same tallies share their rows.
        """
        counts = [
            tuple((tally.behaviors is None or name in tally.behaviors) != tally.excluding for tally in tallies)
            for name in self.behaviors
        ]
        kinds = {kind: number for number, kind in enumerate(dict.fromkeys(counts))}
        by_day = np.array([[tally.by_day.get(day, 0) for tally in tallies] for day in self.days], np.int64)
        rows = np.array([by_day.reshape(len(self.days), len(tallies)) * kind for kind in kinds], np.int64)
        starts = np.array([kinds[kind] * len(self.days) for kind in counts], np.int32)
        return rows.reshape(len(kinds) * len(self.days), len(tallies)), starts

    def in_order(self) -> Numbers:
        """Returns the users' numbers in the order of their ids."""
        users = self.users
        if _orders.get(users, [None])[0] != users.count:
            order = self._engine.query(f"SELECT number FROM {USER_NUMBERS} ORDER BY text")["number"].to_numpy()
            _orders[users] = users.count, order
        return _orders[users][1]

    def seen(self) -> Numbers:
        """Returns the numbers of everyone at either end of an event, in the order of their ids."""
        is_seen, order = np.zeros(self.users.count + 1, bool), self.in_order()
        for batch in self.batches(None, between_users=False):
            _mark(batch.source, batch.target, is_seen)
        return order[is_seen[order]]

    def by_user(
        self, users: Texts | Numbers, values: ArrayLike, otherwise: int = NOBODY, kind: DTypeLike = np.int32
    ) -> NDArray[Any]:
        """Returns an array by user, with `values` for those whose ids or numbers are given."""
        spread = np.full(self.users.count + 1, otherwise, kind)
        spread[users if isinstance(users, np.ndarray) else self.users.find(users)] = values
        spread[NOBODY] = otherwise
        return spread


@kernel
def _mark(source: Numbers, target: Numbers, is_seen: NDArray[np.bool_]) -> None:
    for event in range(len(source)):
        if event + 32 < len(source):
            prefetch(is_seen, source[event + 32])
            prefetch(is_seen, target[event + 32])
        is_seen[source[event]] = is_seen[target[event]] = True
