"""What the readouts adjust by, and whether the arms were alike before the start. It sees no day of the experiment."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, days_between
from spillover_assets.errors import first_few
from spillover_assets.inference.adjustment import HISTORY
from spillover_assets.inference.corrections import EXPLORATORY, holm
from spillover_assets.inference.estimate import Floats, compare
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import read_plan
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.checks import UNFAIR
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.covariates.features import Features
from spillover_assets.stages.covariates.learning import Study, as_doubles, history_window, matrix
from spillover_assets.stages.covariates.segments import ATTRIBUTES, segment_attributes, with_segment
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.warehouse.engine import Engine, Row

SUMS, SAMPLE = "bookkeeping.covariate_sums", "bookkeeping.covariate_sample"

BALANCE_LEVEL = 0.001
"""The level for all metrics and arms together. It is low because the methods already correct a chance difference."""

_CELL = ["design", "arm", "bucket", "entry", "fold"]


def _pre_period(scope: Scope) -> list[date]:
    return days_between(scope.project.history_start(scope.experiment.start), scope.experiment.start - DAY)


PRE_PERIOD = interactions.on(_pre_period, gaps_allowed=True)


def _settings(scope: Scope) -> list[Any]:
    credits = any(formula.credits_recruiters for formula in scope.formulas.values())
    own = [scope.formulas, scope.experiment.segments]
    return [own, scope.project.graph.model_dump(), *[scope.project.recruiting] * credits]


@stage(
    per=Per.EXPERIMENT,
    version=1,
    inputs=[assignments, ATTRIBUTES, PRE_PERIOD],
    tables=["covariates", "balance", SUMS, SAMPLE],
    settings=_settings,
    chooses=lambda scope: measures_of(scope.formulas.values()),
)
def covariates(engine: Engine, scope: Scope) -> None:
    """What predicts each metric, learned from the days before the start alone."""
    formulas, window = scope.formulas, history_window(scope.project, scope.experiment.start)
    if not formulas or window is None:
        return
    engine.progress(f"Covariates of {scope.name}")
    study = study_of(engine, scope, window)
    features = {metric: study.history.features(formula) for metric, formula in formulas.items()}
    if len(study.sample):
        with threadpool_limits(1):
            choices = list(_choices(study, features))
        engine.write("covariates", choices, experiment=scope.name, first_day=window[0], last_day=window[1])
        for metric, formula in formulas.items():
            engine.write(
                SAMPLE, _packed(study.sample, study.sample_features(formula)), experiment=scope.name, metric=metric
            )
        _write_sums(engine, scope, study.history.table, features, None)
        for attribute in segment_attributes(engine, scope):
            _write_sums(engine, scope, study.history.table, features, attribute)
        engine.write("balance", _balance(engine, scope))
    study.close()


def study_of(engine: Engine, scope: Scope, window: tuple[date, date]) -> Study:
    assigned = f"(SELECT user_id, unit, design, arm, bucket, entry FROM {members(engine, scope.name)} AS m)"
    return Study(engine, assigned, scope.formulas, window)


def _choices(study: Study, features: dict[str, Features]) -> Iterator[Row]:
    for (design, metric), chosen in sorted(study.choose().items()):
        ranks = {position: rank for rank, position in enumerate([0, *chosen], start=1)}
        for position, name in enumerate(features[metric]):
            if name != HISTORY[1]:
                choice = {"position": position, "rank": ranks.get(position), "chosen": position in ranks}
                yield {"design": design, "metric": metric, "covariate": name} | choice


def _write_sums(engine: Engine, scope: Scope, users: str, features: dict[str, Features], attribute: str | None) -> None:
    users = users if attribute is None else f"({with_segment(engine, scope, users, attribute)})"
    for metric, rows in feature_sums(engine, users, features, [] if attribute is None else ["segment"]).items():
        engine.write(SUMS, rows, experiment=scope.name, metric=metric, attribute=attribute)


def feature_sums(engine: Engine, users: str, features: dict[str, Features], by: list[str]) -> dict[str, pa.Table]:
    """By metric, the rows of `SUMS` for a relation of users' histories. `by` are further columns to group by."""
    keys = [*by, *_CELL]
    distinct = list(dict.fromkeys(sql for of_metric in features.values() for sql in of_metric.values()))
    totals = as_doubles(distinct, "sum({})")
    rows = engine.query(
        f"SELECT {', '.join(keys)}, count(*) AS users, {totals} FROM {users} AS u GROUP BY {', '.join(keys)}"
    ).sort_by([(key, "ascending") for key in keys])
    columns = {metric: [f"f{distinct.index(sql)}" for sql in each.values()] for metric, each in features.items()}
    return {metric: _packed(rows.select([*keys, "users"]), matrix(rows.select(columns[metric]))) for metric in features}


def _packed(rows: pa.Table, features: Floats) -> pa.Table:
    return rows.append_column("features", pa.FixedSizeListArray.from_arrays(features.ravel(), features.shape[1]))


def unpacked(rows: pa.Table) -> Floats:
    """The `features` of stored rows of one metric."""
    return np.asarray(rows["features"].combine_chunks().flatten().to_numpy()).reshape(len(rows), -1)


def _balance(engine: Engine, scope: Scope) -> list[Row]:
    rows = []
    for design, arms in read_frozen(engine, scope.name).designs.items():
        control, *others = arms
        for metric in scope.formulas:
            buckets = engine.read_arrow(
                f"""
                SELECT arm, sum(features[1] ORDER BY entry, fold) AS numerator,
                    sum(features[2] ORDER BY entry, fold) AS denominator
                FROM {SUMS} WHERE experiment = $name AND design = $design AND metric = $metric AND attribute IS NULL
                GROUP BY arm, bucket ORDER BY arm, bucket
                """,
                name=scope.name,
                design=design,
                metric=metric,
            )
            names, (numerator, denominator) = buckets["arm"].to_numpy(), matrix(buckets.drop_columns("arm")).T
            for arm in others:
                pair = (names == arm) | (names == control)
                result = compare(numerator[pair], denominator[pair], names[pair] == arm)
                figures = ("control_mean", "treatment_mean", "std_error", "p_value", "status")
                key = {"experiment": scope.name, "design": design, "metric": metric, "arm": arm}
                rows.append(key | {figure: getattr(result, figure) for figure in figures})
    return rows


@covariates.check(
    subject="Arms alike before the start",
    failure="The arms differed before the start",
    risk=UNFAIR,
    consequence=Consequence.INVALID,
    needs_figures=True,
)
def pre_period_balance(engine: Engine, scope: Scope) -> Outcome:
    """Before the start, no metric differed between the arms by more than chance allows."""
    rows = engine.read(
        "SELECT * FROM balance WHERE experiment = $name AND p_value IS NOT NULL ORDER BY p_value, design, metric, arm",
        name=scope.name,
    )
    if plan := read_plan(engine, scope.name):  # an exploratory metric neither fails the check nor dilutes it
        roles = plan.roles(scope)
        rows = [row for row in rows if roles.get(row["metric"], EXPLORATORY) != EXPLORATORY]
    if not rows:
        return Outcome(True, "No metric has a history from before the start to compare.")
    corrected = holm(np.array([row["p_value"] for row in rows]))
    unequal = [
        f"{row['metric']} was {row['treatment_mean']:.4g} in {row['arm']} and {row['control_mean']:.4g} in control"
        f" (by {row['design']}, p = {p_value:.1g})"
        for row, p_value in zip(rows, corrected, strict=True)
        if p_value < BALANCE_LEVEL
    ]
    problem = (
        f"Before the start, {first_few(unequal)}. Check how the arms were drawn, and that the feature was not yet live."
    )
    return Outcome(not unequal, problem if unequal else "", {"smallest_p_value": float(corrected[0])})
