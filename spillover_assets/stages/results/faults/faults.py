"""Measures each metric a second time with a fault put right, and stores how far each arm's sums move."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from itertools import product

from spillover_assets.config.project import DAY
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.metrics.base import Measure
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED, RECRUITS, stored
from spillover_assets.stages.results.bucket_metrics import PARTS, bucket_metrics, stored_caps
from spillover_assets.stages.results.faults.repairs import (
    EVENT,
    REPAIRS,
    days_before,
    events_since,
    first_day_read,
    measured_since,
    measures,
)
from spillover_assets.stages.results.faults.unplaced import readable_rows, unplaced_faults
from spillover_assets.stages.results.newcomer_metrics import (
    credited_places,
    deciding_sums,
    measuring,
    newcomer_metrics,
    own_places,
    sums_by_day,
)
from spillover_assets.warehouse.engine import Engine, Row

_ARM = ["design", "arm"]


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[
        bucket_metrics,
        newcomer_metrics,
        ARRIVED,
        assignments,
        interactions.since_start(),
        interactions.on(days_before, gaps_allowed=True),
    ],
    previous=lambda scope: [scope.day - DAY] if scope.day > scope.experiment.start else [],
    content=lambda scope, arrival: arrival.rejected_between(first_day_read(scope), scope.day),
)
def faults(engine: Engine, scope: Scope) -> None:
    """How far rejected, repeated and misspelt rows move each arm's metrics, from the start through the day."""
    if not scope.formulas:
        return
    engine.progress(f"Faults in the data of {scope.name}")
    sql = "SELECT DISTINCT fault FROM faults WHERE experiment = $name AND day = $day AND arm IS NOT NULL"
    earlier = {row["fault"] for row in engine.read(sql, name=scope.name, day=scope.days[0] - DAY)}
    for repair in REPAIRS:
        # A daily run reads the earlier days again only if they had this fault, or the new day has it.
        is_new = repair.__name__ not in earlier and scope.days[0] > scope.experiment.start
        if is_new and not repair(engine, scope, scope.days[0]):
            continue
        if changes := repair(engine, scope, scope.experiment.start):
            rows = list(_moved(engine, scope, engine.scratch(changes)))
            engine.write("faults", rows, experiment=scope.name, fault=repair.__name__)
    engine.write("faults", list(_might_move(engine, scope)), experiment=scope.name)


def _moved(engine: Engine, scope: Scope, changes: str) -> Iterator[Row]:
    """Each day's rows for the arms that these changes touch. Only the users whom they touch are measured again."""
    roles, places = {measure.role for measure in measures(scope)}, _places(engine, scope)
    ends = sorted({"source", *roles} - {"recruiter"} | ({"target"} if "recruiter" in roles else set()))
    by_user = " UNION ALL ".join(
        f"SELECT {end} AS user_id, day, example FROM {changes} WHERE {end == 'target'} OR NOT is_inferred"
        for end in ends
    )
    faulty = engine.scratch(f"""
        SELECT user_id, design, arm, day, example
        FROM ({by_user}) AS changes JOIN {places} AS places USING (user_id) WHERE day >= entry
    """)
    counts = engine.query(f"""
        SELECT design, arm, day, count(*) AS events, min(example) AS example FROM {faulty}
        WHERE example IS NOT NULL GROUP BY design, arm, day ORDER BY day
    """).to_pylist()
    if not counts:
        return
    touched = engine.scratch(f"""
        SELECT * FROM {places} AS places WHERE user_id IN (
            SELECT user_id FROM {faulty} UNION SELECT top_recruiter FROM {stored(engine, scope, RECRUITS)} AS recruits
            WHERE {"recruiter" in roles} AND user_id IN (SELECT user_id FROM {faulty})
        )
    """)
    theirs = " OR ".join(f"{end} IN (SELECT user_id FROM {touched})" for end in ends)
    events = measured_since(engine, scope, scope.experiment.start)
    as_stored = engine.scratch(f"SELECT {EVENT} FROM {events} AS events WHERE {theirs}")
    repaired = engine.scratch(f"""
        (SELECT * FROM {as_stored} EXCEPT ALL SELECT {EVENT} FROM {changes} WHERE NOT is_added)
        UNION ALL SELECT {EVENT} FROM {changes} WHERE is_added
    """)
    before, after = (_sums(engine, scope, touched, each) for each in (as_stored, repaired))
    for day, (design, arm) in product(scope.days, sorted({(row["design"], row["arm"]) for row in counts})):
        so_far = [row for row in counts if (row["design"], row["arm"]) == (design, arm) and row["day"] <= day]
        for metric in scope.formulas if so_far else ():
            old, new = (sums.get((day, design, arm, metric), dict.fromkeys(PARTS, 0.0)) for sums in (before, after))
            yield {
                **{"day": day, "design": design, "arm": arm, "metric": metric},
                **{"events": sum(row["events"] for row in so_far), "example": so_far[0]["example"]},
                **{part: round(new[part] - old[part], 6) for part in PARTS},
            }
    engine.drop(changes, faulty, touched, as_stored, repaired)


def _places(engine: Engine, scope: Scope) -> str:
    """SQL for a relation: each user who bears on the decision, with each arm that they count for and from when."""
    relations = [members(engine, scope.name)]
    if deciding_cohort(engine, scope) == EVERYONE:
        relations += [own_places(engine, scope), credited_places(engine, scope)]
    selects = (f"SELECT user_id, design, arm, entry FROM {each} AS p WHERE arm IS NOT NULL" for each in relations)
    return f"({' UNION ALL '.join(selects)})"


def _sums(engine: Engine, scope: Scope, places: str, events: str) -> dict[tuple[date, str, str, str], Row]:
    """These users' sums by day, design, arm and metric, under the caps that the readouts have."""
    metrics, caps = measuring(engine, scope, places, events), partial(stored_caps, engine, scope)
    sums = {
        (day, row["design"], row["arm"], row["metric"]): row
        for day, rows in sums_by_day(metrics, places, _ARM, scope.formulas, scope.days, caps)
        for row in rows.to_pylist()
    }
    metrics.close()
    return sums


def _might_move(engine: Engine, scope: Scope) -> Iterator[Row]:
    """The rows for faults of no known arm. A lost row is taken to be worth what the arms' other rows are."""
    start, readable = scope.experiment.start, readable_rows(engine, scope)
    losses = [
        (found, day, metric, lost)
        for found in unplaced_faults(engine, scope)
        for day in scope.days
        for metric, formula in scope.formulas.items()
        if max(lost := [found.lost(each, readable, start, day) for each in formula.measures]) >= 1
    ]
    if not losses:
        return
    events = engine.query(f"""
        SELECT design, behavior, day, count(*) AS n FROM {events_since(engine, scope, start)} AS events
        JOIN {_places(engine, scope)} AS m ON source = user_id AND day >= entry GROUP BY design, behavior, day
    """).to_pylist()

    def worth(total: float, measure: Measure, design: str, day: date, empty: float) -> float:
        counted = (row for row in events if row["design"] == design and row["day"] <= day)
        rows = sum(row["n"] for row in counted if row["behavior"] in (measure.behaviors or [row["behavior"]]))
        return (total or 1) / max(rows - empty, rows / 2, 1)

    totals = engine.read(
        f"""
        SELECT day, metric, design, sum(abs(numerator) ORDER BY arm, bucket, numerator) AS numerator,
            sum(abs(denominator) ORDER BY arm, bucket, denominator) AS denominator
        FROM {deciding_sums(engine, scope)} GROUP BY ALL
        """
    )
    for found, day, metric, lost in losses:
        for total in (row for row in totals if (row["day"], row["metric"]) == (day, metric)):
            sums = dict.fromkeys(PARTS, 0.0) | {
                part: round(rows * worth(total[part], measure, total["design"], day, rows * found.is_empty_field), 6)
                for part, measure, rows in zip(PARTS, scope.formulas[metric].measures, lost, strict=False)
            }
            yield total | sums | {"fault": found.fault, "events": round(max(lost)), "example": found.example}
