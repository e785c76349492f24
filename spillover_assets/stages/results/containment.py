"""How much of the spillover behavior stays inside each arm, cumulative from the experiment's start."""

from collections import Counter, defaultdict
from dataclasses import replace

from spillover_assets.config.project import days_between
from spillover_assets.inference.exposure import observed_exposure
from spillover_assets.pipeline.checks import Blocking, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.checks import LEAKY, expected_rows, mean_containment, wgsr_outcome
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED, count_of, in_arms
from spillover_assets.store.counting import counts_of
from spillover_assets.warehouse.engine import Engine

_FEWEST_EVENTS = 100
"""With fewer events in an arm, chance alone can halve its containment."""


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[assignments, interactions.since_start(), ARRIVED],
    settings=lambda scope: scope.project.spillover_behaviors(scope.name),
)
def containment(engine: Engine, scope: Scope) -> None:
    """How much of the spillover behavior stays inside each arm (WGSR), and the exposure contrast."""
    engine.progress(f"Containment of {scope.name}")
    frozen = read_frozen(engine, scope.name)
    counts, flows = counts_of(engine, scope.experiment.start, scope.day), defaultdict(list)
    users = members(engine, scope.name)
    if scope.experiment.newcomers == "inherit":  # they are part of their cluster, and keep contact inside it
        each = (f"SELECT user_id, design, arm, entry FROM {rows} AS u" for rows in (users, in_arms(engine, scope)))
        users = f"({' UNION ALL '.join(each)})"
    for flow in counts.flows(users, scope.project.spillover_behaviors(scope.name)):
        flows[flow["day"]].append(flow)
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
        late_users = frozen.layout and count_of(engine, replace(scope, days=(day,)), "arrived")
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
