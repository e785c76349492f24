"""Who has triggered in each arm, and which arm they were served, cumulative from the experiment's start."""

from collections.abc import Iterator
from datetime import date
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.conditions.kinds import NO_VALUE, Kind, fits, without_point
from spillover_assets.config.experiments import Trigger
from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.triggers import RateGap, compare_rates
from spillover_assets.metrics.events import meeting, reader_of
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.assignments.population import known_to
from spillover_assets.stages.covariates.covariates import PRE_PERIOD
from spillover_assets.stages.covariates.learning import matrix
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED, in_arms
from spillover_assets.warehouse.engine import Engine, Row

MOST_PAIRS = 20

_COUNTS = ("users", "triggered", "served", "served_wrong")
_OF_NEWCOMERS = {name: "newcomers" if name == "users" else f"newcomers_{name}" for name in _COUNTS}
_HISTORY = ("activity", "triggered_before", "active")


def has_trigger(scope: Scope) -> bool:
    return scope.experiment.trigger is not None


def trigger_of(scope: Scope) -> Trigger:
    assert scope.experiment.trigger is not None
    return scope.experiment.trigger


def _numbered_arms(scope: Scope) -> dict[str, str]:
    """Returns the arms whose names are numbers, as {"1": "1.0"}, if the trigger has an `arm_property`."""
    arms = scope.experiment.arms if trigger_of(scope).arm_property else ()
    return {without_point(arm): arm for arm in arms if fits(Kind.NUMBER, arm)}


def _served(engine: Engine, scope: Scope) -> str:
    """SQL: the arm that an event names. Where arms are numbers, 1.0 is the arm 1, and NA names none."""
    name, numbered, reader = trigger_of(scope).arm_property, _numbered_arms(scope), reader_of(engine)
    text = engine.json_text("properties", name) if name else "CAST(NULL AS VARCHAR)"
    if not numbered:
        return text
    plain = reader.without_point(text)
    arms = " ".join(f"WHEN {plain} = {engine.bind(number)} THEN {engine.bind(arm)}" for number, arm in numbered.items())
    is_arm = engine.among(text, scope.experiment.arms)
    return f"CASE WHEN {is_arm} THEN {text} {arms} ELSE {reader.unless_among(plain, NO_VALUE)} END"


def _trigger_events(engine: Engine, scope: Scope) -> str:
    """SQL: the `user_id`, `day` and `served` arm of each trigger event from the start through the scope's last day."""
    trigger = trigger_of(scope)
    return f"""
        SELECT source AS user_id, day, {_served(engine, scope)} AS served FROM interactions
        WHERE day BETWEEN {engine.bind(scope.experiment.start)} AND {engine.bind(scope.day)}
            AND {meeting(engine, trigger.behavior, trigger.where)}
    """


def who_triggered(engine: Engine, scope: Scope, users: str) -> str:
    """A scratch table of those `users` who have triggered since their entry, with the first day on which each did.

    `served_on` and `wrong_on` are the first days on which their events named any arm, and another than theirs.
    """
    return engine.scratch(f"""
        SELECT user_id, design, arm, bucket, entry, min(day) AS triggered_on,
            min(CASE WHEN served IS NOT NULL THEN day END) AS served_on,
            min(CASE WHEN served <> arm THEN day END) AS wrong_on
        FROM ({_trigger_events(engine, scope)}) AS events JOIN {users} AS m USING (user_id)
        WHERE day >= entry GROUP BY user_id, design, arm, bucket, entry
    """)


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[assignments, interactions.since_start(), PRE_PERIOD, ARRIVED],
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=["triggers", "wrong_arms"],
    settings=lambda scope: trigger_of(scope).model_dump() | _numbered_arms(scope),
    chooses=lambda scope: [trigger_of(scope)],
    exists=has_trigger,
)
def triggers(engine: Engine, scope: Scope) -> None:
    """How many of each arm's users have reached the feature, and whether the app served them that arm."""
    engine.progress(f"Triggers of {scope.name}")
    designs, cells = read_frozen(engine, scope.name).designs, _cells(engine, scope, members(engine, scope.name))
    newcomers = _cells(engine, scope, in_arms(engine, scope)) if deciding_cohort(engine, scope) == EVERYONE else None
    unknown = [] if trigger_of(scope).arm_property else ["served", "served_wrong"]
    for day, (design, arms) in product(scope.days, designs.items()):
        rows = [row | dict.fromkeys(unknown) for row in _arms(cells, design, list(arms), day)]
        for row, theirs in (
            zip(rows, _arms(newcomers, design, list(arms), day), strict=True) if newcomers is not None else ()
        ):
            row |= {column: theirs[name] for name, column in _OF_NEWCOMERS.items() if name not in unknown}
        engine.write("triggers", rows, experiment=scope.name, day=day)
    if not unknown:
        _write_wrong_arms(engine, scope, newcomers is not None)


def _cells(engine: Engine, scope: Scope, users: str) -> pa.Table:
    """These users' numbers and their activity before the start, by bucket and by the days on which things happened."""
    trigger, start, triggered = trigger_of(scope), scope.experiment.start, who_triggered(engine, scope, users)
    keys = "m.design, m.arm, m.bucket, m.entry, triggered_on, served_on, wrong_on"
    cells = engine.query(
        f"""
        SELECT {keys}, count(*) AS users, count(activity) AS active,
            {", ".join(f"CAST(coalesce(sum({name}), 0) AS BIGINT) AS {name}" for name in _HISTORY[:2])}
        FROM {users} AS m LEFT JOIN {triggered} AS triggered USING (user_id) LEFT JOIN (
            SELECT source, CAST(floor(1000 * sqrt(count(DISTINCT day))) AS BIGINT) AS activity,
                max(CASE WHEN {meeting(engine, trigger.behavior, trigger.where)} THEN 1 ELSE 0 END) AS triggered_before
            FROM interactions WHERE day BETWEEN $first AND $last GROUP BY source
        ) AS history ON user_id = source
        GROUP BY {keys}
        """,
        first=scope.project.history_start(start),
        last=start - DAY,
    )
    engine.drop(triggered)
    return cells


def _arms(cells: pa.Table, design: str, arms: list[str], day: date) -> Iterator[Row]:
    """A day's rows of `triggers` for one design. Control is the first of `arms`."""

    def users_by_then(column: str) -> pa.ChunkedArray:
        return pc.if_else(pc.less_equal(cells[column], day).fill_null(False), cells["users"], 0)

    cells = cells.filter((pc.field("design") == design) & (pc.field("entry") <= day))
    counts = dict(zip(_COUNTS, map(users_by_then, ("entry", "triggered_on", "served_on", "wrong_on")), strict=True))
    columns = pa.table(counts | {name: cells[name] for name in ("arm", "bucket", *_HISTORY)})
    buckets = columns.group_by(["arm", "bucket"]).aggregate([(name, "sum") for name in (*_COUNTS, *_HISTORY)])
    buckets = buckets.sort_by([("arm", "ascending"), ("bucket", "ascending")])
    names = np.array(buckets["arm"].to_pylist(), object)
    sums, history = (matrix(buckets.select([f"{name}_sum" for name in some])) * 1.0 for some in (_COUNTS, _HISTORY))
    for arm in arms:
        pair, gap = (names == arm) | (names == arms[0]), RateGap()
        if arm != arms[0]:
            gap = compare_rates(sums[pair, 1], sums[pair, 0], names[pair] == arm, history[pair])
        totals = map(int, sums[names == arm].sum(axis=0))
        yield {"design": design, "arm": arm} | dict(zip(_COUNTS, totals, strict=True)) | gap._asdict()


def _write_wrong_arms(engine: Engine, scope: Scope, with_newcomers: bool) -> None:
    """Stores each day's commonest pairs of an assigned arm and another arm that was served.

    A user in no arm counts only if they got a treatment, and the assignment knew them.
    """
    treatments = engine.among("served", list(scope.experiment.arms)[1:])
    newcomers = f"SELECT user_id, arm, entry FROM {in_arms(engine, scope)} AS n WHERE {with_newcomers}"
    known = (
        f"SELECT user_id FROM ({known_to(engine, scope.name)}) AS k UNION ALL SELECT user_id FROM ({newcomers}) AS n"
    )
    wrong = engine.scratch(f"""
        SELECT user_id, CASE WHEN day >= entry THEN arm END AS assigned, served, min(day) AS day
        FROM ({_trigger_events(engine, scope)}) AS events
            SEMI JOIN ({known}) AS known USING (user_id)
            LEFT JOIN (SELECT user_id, arm, entry FROM {members(engine, scope.name)} AS m UNION ALL {newcomers}) AS m
                USING (user_id)
        WHERE CASE WHEN day >= entry THEN served <> arm ELSE {treatments} END GROUP BY 1, 2, 3
    """)
    for day in scope.days:
        pairs = engine.query(
            f"""
            SELECT assigned, served, count(*) AS users, min(user_id) AS example FROM {wrong} WHERE day <= $day
            GROUP BY assigned, served ORDER BY users DESC, assigned NULLS LAST, served LIMIT {MOST_PAIRS}
            """,
            day=day,
        )
        engine.write("wrong_arms", pairs, experiment=scope.name, day=day)
    engine.drop(wrong)
