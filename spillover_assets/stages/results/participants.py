"""An experiment's members, their earlier ties and their contacts, as the arrays that `inference.rollout` takes.

Members are numbered once, in the order of their ids, and everything else is summed by those numbers before it is
brought into this process.
"""

from collections.abc import Iterator
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.project import days_between
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.rollout.inputs import DECAYS, Contacts, Members, Ties, precision_for, recency
from spillover_assets.inference.user_level.strata import with_entry
from spillover_assets.pipeline.retention import last_day_of
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.frozen import Frozen, members
from spillover_assets.stages.newcomers.newcomers import in_arms
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Tally, ranks, within_budget
from spillover_assets.store.kept import discard_kept, kept_file, read_kept, write_kept
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    from spillover_assets.inference.rollout.network import Network


class Participants:
    """`table` is a scratch table of the members: `user_id`, `number`, `entry`, and `arm`, which is 0 for control."""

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
        self.table = engine.view(pa.table(numbered | {"arm": self.members.arm}))

    def network(self, window: tuple[date, date]) -> "Network | None":
        """Returns what the ties of those days say of each member. It is kept for the next day, until the last."""
        from spillover_assets.inference.rollout.network import Network

        engine, project, name = self._engine, self._scope.project, self._scope.name
        drawn = engine.read(f"SELECT count(*), sum(hash(user_id, design, unit, arm)) FROM {members(engine, name)}")
        kept = kept_file(engine, project, name, window, [drawn, self._arms[0], self._behaviors])
        arrays, goes_on = read_kept(kept), self._scope.day < last_day_of(project, name)
        if not (arrays and goes_on):
            discard_kept(project, name)
        if arrays:
            return Network.from_arrays(arrays)
        network = Network.of(self.members, ties) if (ties := self.ties(window)) else None
        if network and goes_on:
            write_kept(kept, network.arrays())
        return network

    def ties(self, window: tuple[date, date]) -> Ties | None:
        """Returns the ties of those days with a member at either end, or None if there are none.

        Their weights are the sums of `recency` over the spillover behaviors, and then one over any other behaviors.
        """
        days, count = days_between(*window)[::-1], len(self.members.arm)
        weights = recency(np.arange(len(days), dtype=float), len(days)).astype(np.int64)
        tallies = [Tally(self._behaviors, dict(zip(days, column, strict=True))) for column in weights.T.tolist()]
        tallies.append(tallies[len(DECAYS) // 2]._replace(excluding=True))
        source, target, sums = counts_of(self._engine, *window).ties(self.table, count, tallies, precision_for(count))
        return Ties(source, target, (sums if sums[-1].any() else sums[:-1]).T) if len(source) else None

    def contacts(self) -> Iterator[Contacts]:
        """Yields, for each day of the scope in turn, the spillover events from each member's entry through that day.

        A day's counts hold until the next is asked for.
        """
        scope, count = self._scope, len(self.members.arm)
        counts = counts_of(self._engine, scope.experiment.start, scope.day)
        newcomers = self._newcomers()
        theirs = self._engine.view(newcomers)
        users = f"(SELECT user_id, number, entry, arm FROM {self.table} UNION ALL SELECT * FROM {theirs})"
        for totals in counts.contacts(
            users, (len(self._arms) + 1, count + len(newcomers)), scope.days, self._behaviors
        ):
            yield Contacts(totals[:-1, :count].T, totals[-1, :count])
        self._engine.drop(theirs)

    def _newcomers(self) -> pa.Table:
        """Returns the newcomers in an arm, with the columns of `table`. Their numbers follow the members'."""
        engine, scope = self._engine, self._scope
        is_served = deciding_cohort(engine, scope) == EVERYONE
        rows = engine.query(f"SELECT user_id, entry, arm FROM {in_arms(engine, scope)} AS n WHERE {is_served}")
        numbers = len(self.members.arm) + np.arange(len(rows), dtype=np.int32)
        arms = pc.index_in(rows["arm"], pa.array(self._arms))
        return pa.table({"user_id": rows["user_id"], "number": numbers, "entry": rows["entry"], "arm": arms})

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
