"""The users that models learn from, and the choice of CUPAC's covariates."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.inference.adjustment import HISTORY, Accrual, Adjustment, Cells, rehearsal
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.selection import lasso_weights, stable_choice
from spillover_assets.inference.user_model import FOLDS
from spillover_assets.metrics.base import Formula, Measure, Total
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.events import is_plain
from spillover_assets.metrics.per_user import Caps, UserMetrics
from spillover_assets.stages.covariates.features import UserHistory
from spillover_assets.store.counting.reached import with_inferred
from spillover_assets.warehouse.digests import hash_below
from spillover_assets.warehouse.engine import Engine

SAMPLE_USERS = 40_000
SAMPLE_CLUSTERS = 400
"""A sample keeps about this many effective clusters, even if it must then take only some users of each."""
COMMONEST_BEHAVIORS = 3
MOST_CHOSEN = 4

Outcomes = dict[str, tuple[Floats, Floats]]
"""By metric, each user's numerator and denominator."""


def history_window(project: ProjectFile, start: date) -> tuple[date, date] | None:
    """The days that covariates come from. None when the logs begin with the experiment."""
    first = project.history_start(start)
    return (first, start - DAY) if first < start else None


class Study:
    """The pre-period of `members`, a relation with `user_id`, `unit`, `design` and `entry`.

    `history.table` has every member. `sample` has at most about `SAMPLE_USERS` of each design, in order of their ids,
    and `sampled` is a scratch table of them.
    """

    def __init__(
        self, engine: Engine, members: str, formulas: Mapping[str, Formula], window: tuple[date, date]
    ) -> None:
        self._engine, self._formulas, self._window = engine, formulas, window
        units = _units(engine, members)
        self.sampled = engine.scratch(_with_units(members, units, _sampled(engine, units)))
        self._events = _events_of_sample(engine, self.sampled, measures_of(formulas.values()), window)
        self._behaviors = _commonest_behaviors(engine, self._events)
        everyone = f"({_with_units(members, units)})"
        self.history = UserHistory(engine, everyone, formulas.values(), self._behaviors, window)
        self._of_sample = engine.scratch(
            f"SELECT * FROM {self.history.table} WHERE user_id IN (SELECT user_id FROM {self.sampled})"
        )
        self.sample = engine.query(f"SELECT user_id, unit, design, entry, fold FROM {self.sampled}").sort_by("user_id")
        engine.drop(units)

    def sample_features(self, formula: Formula, earlier: UserHistory | None = None) -> Floats:
        """A row for each user of `sample`: from the whole window, or from an `earlier` history of theirs."""
        columns = as_doubles((earlier or self.history).features(formula).values())
        table = earlier.table if earlier else self._of_sample
        rows = self._engine.query(f"SELECT user_id, {columns} FROM {table}").sort_by("user_id")
        return matrix(rows.drop_columns("user_id"))

    def choose(self) -> dict[tuple[str, str], list[int]]:
        """By design and metric, the features that predicted each of the last two quarters of the pre-period."""
        first, last = self._window
        quarter = max(((last - first).days + 1) // 4, 1) * DAY
        designs = {design: rows_of(self.sample, design) for design in pc.unique(self.sample["design"]).to_pylist()}
        weights: dict[tuple[str, str], list[Floats]] = {(d, m): [] for d in designs for m in self._formulas}
        for start in (last + DAY - quarter, last + DAY - 2 * quarter):
            if start <= first:
                break
            earlier = (first, start - DAY)
            history = UserHistory(
                self._engine, self.sampled, self._formulas.values(), self._behaviors, earlier, self._events
            )
            outcomes = self._rehearsed_outcomes(start, start + quarter - DAY)
            for metric, formula in self._formulas.items():
                features, (numerator, denominator) = self.sample_features(formula, history), outcomes[metric]
                for design, rows in designs.items():
                    units = numbered(self.sample["unit"].filter(rows))
                    period = rehearsal(features[rows], units, numerator[rows], denominator[rows])
                    weights[design, metric].append(lasso_weights(period))
            self._engine.drop(history.table)
        return {
            key: [len(HISTORY) + index for index in stable_choice(by_period, MOST_CHOSEN)]
            for key, by_period in weights.items()
        }

    def _rehearsed_outcomes(self, first: date, last: date) -> Outcomes:
        """The sample's outcomes in an earlier period. All count, even if it is shorter than a metric's days."""
        members = f"(SELECT user_id FROM {self.sampled})"
        measures = measures_of(self._formulas.values())
        metrics = UserMetrics(self._engine, members, measures, first, last, self._events, before=True)
        values = f"({metrics.on(last)})"
        outcomes = user_outcomes(metrics, values, self.sample["user_id"], self._formulas, metrics.caps(values))
        metrics.close()
        return outcomes

    def close(self) -> None:
        self._engine.drop(self.sampled, self._events, self.history.table, self._of_sample)


def _units(engine: Engine, members: str) -> str:
    return engine.scratch(
        f"SELECT design, unit, count(*) AS unit_size, md5(unit) AS unit_hash FROM {members} AS m GROUP BY design, unit"
    )


def _with_units(members: str, units: str, condition: str = "true") -> str:
    """SQL: the members who meet the condition, with their unit's size and fold."""
    return f"""
        SELECT members.*, unit_size, fold FROM {members} AS members JOIN (
            SELECT design AS unit_design, unit AS unit_id, unit_size, unit_hash,
                (instr('0123456789abcdef', substr(unit_hash, 32, 1)) - 1) % {FOLDS} AS fold
            FROM {units}
        ) AS units ON design = unit_design AND unit = unit_id
        WHERE {condition}
    """


def _sampled(engine: Engine, units: str) -> str:
    """SQL: whether a member is in the sample. It depends on ids alone, never on arms."""
    sizes = engine.query(
        f"""
        SELECT design, CAST(sum(unit_size) AS DOUBLE) AS users, CAST(sum(unit_size * unit_size) AS DOUBLE) AS squares
        FROM {units} GROUP BY design
        """
    )
    conditions = []
    for row in sizes.sort_by("design").to_pylist():
        share = min(SAMPLE_USERS / row["users"], 1)
        of_units = min(max(share, SAMPLE_CLUSTERS * row["squares"] / row["users"] ** 2), 1)
        by_unit = hash_below(engine, "unit_hash", of_units)
        by_user = hash_below(engine, "md5(concat('user/', user_id))", share / of_units)
        conditions.append(f"WHEN unit_design = {engine.bind(row['design'])} AND {by_unit} THEN {by_user}")
    # A CASE hashes only the users of the units that were taken.
    return f"CASE {' '.join(conditions)} ELSE false END" if conditions else "false"


def _events_of_sample(engine: Engine, sampled: str, measures: list[Measure], window: tuple[date, date]) -> str:
    """A scratch table of the sample's `own` events, and of any others that they received if a measure counts those."""
    columns = "day, source, behavior, value, is_first, is_inferred"
    columns += "" if all(map(is_plain, measures)) else ", time, target, properties"
    events, users = f"{with_inferred(engine, *window)} AS events", f"(SELECT user_id FROM {sampled})"
    needed = "true" if any(measure.needs_targets for measure in measures) else "NOT is_inferred"
    sql = f"SELECT {columns}, NOT is_inferred AS own FROM {events} WHERE {needed} AND source IN {users}"
    if any(measure.role != "source" for measure in measures):
        received = f"(SELECT {columns} FROM {events} WHERE {needed} AND target IN {users})"
        sql += f" UNION ALL SELECT {columns}, false FROM {received} AS r ANTI JOIN {users} AS s ON source = user_id"
    return engine.scratch(sql)


def _commonest_behaviors(engine: Engine, events: str) -> list[str]:
    counts = engine.query(f"SELECT behavior, count(*) AS events FROM {events} WHERE own GROUP BY behavior")
    ranked = counts.sort_by([("events", "descending"), ("behavior", "ascending")])["behavior"].to_pylist()
    return ranked[:COMMONEST_BEHAVIORS] if len(ranked) > 1 else []


def user_outcomes(
    metrics: UserMetrics, values: str, users: pa.ChunkedArray, formulas: Mapping[str, Formula], caps: Caps
) -> Outcomes:
    """The outcomes of `users`, in order, from a relation that `metrics.on` gave. NaN if one does not count yet."""
    terms = [term for formula in formulas.values() for term in metrics.terms(formula, caps)]
    rows = metrics.engine.query(f"SELECT user_id, {as_doubles(terms)} FROM {values} AS v")
    columns = matrix(rows.drop_columns("user_id").take(pc.index_in(users, rows["user_id"])))
    return {metric: (columns[:, 2 * n], columns[:, 2 * n + 1]) for n, metric in enumerate(formulas)}


def as_doubles(expressions: Iterable[str], template: str = "{}") -> str:
    """SQL: a column for each expression, put through `template`, such as "sum({})"."""
    return ", ".join(f"CAST({template.format(sql)} AS DOUBLE) AS f{n}" for n, sql in enumerate(expressions))


def matrix(columns: pa.Table) -> Floats:
    return np.column_stack([column.to_numpy() for column in columns.columns])


def rows_of(table: pa.Table, design: str) -> NDArray[np.bool_]:
    return np.asarray(pc.equal(table["design"], design).to_numpy(), dtype=bool)


def numbered(ids: pa.ChunkedArray) -> NDArray[np.intp]:
    """Each id's position among the distinct ones, in order."""
    return pc.rank(ids, tiebreaker="dense").to_numpy().astype(np.intp) - 1


def day_numbers(days: pa.ChunkedArray) -> NDArray[np.intp]:
    """Dates as the numbers that `date.toordinal` gives."""
    return days.cast(pa.int32()).to_numpy().astype(np.intp) + date(1970, 1, 1).toordinal()


def as_cells(rows: pa.Table, features: Floats) -> Cells:
    """`rows` has the columns `fold` and `entry`. Without a column `users`, each row is one user."""
    users = rows["users"].to_numpy().astype(float) if "users" in rows.column_names else np.ones(len(rows))
    return Cells(features, users, rows["fold"].to_numpy().astype(np.intp), day_numbers(rows["entry"]))


def counting(cells: Cells, formula: Formula, day: date) -> NDArray[np.bool_]:
    """The cells whose users have been in the experiment long enough for the metric."""
    return cells.entries <= day.toordinal() - formula.days_needed + 1


def adjustment(sample: pa.Table, features: Floats, formula: Formula, chosen: Sequence[int]) -> Adjustment:
    return Adjustment(as_cells(sample, features), numbered(sample["unit"]), chosen, formula.unbounded, accrual(formula))


def accrual(formula: Formula) -> Accrual:
    window = max(measure.span_days or np.inf for measure in formula.measures)
    return Accrual(isinstance(formula.numerator, Total), isinstance(formula.denominator, Total), window)
