"""An experiment's members, their earlier ties and their contacts, as the arrays that `inference.rollout` takes.

Members are numbered once, in the order of their ids, and everything else is summed by those numbers before it is
brought into this process.
"""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.rollout.inputs import DECAYS, Contacts, Members, Ties, recency
from spillover_assets.inference.user_level.strata import with_entry
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen, members
from spillover_assets.stages.snapshots.graph_edges import between_users
from spillover_assets.warehouse.engine import Engine


class TooLarge(Exception):
    """The members or their ties are more than Spark's driver may hold."""


class Participants:
    """`table` is a scratch table of the members: `user_id`, `number`, `entry`, and `arm`, which is 0 for control."""

    def __init__(self, engine: Engine, scope: Scope, frozen: Frozen, arms: list[str]) -> None:
        self._engine, self._scope, self._arms = engine, scope, len(arms)
        self._behaviors = scope.project.spillover_behaviors(scope.name)
        rows = self._within_budget(f"SELECT user_id, design, unit, arm, entry FROM {members(engine, scope.name)} AS m")
        rows = rows.sort_by("user_id")
        arm = pc.index_in(rows["arm"], pa.array(arms)).to_numpy().astype(np.intp)
        self.members = _members(rows, arm, scope.experiment.start, is_drawn=frozen.layout is not None)
        numbered = {"user_id": rows["user_id"], "number": np.arange(len(rows), dtype=np.int32), "entry": rows["entry"]}
        self.table = engine.upload(pa.table(numbered | {"arm": arm.astype(np.int32)}))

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

    def _within_budget(self, sql: str) -> pa.Table:
        project = self._scope.project
        if not (project.engine == "spark" and project.spark):
            return self._engine.query(sql)
        table = self._engine.scratch(sql)
        count = self._engine.query(f"SELECT count(*) AS n FROM {table}")["n"][0].as_py()
        rows = self._engine.query(f"SELECT * FROM {table}") if count <= project.spark.driver_edges else None
        self._engine.drop(table)
        if rows is None:
            raise TooLarge(
                f"The estimate needs {count:,} users or ties on the driver, which is above spark.driver_edges in "
                "spillover.yaml. If the driver has the memory, raise that and materialize full_rollout again."
            )
        return rows


def _members(rows: pa.Table, arm: NDArray[np.intp], start: date, is_drawn: bool) -> Members:
    design = pc.equal(rows["design"], "user").to_numpy().astype(np.intp)
    entry = (rows["entry"].to_numpy() - np.datetime64(start)).astype(np.intp)
    _, first, unit = np.unique(design * len(rows) + _ranks(rows["unit"]), return_index=True, return_inverse=True)
    if is_drawn:  # each entry is a step of the ramp
        strata = np.unique(design[first] * (entry.max() + 1) + entry[first], return_inverse=True)[1]
    else:
        strata = with_entry(design[first] - design.min(), entry[first], arm[first])
    return Members(unit, arm, strata[unit], entry)


def _ranks(ids: pa.ChunkedArray) -> NDArray[np.int64]:
    """Each id's position among the distinct ones, in the order of their text."""
    coded = ids.combine_chunks().dictionary_encode()
    return np.asarray(pc.rank(coded.dictionary).take(coded.indices).to_numpy(), np.int64) - 1
