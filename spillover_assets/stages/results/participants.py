"""An experiment's members, their earlier ties and their contacts, as the arrays that `inference.rollout` takes.

Members are numbered once, in the order of their ids, and everything else is summed by those numbers before it is
brought into this process.
"""

from collections import deque
from collections.abc import Iterator
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.rollout.inputs import DECAYS, Contacts, Members, Ties, precision_for, recency
from spillover_assets.inference.user_level.strata import with_entry
from spillover_assets.pipeline.retention import last_day_of
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen, members
from spillover_assets.stages.snapshots.weighing import between_users
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    from spillover_assets.inference.rollout.network import Network


class TooLarge(Exception):
    """The members or their ties are more than Spark's driver may hold."""


class Participants:
    """`table` is a scratch table of the members: `user_id`, `number`, `entry`, and `arm`, which is 0 for control."""

    def __init__(self, engine: Engine, scope: Scope, frozen: Frozen, arms: list[str]) -> None:
        self._engine, self._scope, self._arms = engine, scope, len(arms)
        self._control = arms[0]
        self._behaviors = scope.project.spillover_behaviors(scope.name)
        assigned = members(engine, scope.name)
        rows = self._within_budget(f"SELECT user_id, design, unit, arm, entry FROM {assigned} AS m", "user_id")
        self._ids = rows["user_id"]
        arm = pc.index_in(rows["arm"], pa.array(arms)).to_numpy().astype(np.intp)
        self.members = _members(rows, arm, scope.experiment.start, is_drawn=frozen.layout is not None)
        numbered = {"user_id": rows["user_id"], "number": np.arange(len(rows), dtype=np.int32), "entry": rows["entry"]}
        self.table = (engine.view if engine.arrays else engine.upload)(pa.table(numbered | {"arm": self.members.arm}))

    def network(self, window: tuple[date, date]) -> "Network | None":
        from spillover_assets.inference.rollout.network import Network

        return Network.of(self.members, ties) if (ties := self.ties(window)) else None

    def ties(self, window: tuple[date, date]) -> Ties | None:
        """The ties of those days with a member at either end, or None if there are none.

        Their weights are the sums of `recency` over the spillover behaviors, and then one over any other behaviors.
        """
        engine, count = self._engine, len(self.members.arm)
        days = days_between(*window)[::-1]
        weights = recency(np.arange(len(days), dtype=float), len(days))  # whole numbers, so their sums are exact
        calendar = engine.upload(pa.table({"calendar_day": days} | {f"decay{n}": w for n, w in enumerate(weights.T)}))
        spills = engine.among("behavior", self._behaviors)
        terms = [f"CASE WHEN {spills} THEN decay{n} ELSE 0 END" for n in range(len(DECAYS))]
        terms.append(f"CASE WHEN {spills} THEN 0 ELSE decay{len(DECAYS) // 2} END")
        names = [f"weight{n}" for n in range(len(terms))]
        # Pairs are fewer than events, so it is quicker to number their ends after grouping. That is a query of its own,
        # since on a large log DuckDB runs out of memory if it has to spill the groups while it holds the joins.
        pairs = engine.scratch(f"""
            SELECT source, target, {", ".join(f"sum({term}) AS weight{n}" for n, term in enumerate(terms))}
            FROM interactions JOIN {calendar} AS calendar ON day = calendar_day
            WHERE {between_users(engine, *window, None)} GROUP BY source, target
        """)
        rows = self._within_budget(f"""
            SELECT coalesce(sender.number, -1) AS source_number, coalesce(receiver.number, -1) AS target_number,
                CASE WHEN sender.number IS NULL THEN source WHEN receiver.number IS NULL THEN target END AS other,
                {", ".join(names)}
            FROM {self._with_members(pairs)} WHERE coalesce(sender.number, receiver.number) IS NOT NULL
        """)
        engine.drop(calendar, pairs)
        if not len(rows):
            return None
        source, target = (rows[end].to_numpy().astype(np.int64) for end in ("source_number", "target_number"))
        outside, others = np.minimum(source, target) < 0, count + _ranks(rows["other"].drop_null())
        for end in source, target:
            end[outside] = np.where(end[outside] < 0, others, end[outside])
        order = np.argsort(source << 32 | target)
        if not pc.max(rows[names[-1]]).as_py():
            names.pop()
        return Ties(source[order], target[order], np.column_stack([rows[name].to_numpy()[order] for name in names]))

    def contacts(self) -> Iterator[Contacts]:
        """For each day of the scope in turn, the spillover events from each member's entry through that day."""
        engine, scope, count = self._engine, self._scope, len(self.members.arm)
        events = engine.scratch(f"""
            SELECT day, CASE WHEN day >= sender.entry THEN sender.number ELSE -1 END AS source_number,
                CASE WHEN day >= receiver.entry THEN receiver.number ELSE -1 END AS target_number,
                CASE WHEN day >= sender.entry THEN sender.arm ELSE 0 END AS source_arm
            FROM {self._with_members("interactions")}
            WHERE {between_users(engine, scope.experiment.start, scope.day, self._behaviors)}
                AND (day >= sender.entry OR day >= receiver.entry)
        """)
        totals, first = np.zeros((count, self._arms + 1)), scope.experiment.start
        for day in scope.days:
            rows = engine.query(
                f"""
                SELECT target_number AS number, source_arm AS part, count(*) AS events FROM {events}
                WHERE day BETWEEN $first AND $last AND target_number >= 0 GROUP BY 1, 2
                UNION ALL SELECT source_number, {self._arms}, count(*) FROM {events}
                WHERE day BETWEEN $first AND $last AND source_number >= 0 GROUP BY 1
                """,
                first=first,
                last=day,
            )
            totals[rows["number"].to_numpy(), rows["part"].to_numpy()] += rows["events"].to_numpy()
            first = day + DAY
            yield Contacts(totals[:, :-1].copy(), totals[:, -1].copy())
        engine.drop(events)

    def close(self) -> None:
        self._engine.drop(self.table)

    def _with_members(self, rows: str) -> str:
        return f"""{rows} LEFT JOIN {self.table} AS sender ON source = sender.user_id
            LEFT JOIN {self.table} AS receiver ON target = receiver.user_id"""

    def _within_budget(self, sql: str, order: str = "") -> pa.Table:
        project, order = self._scope.project, order and f"ORDER BY {order}"
        if not (project.engine == "spark" and project.spark):
            return self._engine.query(f"{sql} {order}")
        table = self._engine.scratch(sql)
        count = self._engine.query(f"SELECT count(*) AS n FROM {table}")["n"][0].as_py()
        rows = self._engine.query(f"SELECT * FROM {table} {order}") if count <= project.spark.driver_edges else None
        self._engine.drop(table)
        if rows is None:
            raise TooLarge(
                f"The estimate needs {count:,} users or ties on the driver, which is above spark.driver_edges in "
                "spillover.yaml. If the driver has the memory, raise that and materialize full_rollout again."
            )
        return rows


class ParticipantsInArrays(Participants):
    """The same from the engine's numbered copy of the events."""

    def network(self, window: tuple[date, date]) -> "Network | None":
        """It is kept for the next day, until the experiment's last."""
        from spillover_assets.inference.rollout.network import Network
        from spillover_assets.store.counting.kept import Kept, keep_only

        engine, project, name = self._engine, self._scope.project, self._scope.name
        drawn = engine.read(f"SELECT count(*), sum(hash(user_id, design, unit, arm)) FROM {members(engine, name)}")
        kept = Kept.of(engine, "network", name, window, [drawn, self._control, self._behaviors])
        arrays, goes_on = kept.read(), self._scope.day < last_day_of(project, name)
        keep_only(engine, "network", [each for each in project.experiments if each != name or goes_on])
        if arrays:
            return Network.from_arrays(arrays)
        if (network := super().network(window)) and goes_on:
            kept.write(network.arrays())
        return network

    def ties(self, window: tuple[date, date]) -> Ties | None:
        from spillover_assets.store.counting.events import read_events
        from spillover_assets.store.counting.pairs import pair_sums
        from spillover_assets.store.counting.users import release_users

        events, count = read_events(self._engine, *window), len(self._ids)
        labels = events.users.labelled(self._ids, np.arange(count))
        others = events.users.in_order(labels < 0)
        labels[others] = count + np.arange(len(others))
        ages = np.array([(window[1] - block.day).days for block in events.blocks], float)
        weights = recency(ages, (window[1] - window[0]).days + 1).astype(np.int64)
        spills = np.array([not self._behaviors or block.behavior in self._behaviors for block in events.blocks], bool)
        worth = np.column_stack([weights * spills[:, None], weights[:, len(DECAYS) // 2] * ~spills])
        # Pages that are never written cost no memory, so room for a tie in every event is free.
        most, found = sum(len(block.source) for block in events.blocks), 0
        ends, sums = np.empty((2, most), np.int32), np.empty((worth.shape[1], most), precision_for(count))
        self._engine.release_memory()
        parts = pair_sums(events.blocks, worth, labels, count)
        del events
        release_users()
        for pairs in parts:
            rows = slice(found, found := found + len(pairs.first))
            ends[0, rows], ends[1, rows], sums[:, rows] = pairs
        measures = len(sums) if sums[-1, :found].any() else len(DECAYS)
        return Ties(ends[0, :found], ends[1, :found], sums[:measures, :found].T) if found else None

    def contacts(self) -> Iterator[Contacts]:
        from spillover_assets.store.counting.events import read_events
        from spillover_assets.store.counting.users import release_users

        start, count = self._scope.experiment.start, len(self._ids)
        events, real = read_events(self._engine, start, self._scope.day), precision_for(count)
        labels = events.users.labelled(self._ids, np.arange(count))
        blocks = deque(events.of(self._behaviors))
        del events
        release_users()
        # A last entry stands for everyone else, who never enters.
        arm = np.append(self.members.arm, 0).astype(np.min_scalar_type(self._arms))
        entry, totals = (
            np.append(self.members.entry, 2**15 - 1).astype(np.int16),
            np.zeros((self._arms + 1, count), np.int32),
        )
        for day in self._scope.days:
            while blocks and blocks[0].day <= day:
                block = blocks.popleft()
                source, target = map(labels.take, block.between_users())
                sends, receives = (entry.take(end) <= (block.day - start).days for end in (source, target))
                cells = (arm.take(source) * sends).astype(np.int64) * count + target
                np.add.at(totals.reshape(-1), cells[receives], np.int32(1))
                np.add.at(totals[-1], source[sends], np.int32(1))
            yield Contacts(totals[:-1].astype(real).T, totals[-1].astype(real))


def _members(rows: pa.Table, arm: NDArray[np.intp], start: date, is_drawn: bool) -> Members:
    design = pc.equal(rows["design"], "user").to_numpy().astype(np.int32)
    entry = rows["entry"].cast(pa.int32()).to_numpy() - np.int32(np.datetime64(start).astype(int))
    ranks = _ranks(rows["unit"])
    ranks += design * (ranks.max() + 1)
    unit = (np.cumsum(np.bincount(ranks) > 0, dtype=np.int32) - np.int32(1))[ranks]
    first = np.full(unit.max() + 1, len(unit))
    np.minimum.at(first, unit, np.arange(len(unit)))
    if is_drawn:  # each entry is a step of the ramp
        strata = np.unique(design[first] * (entry.max() + 1) + entry[first], return_inverse=True)[1]
    else:
        strata = with_entry(design[first] - design.min(), entry[first], arm[first])
    return Members(unit, arm.astype(np.int32), strata.astype(np.int32)[unit], entry)


def _ranks(ids: pa.ChunkedArray) -> NDArray[np.int64]:
    """Each id's position among the distinct ones, in the order of their text."""
    coded = ids.combine_chunks().dictionary_encode()
    return np.asarray(pc.rank(coded.dictionary).take(coded.indices).to_numpy(), np.int64) - 1
