"""Each metric's sums by bucket, cumulative from the experiment's start."""

from collections.abc import Mapping
from datetime import date
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import first_few
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.covariates.segments import ATTRIBUTES, segment_attributes, with_segment
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import RECRUITED, metrics_since_start
from spillover_assets.warehouse.engine import Engine, Row

PARTS = ("numerator", "denominator")
BUCKET = ["design", "arm", "bucket"]


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[assignments, interactions.since_start(), ATTRIBUTES, RECRUITED],
    tables=["bucket_metrics", "segment_metrics", "metric_caps"],
    settings=lambda scope: [scope.formulas, scope.experiment.segments],
    chooses=lambda scope: measures_of(scope.formulas.values()),
)
def bucket_metrics(engine: Engine, scope: Scope) -> None:
    """Each metric's numerator and denominator by bucket, from the start through the day."""
    formulas = scope.formulas
    if not formulas:
        return
    attributes = segment_attributes(engine, scope)
    assigned = f"(SELECT user_id, design, arm, bucket, entry FROM {members(engine, scope.name)} AS m)"
    for number, attribute in enumerate(attributes):
        assigned = f"({with_segment(engine, scope, assigned, attribute, f'segment{number}')})"
    metrics = metrics_since_start(engine, scope, assigned)
    gaps = metric_gaps(engine, formulas, scope.experiment.start, scope.day)
    caps = cache(lambda day: metrics.caps(f"({metrics.on(day)})"))
    segments = [f"segment{number}" for number in range(len(attributes))]
    # Each grouping takes the days in step with the others, since all share the pass over the events.
    groupings = (metrics.summed(scope.days, [*by, *BUCKET], caps) for by in ([], *([each] for each in segments)))
    for (day, values), *by_segment in zip(*groupings, strict=True):
        engine.progress(f"Metrics of {scope.name} on {day}")
        known = [name for name in formulas if name not in gaps or day < gaps[name].day]
        key = {"experiment": scope.name, "day": day}
        engine.write("bucket_metrics", bucket_sums(metrics, f"({values})", BUCKET, formulas, known), **key)
        for attribute, column, (_, values) in zip(attributes, segments, by_segment, strict=True):
            segmented = f"(SELECT *, {column} AS segment FROM ({values}) AS v)"
            sums = bucket_sums(metrics, segmented, ["segment", *BUCKET], formulas, known)
            engine.write("segment_metrics", sums, attribute=attribute, **key)
        engine.write("metric_caps", cap_rows(scope, caps(day)), **key)
    metrics.close()


def bucket_sums(
    metrics: UserMetrics, values: str, groups: list[str], formulas: Mapping[str, Formula], known: list[str]
) -> pa.Table:
    """A row for each group and `known` metric in which some user counts. `values` is as `metrics.summed` gives."""
    aggregates = []
    for number, formula in enumerate(formulas.values()):
        numerator, denominator = metrics.terms(formula, {}, users="users")
        aggregates += [
            f"CAST(sum({numerator}) AS DOUBLE) AS numerator{number}",
            f"CAST(sum({denominator}) AS DOUBLE) AS denominator{number}",
            f"CAST(sum(CASE WHEN {denominator} IS NULL THEN 0 ELSE users END) AS BIGINT) AS users{number}",
        ]
    keys = ", ".join(groups)
    wide = metrics.engine.query(f"SELECT {keys}, {', '.join(aggregates)} FROM {values} AS v GROUP BY {keys}")
    wide = wide.sort_by([(group, "ascending") for group in groups])
    figures = [*PARTS, "users"]
    parts = [
        wide.select(groups + [f"{figure}{number}" for figure in figures])
        .rename_columns(groups + figures)
        .append_column("metric", pa.repeat(name, len(wide)))
        for number, name in enumerate(formulas)
    ]
    return pa.concat_tables(parts).filter(
        (pc.field("users") > 0) & pc.field("metric").isin(pa.array(known, pa.string()))
    )


def cap_rows(scope: Scope, caps: Caps) -> list[Row]:
    """Returns one day's rows of `metric_caps`, without their experiment and day."""
    return [
        {"metric": name, "part": part, "cap": caps[measure]}
        for name, formula in scope.formulas.items()
        for part, measure in zip(PARTS, formula.measures, strict=False)
        if measure in caps
    ]


def stored_caps(engine: Engine, scope: Scope, day: date, table: str = "metric_caps") -> dict[Measure, float | None]:
    """The caps that a day's sums were made with."""
    rows = engine.read(f"FROM {table} WHERE experiment = $name AND day = $day", name=scope.name, day=day)
    return {getattr(scope.formulas[row["metric"]], row["part"]): row["cap"] for row in rows}


@bucket_metrics.check(
    subject="Caps on heavy users",
    failure="A metric could not be capped",
    risk="The comparison stays fair, but a few heavy users can widen its interval.",
    consequence=Consequence.UNCHANGED,
    applies=lambda scope: any(measure.percentile for measure in measures_of(scope.formulas.values())),
)
def winsorising(engine: Engine, scope: Scope) -> Outcome:
    """Every percentile cap is above zero."""
    rows = engine.read(
        """
        SELECT metric, bool_or(CASE part WHEN 'numerator' THEN numerator ELSE denominator END < 0) AS negative
        FROM metric_caps JOIN bucket_metrics USING (experiment, day, metric)
        WHERE experiment = $name AND day = $day AND cap IS NULL GROUP BY metric ORDER BY metric
        """,
        name=scope.name,
        day=scope.day,
    )
    problems = []
    if rare := [row["metric"] for row in rows if not row["negative"]]:
        problems.append(
            f"On {scope.day} too few users have a total above zero for {first_few(rare)}, so no cap was applied. "
            "Raise winsorize."
        )
    if negative := [row["metric"] for row in rows if row["negative"]]:
        problems.append(
            f"On {scope.day} users have negative totals for {first_few(negative)}, so no cap was applied: winsorize "
            "caps only totals above zero. Log the values as positive, and reverse the metric's direction."
        )
    return Outcome(not problems, " ".join(problems))
