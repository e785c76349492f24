"""An experiment's members, their earlier ties and their contacts, as the arrays that `inference.rollout` takes.

Members are numbered once, in the order of their ids, and everything else is summed by those numbers before it is
brought into this process.
"""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.project import days_between
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.rollout.inputs import (
    DECAYS,
    Contacts,
    Events,
    Flows,
    Members,
    Ties,
    precision_for,
    recency,
)
from spillover_assets.inference.user_level.strata import with_entry
from spillover_assets.pipeline.retention import last_day_of
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.frozen import Frozen, enrolled, members
from spillover_assets.stages.newcomers.newcomers import in_arms
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Choice, Tally, ranks, within_budget
from spillover_assets.store.kept import discard_kept, kept_file, read_kept, write_kept
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.numbered import release_numberings

if TYPE_CHECKING:
    from spillover_assets.inference.rollout.network import Network


class Participants:
    """`table` is a scratch table of the members: `user_id`, `number` and `entry`."""

    def __init__(self, engine: Engine, scope: Scope, frozen: Frozen, arms: list[str]) -> None:
        self._engine, self._scope, self._arms = engine, scope, arms
        self._behaviors = scope.project.spillover_behaviors(scope.name)
        assigned = members(engine, scope.name)
        rows = within_budget(
            engine, f"SELECT user_id, design, unit, arm, entry FROM {assigned} AS m", "ORDER BY user_id"
        )
        arm = pc.index_in(rows["arm"], pa.array(arms)).to_numpy().astype(np.intp)
        self.members = _members(rows, arm, scope.experiment.start, is_drawn=frozen.layout is not None)
        numbered = {"user_id": rows["user_id"], "number": np.arange(len(rows), dtype=np.int32), "entry": rows["entry"]}
        self.table = engine.view(pa.table(numbered))

    def network(self, window: tuple[date, date] | None) -> "Network":
        """Returns what the ties of those days say of each member. It is kept for the next day, until the last."""
        from spillover_assets.inference.rollout.network import Network

        if not window:
            return Network.of(self.members, Ties.none())
        engine, project, name = self._engine, self._scope.project, self._scope.name
        drawn = engine.read(f"SELECT count(*), sum(hash(user_id, design, unit, arm)) FROM {members(engine, name)}")
        kept = kept_file(engine, project, name, window, [drawn, self._arms[0], self._behaviors])
        arrays, goes_on = read_kept(kept), self._scope.day < last_day_of(project, name)
        if not (arrays and goes_on):
            discard_kept(project, name)
        if arrays:
            return Network.from_arrays(arrays)
        network = Network.of(self.members, self.ties(window))
        if goes_on:
            write_kept(kept, network.arrays())
        return network

    def ties(self, window: tuple[date, date]) -> Ties:
        """Returns the ties of those days with a member at either end.

        Their weights are the sums of `recency` over the spillover behaviors, and then one over any other behaviors.
        """
        days, count = days_between(*window)[::-1], len(self.members.arm)
        weights = recency(np.arange(len(days), dtype=float), len(days)).astype(np.int64)
        tallies = [Tally(self._behaviors, dict(zip(days, column, strict=True))) for column in weights.T.tolist()]
        tallies.append(tallies[len(DECAYS) // 2]._replace(excluding=True))
        source, target, sums = counts_of(self._engine, *window).ties(self.table, count, tallies, precision_for(count))
        return Ties(source, target, (sums if sums[-1].any() else sums[:-1]).T)

    def contacts(self, choices: Sequence[Choice]) -> Iterator[tuple[Contacts, dict[Choice, Events]]]:
        """Yields, for each day of the scope in turn, the events from each person's entry through that day.

        Those are the members' spillover events, and each of these choices. A day's hold until the next is asked for.
        """
        engine, scope, count = self._engine, self._scope, len(self.members.arm)
        numbers = count + np.arange(len(self._newcomers), dtype=np.int32)
        theirs = engine.view(self._newcomers.select(["user_id", "entry"]).append_column("number", pa.array(numbers)))
        users = f"(SELECT user_id, entry, number FROM {self.table} UNION ALL SELECT * FROM {theirs})"
        arms = pc.index_in(self._newcomers["arm"], pa.array(self._arms)).to_numpy().astype(np.int32)
        none = Events.none(np.r_[self.members.unit, self._units_of_newcomers()], np.r_[self.members.arm, arms])
        contacts, events = Contacts.none(len(none.arm) - 1, len(self._arms), np.int32), dict.fromkeys(choices, none)
        counts, spilling = counts_of(engine, scope.experiment.start, scope.day), Choice(self._behaviors, in_groups=True)
        streams = [counts.between(users, scope.days, each) for each in (spilling, *events)]
        for day, spilt, *chosen in zip(scope.days, *streams, strict=True):
            release_numberings()  # the estimates that are made from these arrays take the most memory of a run
            for batch in spilt:
                contacts.add(Flows(*batch), none.arm)
            for choice, batches in zip(events, chosen, strict=True):
                events[choice] = events[choice].plus(Flows(*batch) for batch in batches)
            engine.release_memory()
            has_arrived = np.r_[np.ones(count, bool), self._newcomers["entry"].to_numpy() <= np.datetime64(day)]
            yield contacts.of_first(count), {choice: each.among(has_arrived) for choice, each in events.items()}
        engine.drop(theirs)

    @cached_property
    def _newcomers(self) -> pa.Table:
        """The newcomers who count toward the decision, in the order of their numbers, which follow the members'."""
        engine, scope = self._engine, self._scope
        is_served = deciding_cohort(engine, scope) == EVERYONE
        return engine.query(f"""
            SELECT user_id, entry, n.arm, n.with_members,
                coalesce(CASE WHEN n.design = 'cluster' THEN coalesce(cluster_id, cluster_of_user) END, user_id) AS unit
            FROM {in_arms(engine, scope)} AS n JOIN {enrolled(engine, scope.name)} AS e USING (user_id)
            WHERE {is_served} ORDER BY user_id
        """)

    def _units_of_newcomers(self) -> NDArray[np.int64]:
        """Returns the number of each newcomer's unit: that of the members whom they joined, or a higher one."""
        engine, newcomers = self._engine, self._newcomers
        units = self.members.unit.max() + 1 + ranks(newcomers["unit"])
        if (joined := np.flatnonzero(newcomers["with_members"].to_numpy())).size:
            theirs = engine.view(pa.table({"unit": newcomers["unit"].take(joined), "place": joined}))
            rows = engine.query(f"""
                SELECT place, number FROM {theirs} JOIN (
                    SELECT unit, min(number) AS number FROM {members(engine, self._scope.name)} AS m
                    JOIN {self.table} USING (user_id) WHERE design = 'cluster' GROUP BY unit
                ) AS units USING (unit)
            """)
            engine.drop(theirs)
            units[rows["place"].to_numpy()] = self.members.unit.take(rows["number"].to_numpy())
        return units

    def close(self) -> None:
        self._engine.drop(self.table)


def _members(rows: pa.Table, arm: NDArray[np.intp], start: date, is_drawn: bool) -> Members:
    design = pc.equal(rows["design"], "user").to_numpy().astype(np.int32)
    entry = rows["entry"].cast(pa.int32()).to_numpy() - np.int32(np.datetime64(start).astype(int))
    places = ranks(rows["unit"])
    places += design * (places.max() + 1)
    unit = (np.cumsum(np.bincount(places) > 0, dtype=np.int32) - np.int32(1))[places]
    first = np.full(unit.max() + 1, len(unit))
    np.minimum.at(first, unit, np.arange(len(unit)))
    if is_drawn:  # each entry is a step of the ramp
        strata = np.unique(design[first] * (entry.max() + 1) + entry[first], return_inverse=True)[1]
    else:
        strata = with_entry(design[first] - design.min(), entry[first], arm[first])
    return Members(unit, arm.astype(np.int32), strata.astype(np.int32)[unit], entry)
