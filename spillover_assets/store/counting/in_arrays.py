"""The counts of `in_sql`, made by adding numbered events into arrays. That is several times quicker than grouping."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import date
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from spillover_assets.helpers.compiled import kernel, prefetch
from spillover_assets.helpers.numbering import NOBODY, Numbering, Numbers
from spillover_assets.store.counting.events import Batch, NumberedEvents
from spillover_assets.store.counting.in_sql import Choice, Counts, Edges, Pairs, PairWeight, Tally
from spillover_assets.store.counting.pairs import pair_sums
from spillover_assets.store.counting.reached import Behaviors, inferred_contacts
from spillover_assets.warehouse.engine import EVENTS, Row, as_stored
from spillover_assets.warehouse.numbered import NUMBERED, with_texts

Words = NDArray[np.uint64]

_NEVER = np.iinfo(np.int16).max
_ROWS_IN_CACHE = 4096


class ArrayCounts(Counts):
    """Each method returns what that of `Counts` does, whatever the users' numbers are."""

    @cached_property
    def _events(self) -> NumberedEvents:
        return NumberedEvents(self.engine, self.first, self.last)

    def totals(self, members: str, tallies: Mapping[str, Tally], since_entry: bool = False) -> str:
        rows, events = self.engine.query(f"SELECT * FROM {members} AS members"), self._events
        place_of = events.by_user(rows["user_id"], np.arange(len(rows)))
        entries = np.append(self._entries(rows), np.int16(0)) if since_entry else np.zeros(0, np.int16)
        entries = entries if entries.any() else entries[:0]
        worth, starts = events.worth(list(tallies.values()))
        as_bits = np.array([tally.as_bits for tally in tallies.values()])
        most = max(int((worth * as_bits).max(initial=0)), int((worth * ~as_bits).max(initial=0)) * events.count())
        # Two totals that cannot overflow 32 bits share a word, and are added at once.
        kind, padding = (np.uint32, len(tallies) % 2) if most < 2**32 else (np.int64, 0)
        added, ored = (np.pad(worth * each, [(0, 0), (0, padding)]).astype(kind) for each in (~as_bits, as_bits))
        sums = np.zeros((len(rows) + 1, len(tallies) + padding), kind)
        words = [each.view(np.uint64) for each in (added, ored, sums)]
        for batch in events.batches(_counted(list(tallies.values())), between_users=False):
            _add_up(batch, place_of, entries, starts, *words)
        columns = dict(zip(tallies, _narrow_columns(sums[:-1]), strict=False))
        del sums, words
        self.engine.release_memory()
        table = pa.table(dict(zip(rows.column_names, rows.columns, strict=True)) | columns)
        widened = [f"CAST({name} AS BIGINT) AS {name}" for name in tallies]
        return self.engine.view(table, ", ".join([*rows.column_names, *widened]))

    def flows(self, members: str, behaviors: Behaviors) -> list[Row]:
        engine, events = self.engine, self._events
        arms = engine.query(f"SELECT DISTINCT design, arm FROM {members} AS members")
        labels = engine.view(arms.append_column("label", pa.array(range(1, len(arms) + 1), pa.int32())))
        rows = engine.query(f"SELECT user_id, entry, label FROM {members} AS members JOIN {labels} USING (design, arm)")
        engine.drop(labels)
        numbers, width = events.users.find(rows["user_id"]), len(arms) + 1
        label = events.by_user(numbers, rows["label"].to_numpy(), 0, np.min_scalar_type(width))
        entry = events.by_user(numbers, self._entries(rows), _NEVER, np.int16)
        counts = np.zeros((len(events.days), width, width), np.int64)
        inferred = self._inferred(behaviors, looks_back=True)
        for source, target, _, day in events.batches(behaviors, between_users=True, inferred=inferred):
            sender, receiver = (label.take(end) * (entry.take(end) <= day) for end in (source, target))
            counts += np.bincount((day * width + sender) * width + receiver, minlength=counts.size).reshape(
                counts.shape
            )
        named = [{"design": None, "arm": None}, *arms.to_pylist()]
        return [
            {"day": events.days[day], **named[sender], "events": int(counts[day, sender, receiver])}
            | {f"to_{key}": value for key, value in named[receiver].items()}
            for day, sender, receiver in np.argwhere(counts)
            if sender
        ]

    def reach(self, members: str, behaviors: Behaviors) -> list[Row]:
        rows, events = self.engine.query(f"SELECT user_id, cluster_id FROM {members} AS members"), self._events
        cluster = events.by_user(rows["user_id"], Numbering().add(rows["cluster_id"]))
        counts = np.zeros((len(events.behaviors), 3), np.int64)
        for batch in events.batches(behaviors, between_users=True, inferred=self._inferred(behaviors)):
            sender, receiver = cluster.take(batch.source), cluster.take(batch.target)
            cells = batch.behavior * 3 + (sender != receiver) + (receiver == NOBODY)
            counts += np.bincount(cells[sender != NOBODY], minlength=counts.size).reshape(counts.shape)
        found = sorted((name, row) for name, row in zip(events.behaviors, counts.tolist(), strict=True) if any(row))
        keys = "behavior", "inside", "across", "to_strangers"
        return [dict(zip(keys, [name, *row], strict=True)) for name, row in found]

    def first_seen(self, ends: Sequence[str] = ("source", "target"), but: str | None = None) -> str:
        events = self._events
        known = self.engine.query(f"SELECT user_id FROM {but} AS known")["user_id"] if but else np.empty(0, np.int32)
        is_new = events.by_user(known, False, True, bool)
        is_new[NOBODY] = False
        days = np.full(len(is_new), _NEVER, np.int32)
        for batch in events.batches(None, between_users=False) if is_new.any() else ():
            for users in (getattr(batch, end) for end in ends):
                new = np.flatnonzero(is_new.take(users))
                np.minimum.at(days, users[new], batch.day[new])
        seen = np.flatnonzero(days < _NEVER)
        return self.engine.view(pa.table({"user_id": self._ids(seen), "day": np.datetime64(self.first) + days[seen]}))

    def ties(self, members: str, count: int, tallies: Sequence[Tally], kind: DTypeLike) -> Pairs:
        rows, events = self.engine.query(f"SELECT user_id, number FROM {members}"), self._events
        labels = events.by_user(rows["user_id"], rows["number"].to_numpy())
        del rows
        others = events.in_order()[labels[events.in_order()] == NOBODY]
        labels[others] = count + np.arange(len(others))
        return self._gathered(self._pair_sums(tallies, None, labels, count), len(tallies), kind)

    def between(self, members: str, days: Sequence[date], choice: Choice) -> Iterator[Iterator[Pairs]]:
        if choice != Choice(choice.behaviors, choice.in_groups):
            yield from super().between(members, days, choice)
            return
        rows, events = self.engine.query(f"SELECT user_id, number, entry FROM {members}"), self._events
        numbers = events.users.find(rows["user_id"])
        place = events.by_user(numbers, rows["number"].to_numpy())
        entry = events.by_user(numbers, self._entries(rows), _NEVER, np.int16)
        del rows, numbers
        inferred = self._inferred(choice.behaviors, looks_back=True) if choice.in_groups else None
        kept = inferred and self.engine.scratch(f"SELECT day, source, target, behavior FROM ({inferred})")
        inferred = kept and f"FROM {kept}"  # or each stretch would infer the contacts of all

        def numbered(batch: Batch) -> Pairs:
            source, target = (np.where(entry.take(end) <= batch.day, place.take(end), -1) for end in batch[:2])
            return Pairs(source, target, np.ones(len(source), np.int8))

        for stretch in self._stretches(days):
            yield map(numbered, events.batches(choice.behaviors, between_users=True, days=stretch, inferred=inferred))
        self.engine.drop(*filter(None, [kept]))

    def graph(self, weight: PairWeight) -> Edges:
        return super().graph(weight)._replace(read=partial(self._read_graph, weight))

    def store_graph(self, weight: PairWeight, snapshot: date) -> None:
        order = self._events.in_order()
        for a, b, sums in self._weighted_pairs(weight, order):
            with self._as_table(Pairs(order.take(a), order.take(b), sums)) as pairs:
                sql = f"INSERT INTO {as_stored('graph_edges')} SELECT $snapshot, a, b, {weight.sql} FROM {pairs}"
                self.engine.execute(sql, snapshot=snapshot)

    def stored_graph(self, snapshot: date, behaviors: Behaviors) -> Edges:
        return super().stored_graph(snapshot, behaviors)._replace(read=partial(self._read_stored_graph, snapshot))

    def _inferred(self, behaviors: Behaviors, looks_back: bool = False) -> str | None:
        return inferred_contacts(self.engine, self.first, self.last, behaviors, looks_back)

    def _maybe_repeated(self, behaviors: Behaviors) -> str:
        engine, digest, shared = self.engine, "hash(time, source, target)", [np.empty(0, np.uint64)]
        rows = f"FROM {engine.stored_events} WHERE {self._events.of(behaviors)}"
        for day in self._events.days:
            digests = np.sort(engine.query(f"SELECT {digest} {rows} AND day = $day", day=day)[0].to_numpy())
            shared.append(digests[1:][digests[1:] == digests[:-1]])
        table = engine.upload(pa.table({"digest": np.concatenate(shared)}))
        return with_texts(NUMBERED[EVENTS], f"(SELECT * {rows} AND {self._days} AND {digest} IN (FROM {table}))")

    def _read_graph(self, weight: PairWeight) -> tuple[pa.Array, Pairs]:
        def weighed(pairs: Pairs) -> Pairs:  # DuckDB computes the weight, so that its last digit is as in SQL
            with self._as_table(pairs) as table:
                return pairs._replace(sums=self.engine.query(f"SELECT {weight.sql} FROM {table}")[0].to_numpy())

        seen = self._events.seen()
        return self._ids(seen), self._gathered(map(weighed, self._weighted_pairs(weight, seen)), 1, float)

    def _read_stored_graph(self, snapshot: date) -> tuple[pa.Array, Pairs]:
        seen = self._events.seen()
        place = self._events.by_user(seen, np.arange(len(seen)))
        sql = f"SELECT user_a, user_b, weight FROM {as_stored('graph_edges')} WHERE snapshot = $snapshot"
        with self.engine.in_order():  # edges that come in order need no sorting
            rows = self.engine.query(sql, snapshot=snapshot).to_batches()
        parts = (Pairs(place.take(a), place.take(b), weight) for a, b, weight in (map(np.asarray, r) for r in rows))
        return self._ids(seen), self._gathered(parts, 1, float, sum(map(len, rows)))

    def _ids(self, numbers: NDArray[np.integer]) -> pa.Array:
        return self._events.users.texts.take(numbers).combine_chunks()

    def _entries(self, rows: pa.Table) -> NDArray[np.int16]:
        """Returns each member's entry in days from the first."""
        days = rows["entry"].cast(pa.int32()).to_numpy() - np.int32((self.first - date(1970, 1, 1)).days)
        return np.clip(days, 0, _NEVER).astype(np.int16)

    def _weighted_pairs(self, weight: PairWeight, users: Numbers) -> Iterator[Pairs]:
        labels = self._events.by_user(users, np.arange(len(users)))
        return self._pair_sums(weight.tallies, weight.behaviors, labels, NOBODY)

    def _pair_sums(
        self, tallies: Sequence[Tally], behaviors: Behaviors, labels: Numbers, members: int
    ) -> Iterator[Pairs]:
        (worth, starts), most = self._events.worth(tallies), self._events.count()
        events = (
            (batch.source, batch.target, starts.take(batch.behavior) + batch.day)
            for batch in self._events.batches(behaviors, between_users=False, inferred=self._inferred(behaviors))
        )
        with closing(events):
            parts = pair_sums(events, most, worth, labels, members)
        self.engine.release_memory()
        return parts

    @contextmanager
    def _as_table(self, pairs: Pairs) -> Iterator[str]:
        """Yields a table with `a`, `b`, `total0`, `total1` and so on, whose rows keep their order in the block."""
        totals = {f"total{number}": row for number, row in enumerate(pairs.sums)}
        view = self.engine.view(pa.table({"a": pairs.first, "b": pairs.second} | totals))
        with self.engine.in_order():
            yield view
        self.engine.drop(view)

    def _gathered(self, parts: Iterator[Pairs], totals: int, kind: DTypeLike, most: int | None = None) -> Pairs:
        # Pages that are never written cost no memory, so room for a pair in every event is free.
        most, found = self._events.count() if most is None else most, 0
        ends, sums = np.empty((2, most), np.int32), np.empty((totals, most), kind)
        for part in parts:
            rows = slice(found, found := found + len(part.first))
            ends[0, rows], ends[1, rows], sums[:, rows] = part
        return Pairs(ends[0, :found], ends[1, :found], sums[:, :found])


def _counted(tallies: Sequence[Tally]) -> Behaviors:
    """Returns the behaviors that any of the tallies may count."""
    if any(tally.behaviors is None or tally.excluding for tally in tallies):
        return None
    return tuple(name for tally in tallies for name in tally.behaviors or ())


def _narrow_columns(matrix: NDArray[Any]) -> list[NDArray[Any]]:
    """Returns each column in the smallest type that holds it. They are copied a few rows at a time, for the cache."""
    columns = [np.empty(len(matrix), np.min_scalar_type(most)) for most in matrix.max(axis=0, initial=0)]
    for start in range(0, len(matrix), _ROWS_IN_CACHE):
        for column, part in zip(columns, matrix[start : start + _ROWS_IN_CACHE].T, strict=True):
            column[start : start + _ROWS_IN_CACHE] = part
    return columns


@kernel
def _add_up(
    batch: Batch, place_of: Numbers, entries: NDArray[np.int16], starts: Numbers, added: Words, ored: Words, sums: Words
) -> None:
    """Combines each event's row of `added` and of `ored` into its source's row of `sums`, from any entry on."""
    source, width = batch.source, sums.shape[1]
    for event in range(len(source)):
        if event + 32 < len(source):
            prefetch(place_of, source[event + 32])
            prefetch(sums, place_of[source[event + 16]] * width)
            prefetch(sums, place_of[source[event + 16]] * width + width - 1)
        place, day = place_of[source[event]], batch.day[event]
        if place != NOBODY and (not len(entries) or entries[place] <= day):
            row = np.uint32(starts[batch.behavior[event]] + day)
            totals, to_add, to_or = sums[np.uint32(place)], added[row], ored[row]
            for word in range(np.uint64(width)):
                totals[word] = totals[word] + to_add[word] | to_or[word]
