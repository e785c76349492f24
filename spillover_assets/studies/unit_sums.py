"""Sums by unit for an experiment that is only supposed, with every method's covariates. `aa` and `plan` deal them."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import ProjectFile
from spillover_assets.inference.methods import Sums
from spillover_assets.metrics.catalog import formulas_of, measures_of
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.stages.covariates.learning import (
    Study,
    adjustment,
    as_cells,
    as_doubles,
    counting,
    history_window,
    matrix,
    user_outcomes,
)
from spillover_assets.warehouse.engine import Engine

EACH_UNIT = "unit"
HASHED_UNITS = "substr(md5(unit), 1, 3)"
"""Whole units in 4,096 random groups. Dealing these gives the same variance, however many units there are."""


@dataclass(frozen=True)
class UnitSums:
    units: pa.ChunkedArray
    """In order. Each of the sums has a row for each."""
    metrics: dict[str, Sums]
    """Without those that have no value yet."""


def unit_sums(
    engine: Engine, project: ProjectFile, members: str, start: date, last: date, by: str = EACH_UNIT
) -> UnitSums:
    """What a readout on the day `last` would rest on, had an experiment on `members` begun on `start`.

    `members` is a relation with `user_id`, `unit` and `entry`, and at least one row. Nothing is stored.
    """
    formulas = formulas_of(project)
    metrics = UserMetrics(engine, members, measures_of(formulas.values()), start, last)
    values = engine.scratch(metrics.on(last))
    caps, columns = metrics.caps(values), []
    for formula in formulas.values():
        numerator, denominator = metrics.terms(formula, caps)
        columns += [f"coalesce(sum({numerator}), 0)", f"coalesce(sum({denominator}), 0)", f"count({denominator})"]
    totals = engine.query(
        f"SELECT {', '.join([f'{by} AS id', as_doubles(columns)] if columns else [f'{by} AS id'])}"
        f" FROM {values} GROUP BY {by}"
    ).sort_by("id")
    sums = {
        metric: Sums(*matrix(totals.select(range(1 + 3 * number, 4 + 3 * number))).T)
        for number, metric in enumerate(formulas)
    }
    sums = {metric: of_metric for metric, of_metric in sums.items() if of_metric.users.any()}
    if sums and (window := history_window(project, start)):
        one_design = f"(SELECT user_id, unit, entry, '' AS design FROM {members} AS m)"
        study = Study(engine, one_design, formulas, window)
        of_sample = f"(SELECT * FROM {values} WHERE user_id IN (SELECT user_id FROM {study.sampled}))"
        outcomes = user_outcomes(metrics, of_sample, study.sample["user_id"], formulas, caps)
        with threadpool_limits(1):
            chosen = study.choose()
            for metric in sums:
                formula = formulas[metric]
                model = adjustment(study.sample, study.sample_features(formula), formula, chosen["", metric])
                rows = _feature_sums(engine, study, list(study.history.features(formula).values()), by)
                cells = as_cells(rows, matrix(rows.drop_columns(["id", "entry", "fold", "users"])))
                places = pc.index_in(rows["id"], totals["id"]).fill_null(len(totals)).to_numpy().astype(np.intp)
                places[~counting(cells, formula, last)] = len(totals)
                sums[metric] = sums[metric].adjusted_by(model.covariates(cells, *outcomes[metric]), places)
        study.close()
    metrics.close()
    engine.drop(values)
    return UnitSums(totals["id"], sums)


def _feature_sums(engine: Engine, study: Study, features: list[str], by: str) -> pa.Table:
    return engine.query(
        f"""
        SELECT {by} AS id, entry, fold, count(*) AS users, {as_doubles(features, "sum({})")}
        FROM {study.history.table} GROUP BY {by}, entry, fold
        """
    ).sort_by([(key, "ascending") for key in ("id", "entry", "fold")])
