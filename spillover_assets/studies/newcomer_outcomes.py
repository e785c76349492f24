"""What newcomers did in an experiment that is only supposed, and which of its units they count for."""

from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import ProjectFile
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.newcomer_rows import NO_UNIT, Links, Newcomers
from spillover_assets.inference.planting import Numerators
from spillover_assets.metrics.base import Total
from spillover_assets.metrics.catalog import formulas_of, measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics
from spillover_assets.stages.covariates.learning import as_doubles, matrix
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.stages.newcomers.credits import chain_of
from spillover_assets.studies.unit_sums import UnitSums
from spillover_assets.warehouse.engine import Engine


class NewcomerOutcomes:
    """What the newcomers in an arm did from the first of `days` to the last, and what the `recruits` did.

    `entrants` has those newcomers' `user_id` and `entry`. `found` is of the members, whose caps these users get too,
    unless they outnumber the members.
    """

    def __init__(
        self,
        engine: Engine,
        project: ProjectFile,
        entrants: pa.Table,
        recruits: pa.Table,
        found: UnitSums,
        days: tuple[date, date],
    ) -> None:
        self._engine, self._found, self._days = engine, found, days
        self._entrants = entrants.filter(pc.field("entry") <= days[1]).sort_by("user_id")
        self._recruits = recruits.filter(pc.field("recruited") <= days[1]).sort_by("user_id")
        formulas = {name: each for name, each in formulas_of(project).items() if not each.credits_recruiters}
        gaps = metric_gaps(engine, formulas, *days)
        self._formulas = {name: each for name, each in formulas.items() if name not in gaps}
        self._caps: Caps = found.caps
        recruited = self._recruits.select(["user_id", "recruited"]).rename_columns(["user_id", "entry"])
        self._outcomes = np.vstack([self._read(self._entrants, is_first=True), self._read(recruited, is_first=False)])

    def _read(self, people: pa.Table, is_first: bool) -> Floats:
        """Returns each user's uncapped numerator and capped denominator in each metric, or NaN where there is none."""
        if not (len(people) and self._formulas):
            return np.empty((len(people), len(self._formulas), 2))
        table = self._engine.upload(people)
        metrics = UserMetrics(self._engine, table, measures_of(self._formulas.values()), *self._days)
        values = f"({metrics.on(self._days[1])})"
        if is_first and len(people) > self._found.users:
            self._caps = metrics.caps(values)
        terms = [
            term
            for formula in self._formulas.values()
            for term in (metrics.column(formula.numerator), metrics.terms(formula, self._caps)[1])
        ]
        rows = self._engine.query(f"SELECT user_id, {as_doubles(terms)} FROM {values} AS v").sort_by("user_id")
        metrics.close()
        self._engine.drop(table)
        return matrix(rows.drop_columns("user_id")).reshape(len(people), -1, 2)

    def among(self, placed: str, units: pa.Array | pa.ChunkedArray, by: str) -> dict[str, Newcomers]:
        """Returns each metric in which a newcomer counts, tied to the units of the relation `placed`.

        That has everyone who could have been given an arm: their `user_id`, their `unit`, whether that is one
        `with_members`, and `since` when it is among the units that are dealt, or NULL. `units` are the values of the
        SQL `by` in the units with members.
        """
        if not self._outcomes.size:
            return {}
        links, found = self._links(placed, units, by), {}
        is_first = np.arange(len(links.homes)) < len(self._entrants)
        for number, (name, formula) in enumerate(self._formulas.items()):
            values, sizes = self._outcomes[:, number].T
            measure, counted = formula.numerator, 1.0 * ~np.isnan(sizes)
            users = 1.0 * (is_first & ~np.isnan(values))
            rows = Numerators(np.nan_to_num(values), users, counted, measure.percentile, not isinstance(measure, Total))
            members = self._found.users, self._found.caps.get(measure) or np.inf
            if counted[links.rows].any():
                found[name] = Newcomers(rows, np.nan_to_num(sizes), links, formula.denominator is not None, *members)
        return found

    def _links(self, placed: str, units: pa.Array | pa.ChunkedArray, by: str) -> Links:
        """Credits each recruit as `credits_of` does. A unit that had not entered by the recruitment gets nothing."""
        entrants, recruits = self._entrants["user_id"], self._recruits.to_pydict()
        in_chains = pa.array([*recruits["user_id"], *recruits["recruiter"]], pa.string())
        wanted = self._engine.upload(pa.table({"user_id": pa.chunked_array([*entrants.chunks, in_chains])}))
        places = self._engine.query(f"""
            SELECT user_id, since, CASE WHEN with_members THEN {by} END AS id,
                CASE WHEN since IS NOT NULL THEN unit END AS unit
            FROM {placed} AS placed SEMI JOIN {wanted} AS wanted USING (user_id)
        """)
        self._engine.drop(wanted)
        numbers = pc.index_in(places["id"], units)
        apart = pc.unique(places["unit"].filter(pc.is_null(numbers)).drop_null()).sort()
        numbers = pc.coalesce(numbers, pc.add(pc.index_in(places["unit"], apart), len(units))).fill_null(NO_UNIT)
        own = numbers.take(pc.index_in(entrants, places["user_id"])).to_numpy()
        chained = places.append_column("number", numbers).filter(pc.is_in(places["user_id"], in_chains))
        place_of = {row["user_id"]: (row["number"], row["since"] or date.max) for row in chained.to_pylist()}
        above = dict(zip(recruits["user_id"], recruits["recruiter"], strict=True))
        homes, seconds, pairs = list[int](), list[bool](), list[tuple[int, int]]()
        for row, (user, _, top, day) in enumerate(zip(*recruits.values(), strict=True), len(own)):
            chain = [place_of[each] for each in (*chain_of(user, above), top) if each in place_of]
            dealt = list(dict.fromkeys(unit if since <= day else NO_UNIT for unit, since in chain)) or [NO_UNIT]
            homes.append(dealt[0])
            seconds.append(user in place_of and dealt[0] != NO_UNIT)
            pairs += [(row, unit) for unit in dealt[seconds[-1] :] if unit != NO_UNIT]
        rows, linked = np.hstack([[np.arange(len(own)), own], np.array(pairs, np.intp).reshape(-1, 2).T])
        is_second = np.concatenate([np.zeros(len(own), bool), np.array(seconds, bool)])
        return Links(np.concatenate([own, homes]).astype(np.intp), is_second, rows, linked, len(units))
