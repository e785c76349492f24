"""Outcomes and covariates by unit, for an experiment that is only supposed. `aa` and `plan` deal them into arms."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import ProjectFile
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.planting import Learning, Numerators, Trial, lowest_capped
from spillover_assets.metrics.base import Formula, Total
from spillover_assets.metrics.catalog import formulas_of, measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics
from spillover_assets.stages.covariates.learning import (
    Study,
    adjustment,
    as_cells,
    as_doubles,
    counting,
    history_window,
    matrix,
)
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.warehouse.engine import Engine

EACH_UNIT = "unit"
HASHED_UNITS = "substr(md5(unit), 30, 3)"
"""Whole units in 4,096 random groups, each within one fold. Dealing these gives the same variance as dealing units."""


@dataclass(frozen=True)
class UnitSums:
    units: pa.ChunkedArray
    """The units' ids, sorted. Every trial has a row for each, in this order."""
    trials: dict[str, Trial]
    """By metric, without those that have no value yet, or whose events lack a property."""
    users: int
    """How many members have entered."""
    caps: Caps

    @property
    def metrics(self) -> dict[str, Sums]:
        """The sums as they were observed, with every method's covariates."""
        with threadpool_limits(1):
            return {metric: trial.observe()[0] for metric, trial in self.trials.items()}

    @property
    def bounded(self) -> dict[str, Numerators | None]:
        """By metric: how users' outcomes are distributed, if a cap or a rate's bounds limit what a lift can show."""
        return {metric: trial.distribution() for metric, trial in self.trials.items()}


def unit_sums(
    engine: Engine,
    project: ProjectFile,
    members: str,
    start: date,
    last: date,
    by: str = EACH_UNIT,
    lift: float = 0.0,
    constant: bool = False,
    recruits: pa.Table | None = None,
) -> UnitSums:
    """Returns the sums that a readout on the day `last` would rest on, had an experiment on `members` begun on `start`.

    `members` is a relation with `user_id`, `unit` and `entry`. `lift` and `constant` are the largest effect that will
    be planted, which decides whose totals must be held one by one. `recruits` are for the metrics with
    `role: recruiter`. Nothing is stored.
    """
    formulas = formulas_of(project)
    recruited = None if recruits is None else engine.upload(recruits)
    metrics = UserMetrics(engine, members, measures_of(formulas.values()), start, last, recruits=recruited)
    outcomes = _Outcomes(metrics, engine.scratch(metrics.on(last)), by)
    gaps = metric_gaps(engine, formulas, start, last)
    measured = {name: each for name, each in formulas.items() if name not in gaps and outcomes.mean(each) is not None}
    study, chosen = None, {}
    if measured and (window := history_window(project, start)):
        study = Study(engine, f"(SELECT user_id, unit, entry, '' AS design FROM {members} AS m)", formulas, window)
        with threadpool_limits(1):
            chosen = study.choose()
    trials = {}
    for metric, formula in measured.items():
        rows = outcomes.rows(formula, study.sampled if study else None, lift, constant)
        trials[metric] = outcomes.trial(formula, rows)
        if study:
            learning = _learning(outcomes, rows, study, formula, chosen["", metric], last)
            trials[metric] = replace(trials[metric], learning=learning)
    if study:
        study.close()
    metrics.close()
    engine.drop(outcomes.values, *filter(None, [recruited]))
    return UnitSums(outcomes.units, trials, outcomes.users, outcomes.caps)


class _Outcomes:
    """Reads `values`, a table of users' measures, in the groups that the SQL expression `by` names."""

    def __init__(self, metrics: UserMetrics, values: str, by: str) -> None:
        self.engine, self.values, self.by = metrics.engine, values, by
        self._metrics, self.caps = metrics, metrics.caps(values)
        sizes = self.engine.query(f"SELECT {by} AS id, count(*) AS users FROM {values} GROUP BY {by}").sort_by("id")
        self.units, self.users = sizes["id"], int(sizes["users"].to_numpy().sum())

    def places(self, ids: pa.ChunkedArray) -> NDArray[np.intp]:
        """Each id's position among the units, or the one past the end."""
        return pc.index_in(ids, self.units).fill_null(len(self.units)).to_numpy().astype(np.intp)

    def mean(self, formula: Formula) -> float | None:
        """Returns the mean of the metric's numerator before any cap, or None if nobody counts yet."""
        numerator, _ = self._metrics.terms(formula, {})
        return self.engine.query(f"SELECT avg(CAST({numerator} AS DOUBLE)) AS mean FROM {self.values}")[0][0].as_py()

    def rows(self, formula: Formula, sampled: str | None, lift: float, constant: bool) -> pa.Table:
        """Reads the rows of `Numerators`. Like users share a row, but sampled users and values near a cap do not."""
        measure, (_, denominator) = formula.numerator, self._metrics.terms(formula, self.caps)
        value = exact = self._metrics.column(measure)
        if cap := self.caps.get(measure):
            lowest = lowest_capped(cap, self.mean(formula) or 0, lift, constant)
            exact = f"CASE WHEN CAST({value} AS DOUBLE) >= {self.engine.bind(lowest)} THEN {value} END"
        elif isinstance(measure, Total) and not measure.percentile:
            exact = "0"
        sample = f"SELECT user_id AS sampled FROM {sampled or f'{self.values} WHERE false'}"
        return self.engine.query(
            f"""
            SELECT id, sampled, CAST(sum(amount) AS DOUBLE) / count(*) AS value, count(*) AS users,
                count(size) AS counted, CAST(sum(size) AS DOUBLE) AS denominator
            FROM (
                SELECT {self.by} AS id, sampled, {exact} AS exact, {value} AS amount, {denominator} AS size
                FROM {self.values} AS v LEFT JOIN ({sample}) AS s ON user_id = sampled WHERE {value} IS NOT NULL
            ) AS each_user GROUP BY id, sampled, exact, size IS NULL
            """
        ).sort_by([(key, "ascending") for key in ("id", "sampled", "value", "counted")])

    def trial(self, formula: Formula, rows: pa.Table) -> Trial:
        values, users, counted, denominator = matrix(rows.select(["value", "users", "counted", "denominator"])).T
        measure, units = formula.numerator, self.places(rows["id"])
        numerators = Numerators(values, users, counted, measure.percentile, not isinstance(measure, Total))
        capped = np.minimum(values, numerators.cap(values)) * counted
        return Trial(
            Sums(capped, np.nan_to_num(denominator), counted).grouped(units, len(self.units)), numerators, units
        )


def _learning(
    outcomes: _Outcomes, rows: pa.Table, study: Study, formula: Formula, chosen: list[int], last: date
) -> Learning:
    features = as_doubles(study.history.features(formula).values(), "sum({})")
    sums = outcomes.engine.query(
        f"""
        SELECT {outcomes.by} AS id, entry, fold, count(*) AS users, {features}
        FROM {study.history.table} GROUP BY {outcomes.by}, entry, fold
        """
    ).sort_by([(key, "ascending") for key in ("id", "entry", "fold")])
    cells = as_cells(sums, matrix(sums.drop_columns(["id", "entry", "fold", "users"])))
    units = np.where(counting(cells, formula, last), outcomes.places(sums["id"]), len(outcomes.units))
    sample = pc.index_in(study.sample["user_id"], rows["sampled"])
    return Learning(
        adjustment(study.sample, study.sample_features(formula), formula, chosen),
        sample.fill_null(-1).to_numpy().astype(np.intp),
        rows["denominator"].take(sample).to_numpy(),
        cells,
        units,
        last.toordinal(),
    )
