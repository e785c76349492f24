"""Each metric's sums over newcomers by bucket, cumulative from the experiment's start."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date
from functools import partial

import pyarrow as pa

from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics, capped
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import (
    ARRIVED,
    CREDITS,
    count_of,
    in_arms,
    metrics_since_start,
    stored,
)
from spillover_assets.stages.results.bucket_metrics import BUCKET, bucket_metrics, bucket_sums, cap_rows, stored_caps
from spillover_assets.warehouse.engine import Engine

SUMS, CAPS = "newcomer_metrics", "bookkeeping.newcomer_caps"
GROUPS = [*BUCKET, "with_members", "overlap", "interplay", "is_own"]


def of_newcomers(scope: Scope) -> dict[str, Formula]:
    """Returns the metrics in which newcomers have a figure of their own."""
    return {name: formula for name, formula in scope.formulas.items() if not formula.credits_recruiters}


def own_places(engine: Engine, scope: Scope) -> str:
    """SQL for a relation: each newcomer in an arm, with their `entry` and the `GROUPS` of their own unit."""
    return f"(SELECT *, 0e0 AS overlap, 0e0 AS interplay, true AS is_own FROM {in_arms(engine, scope)} AS n)"


def credited_places(engine: Engine, scope: Scope) -> str:
    """SQL for a relation like `own_places`, with a row for each unit that a recruit is credited to."""
    columns = "user_id, design, arm, bucket, day AS entry, with_members, overlap, interplay, false AS is_own"
    return f"(SELECT {columns} FROM {stored(engine, scope, CREDITS)} AS c)"


def deciding_sums(engine: Engine, scope: Scope) -> str:
    """SQL for a relation in DuckDB: the scope's rows of `bucket_metrics`, and the newcomers' if those decide too."""
    tables = ["bucket_metrics", *[SUMS] * (deciding_cohort(engine, scope) == EVERYONE)]
    chosen = f"experiment = {engine.bind(scope.name)} AND {engine.among('day', scope.days)} AND arm IS NOT NULL"
    return f"({' UNION ALL BY NAME '.join(f'FROM {table} WHERE {chosen}' for table in tables)})"


def sums_by_day(
    metrics: UserMetrics,
    places: str,
    groups: list[str],
    formulas: Mapping[str, Formula],
    days: tuple[date, ...],
    caps: Callable[[date], Caps],
) -> Iterator[tuple[date, pa.Table]]:
    """Yields each day's sums by `groups`. A user counts for each of their rows in `places`, from its `entry`."""
    engine = metrics.engine
    for day in days:
        limits = caps(day)
        values = "".join(
            f", {capped(engine, metrics.column(each), limits.get(each))} AS {metrics.column(each)}"
            for each in metrics.measures
        )
        rows = f"""(
            SELECT {", ".join(f"places.{each}" for each in groups)}, 1 AS users{values}
            FROM ({metrics.on(day)}) AS v JOIN {places} AS places USING (user_id)
            WHERE places.entry <= {engine.bind(day)}
        )"""
        yield day, bucket_sums(metrics, rows, groups, formulas, list(formulas))


def measuring(engine: Engine, scope: Scope, places: str, events: str = "interactions") -> UserMetrics:
    """Returns the measures of the users of a relation with `user_id` and `entry`, from their first entry on."""
    people = f"(SELECT user_id, min(entry) AS entry FROM {places} AS places GROUP BY user_id)"
    return metrics_since_start(engine, scope, people, events)


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[ARRIVED, bucket_metrics, assignments, interactions.since_start()],
    tables=[SUMS, CAPS],
    implied=True,
)
def newcomer_metrics(engine: Engine, scope: Scope) -> None:
    """What newcomers did, by their own bucket and by their recruiters'."""
    if not (scope.formulas and count_of(engine, scope, "arrived")):
        return
    engine.progress(f"Metrics of the newcomers of {scope.name}")
    formulas, caps = of_newcomers(scope), partial(stored_caps, engine, scope, table=CAPS)
    for number, relation in enumerate((own_places(engine, scope), credited_places(engine, scope))):
        places = engine.scratch(f"SELECT * FROM {relation} AS places")
        metrics = measuring(engine, scope, places) if len(engine.query(f"SELECT * FROM {places} LIMIT 1")) else None
        if not number:
            _write_caps(engine, scope, metrics)
        if metrics and formulas:
            for day, sums in sums_by_day(metrics, places, GROUPS, formulas, scope.days, caps):
                engine.write(SUMS, sums, experiment=scope.name, day=day)
            metrics.close()
        engine.drop(places)


def _write_caps(engine: Engine, scope: Scope, own: UserMetrics | None) -> None:
    """Newcomers get the members' caps, unless more of them than of members are in an arm. They then get their own."""
    if not any(measure.percentile for measure in measures_of(scope.formulas.values())):
        return
    sql = "SELECT coalesce(sum(size * units), 0) AS n FROM unit_sizes WHERE experiment = $name AND design IS NOT NULL"
    members = engine.read(sql, name=scope.name)[0]["n"]
    for day in scope.days:
        caps = stored_caps(engine, scope, day)
        if own and engine.query(f"SELECT count(*) FROM ({own.on(day)}) AS v")[0][0].as_py() > members:
            caps = own.caps(f"({own.on(day)})")
        engine.write(CAPS, cap_rows(scope, caps), experiment=scope.name, day=day)
