"""How much of the spillover behavior stays inside each arm, cumulative from the experiment's start."""

from collections import Counter, defaultdict
from datetime import date

from spillover_assets.config.project import days_between
from spillover_assets.inference.exposure import observed_exposure
from spillover_assets.pipeline.checks import Blocking, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.checks import LEAKY, expected_rows, mean_containment, wgsr_outcome
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.assignments.population import known_to
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.snapshots.weighing import between_users
from spillover_assets.warehouse.engine import Engine, Row

_FEWEST_EVENTS = 100
"""With fewer events in an arm, chance alone can halve its containment."""

Flows = defaultdict[date, list[Row]]
"""Each day's events by the sender's and the receiver's design and arm."""


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[assignments, interactions.since_start()],
    settings=lambda scope: scope.project.spillover_behaviors(scope.name),
)
def containment(engine: Engine, scope: Scope) -> None:
    """How much of the spillover behavior stays inside each arm (WGSR), and the exposure contrast."""
    engine.progress(f"Containment of {scope.name}")
    frozen = read_frozen(engine, scope.name)
    flows, newcomers = (_from_arrays if engine.arrays else _from_sql)(engine, scope, frozen.layout is not None)
    in_design: dict[str, Counter[tuple[str, str | None]]] = defaultdict(Counter)
    as_served: dict[str, Counter[tuple[str, str | None]]] = defaultdict(Counter)
    rows = []
    for day in days_between(scope.experiment.start, scope.day):
        for flow in flows[day]:
            design, receiver = flow["design"], flow["to_arm"]
            in_design[design][flow["arm"], receiver if flow["to_design"] == design else None] += flow["events"]
            as_served[design][flow["arm"], receiver] += flow["events"]
        if day not in scope.days:
            continue
        late_users = None if newcomers is None else sum(users for first, users in newcomers.items() if first <= day)
        rows += [
            {
                "experiment": scope.name,
                "day": day,
                "design": design,
                "arm": arm,
                "wgsr": exposure.wgsr,
                "exposure_contrast": exposure.exposure_contrast,
                "events": sum(events for (sender, _), events in in_design[design].items() if sender == arm),
                "late_users": late_users,
            }
            for design, shares in frozen.designs.items()
            for arm, exposure in observed_exposure(shares, in_design[design], as_served[design]).items()
        ]
    engine.write("containment", rows)


def _from_sql(engine: Engine, scope: Scope, is_drawn: bool) -> tuple[Flows, dict[date, int] | None]:
    return _flows(engine, scope), _newcomers(engine, scope) if is_drawn else None


def _from_arrays(engine: Engine, scope: Scope, is_drawn: bool) -> tuple[Flows, dict[date, int] | None]:
    from spillover_assets.store.counting.events import read_events
    from spillover_assets.store.counting.flows import events_between, first_seen

    assigned, events = members(engine, scope.name), read_events(engine, scope.experiment.start, scope.day)
    distinct = f"(SELECT DISTINCT design, arm, entry FROM {assigned})"
    kinds = engine.scratch(f"SELECT *, CAST(row_number() OVER () - 1 AS INTEGER) AS kind FROM {distinct}")
    users = engine.query(f"SELECT user_id, kind FROM {assigned} JOIN {kinds} USING (design, arm, entry)")
    kind_of, flows = engine.read(f"FROM {kinds} ORDER BY kind"), Flows(list)
    engine.drop(kinds)
    behaviors = scope.project.spillover_behaviors(scope.name)
    for day, source, target, count in events_between(events, users["user_id"], users["kind"].to_numpy(), behaviors):
        sender, receiver = (
            kind_of[end] if end >= 0 and day >= kind_of[end]["entry"] else {} for end in (source, target)
        )
        if sender:
            flows[day].append(
                sender | {"to_design": receiver.get("design"), "to_arm": receiver.get("arm"), "events": count}
            )
    if not is_drawn:
        return flows, None
    return flows, first_seen(events, engine.query(f"SELECT user_id FROM ({known_to(engine, scope.name)})")["user_id"])


def _flows(engine: Engine, scope: Scope) -> Flows:
    assigned = members(engine, scope.name)
    spillover = between_users(engine, scope.experiment.start, scope.day, scope.project.spillover_behaviors(scope.name))
    rows = engine.query(f"""
        SELECT day, sender.design, sender.arm,
            CASE WHEN day >= receiver.entry THEN receiver.design END AS to_design,
            CASE WHEN day >= receiver.entry THEN receiver.arm END AS to_arm,
            count(*) AS events
        FROM interactions JOIN {assigned} AS sender ON source = sender.user_id
            LEFT JOIN {assigned} AS receiver ON target = receiver.user_id
        WHERE {spillover} AND day >= sender.entry
        GROUP BY 1, 2, 3, 4, 5
    """)
    flows = defaultdict(list)
    for row in rows.to_pylist():
        flows[row["day"]].append(row)
    return flows


def _newcomers(engine: Engine, scope: Scope) -> dict[date, int]:
    """People whom the assignment did not know, by the first day of the experiment on which they were seen."""
    rows = engine.query(
        f"""
        SELECT day, count(*) AS users FROM (
            SELECT min(day) AS day FROM (
                SELECT source AS user_id, day FROM interactions WHERE day BETWEEN $first AND $last
                UNION ALL SELECT target, day FROM interactions WHERE day BETWEEN $first AND $last AND target IS NOT NULL
            ) AS seen ANTI JOIN ({known_to(engine, scope.name)}) AS known USING (user_id)
            GROUP BY user_id
        ) AS firsts GROUP BY day
        """,
        first=scope.experiment.start,
        last=scope.day,
    )
    return {row["day"]: row["users"] for row in rows.to_pylist()}


@containment.check(
    subject="Spillover contained",
    failure="Too much spillover crossed between the arms",
    risk=LEAKY,
    blocking=Blocking.UP_TO_THE_STAGE,
    needs_figures=True,
)
def observed_wgsr(engine: Engine, scope: Scope) -> Outcome:
    """In the design by cluster, enough of the spillover behavior stays inside each arm."""
    sql = "FROM containment WHERE experiment = $name AND day = $day ORDER BY arm"
    rows = engine.read(sql, name=scope.name, day=scope.day)
    has_enough = all(row["events"] >= _FEWEST_EVENTS for row in rows if row["design"] == "cluster")
    expected = mean_containment(engine, scope.name, expected_rows(engine, scope.name)) if has_enough else None
    return wgsr_outcome(f"The WGSR through {scope.day}", engine, scope, rows, expected)
