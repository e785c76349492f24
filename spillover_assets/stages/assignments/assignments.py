"""Each user's design, arm and bucket. Once written, an assignment only ever gains later entrants."""

from contextlib import closing
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import pyarrow as pa

from spillover_assets.assignment.assign import PLACEMENT, assign
from spillover_assets.assignment.layout import LayerRange, Layout, lay_out
from spillover_assets.config.project import DAY, WEEK, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.files import file_digest
from spillover_assets.inference.exposure import expected_exposure
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.freshness import FROZEN_INPUTS
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.stages.assignments.analysis_plan import read_plan, store_plan
from spillover_assets.stages.assignments.eligibility import Eligible, eligible_ids
from spillover_assets.stages.assignments.frozen import (
    ENROLMENTS,
    OUTSIDE,
    Frozen,
    changed_file,
    former_names,
    frozen_error,
    hash_seed,
    members,
    read_all,
    read_frozen,
    refuse_edits,
    settings_of,
    store,
    under_former_name,
)
from spillover_assets.stages.assignments.imported import add_entrants, import_assignment, refuse_other_rows
from spillover_assets.stages.assignments.layers import layer_mates, layer_range, within
from spillover_assets.stages.assignments.population import draw_population, population_of, take_over_population
from spillover_assets.stages.assignments.things import THING_TARGETS, refuse_things
from spillover_assets.stages.events.frozen_users import FROZEN_USERS, freeze_users
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.events.users import users
from spillover_assets.stages.snapshots.cluster_quality import cluster_quality, objections
from spillover_assets.stages.snapshots.clusters import clusters
from spillover_assets.stages.snapshots.graph_edges import graph_edges
from spillover_assets.stages.snapshots.held_out import Reach, days_for_expected_reach
from spillover_assets.store.source_files import table_path
from spillover_assets.warehouse.engine import Engine

_PLACED = pa.schema([("user_id", pa.string()), ("cluster_id", pa.string()), *PLACEMENT])


def _snapshot(scope: Scope) -> list[date]:
    """The snapshot to draw from. An imported assignment has none."""
    return list(filter(None, [scope.project.snapshot_for(scope.name)]))


def _snapshot_to_cut(scope: Scope) -> list[date]:
    """The snapshot, if the experiment may need clusters of its own, which are cut from that snapshot's graph."""
    project, layer = scope.project, scope.experiment.layer
    alike = [each for each in project.experiments.values() if layer and each.layer == layer] or [scope.experiment]
    return _snapshot(scope) if project.clustering.is_auto or any(each.max_cluster_size for each in alike) else []


def _days_read(scope: Scope) -> list[date]:
    project = scope.project
    spans = ((days_between(*project.window(last)), days_for_expected_reach(project, last)) for last in _snapshot(scope))
    return sorted({day for window, held_out in spans for day in (*window, *held_out)})


def _design_chosen(engine: Engine, scope: Scope) -> dict[date, dict[str, Any]]:
    chosen = engine.read("FROM design_choices WHERE experiment = $name AND chosen", name=scope.name)
    figures = {"max_cluster_size": read_frozen(engine, scope.name).max_cluster_size}
    for row in chosen:
        figures |= {key: row[key] for key in ("balance", "effective_clusters_per_arm", "expected_error")}
        figures["design_reason"] = row["reason"]
    return {date.min: {key: value for key, value in figures.items() if value is not None}}


def _settings(scope: Scope) -> Any:
    project, name = scope.project, scope.name
    if file := scope.experiment.assignments:
        return [settings_of(project, name), file_stamp(table_path(project, file, f"experiments.{name}.assignments"))]
    return [settings_of(project, name), project.spillover_behaviors(name)]


def _amendable(engine: Engine, scope: Scope) -> Any:
    """Returns what a stored assignment may gain users from: its ramp, or its imported file if that has changed."""
    if not scope.experiment.assignments:
        return _settings(scope)
    path = changed_file(scope.project, read_frozen(engine, scope.name))
    return path and file_digest(path)


def _why_wait(scope: Scope, arrival: Arrival) -> str | None:
    """Holds the assignment back until its snapshot's last day has arrived, since it could not be redone then."""
    for snapshot in _snapshot(scope):
        if missing := arrival.why_missing(snapshot - DAY):
            return f"it needs the snapshot of {snapshot}, and {missing}"
    return None


def _guard(engine: Engine, scope: Scope) -> None:
    refuse_edits(engine, scope)
    refuse_other_rows(engine, scope)
    if scope.experiment.population and not read_all(engine, [scope.name]):
        removed = (each.settings for name, each in read_all(engine).items() if name not in scope.project.experiments)
        # A renamed experiment keeps its users, so today's file need not meet its condition.
        if all(settings.get("population") != scope.experiment.population for settings in removed):
            eligible_ids(scope.project, scope.name)


@stage(
    per=Per.EXPERIMENT,
    version=1,
    inputs=[
        cluster_quality.on(_snapshot),
        clusters.on(lambda scope: [day for last in _snapshot(scope) for day in (last - WEEK, last)]),
        graph_edges.on(_snapshot_to_cut),
        interactions.on(_days_read, gaps_allowed=True),
        users,
    ],
    tables=[
        "assignments",
        "populations",
        "experiments",
        "unit_sizes",
        "expected_containment",
        "design_choices",
        "bookkeeping.reach",
        THING_TARGETS,
        OUTSIDE,
        ENROLMENTS,
        FROZEN_INPUTS,
        FROZEN_USERS,
    ],
    settings=_settings,
    waits=_why_wait,
    frozen=_amendable,
    guard=_guard,
    figures=_design_chosen,
)
def assignments(engine: Engine, scope: Scope) -> None:
    """Each user's design, arm and bucket, drawn from a snapshot or imported from a file. It is frozen once written."""
    engine.progress(f"Assignment of {scope.name}")
    stored = read_all(engine)
    if scope.name in stored:
        if stored[scope.name].layout:
            _expect_containment(engine, scope, _amend(engine, scope, stored[scope.name]))
        elif changed_file(scope.project, stored[scope.name]):
            store(engine, frozen := add_entrants(engine, scope, stored[scope.name]))
            _count_units(engine, frozen)
        return
    frozen = import_assignment(engine, scope) if scope.experiment.assignments else _draw(engine, scope, stored)
    store(engine, frozen)
    freeze_users(engine, scope.name, former_names(scope.project, scope.name, frozen.file_digest, stored))
    _count_units(engine, frozen)


def _draw(engine: Engine, scope: Scope, stored: dict[str, Frozen]) -> Frozen:
    project, name = scope.project, scope.name
    snapshot = project.snapshot_for(name)
    assert snapshot is not None
    refuse_things(engine, project, name, snapshot, is_first=not stored)
    if failed := objections(engine, Scope(project, days=(snapshot,))):
        reasons = " ".join(f"Check {finding.check}: {finding.description}" for finding in failed)
        raise SpilloverError(
            f'"{name}" was not assigned, since the snapshot of {snapshot} is not approved. {reasons} '
            "Change the clustering or the checks in spillover.yaml."
        )
    former = under_former_name(project, name, stored)
    if former and not read_plan(engine, name) and (plan := read_plan(engine, former.name)):
        store_plan(engine, name, plan)
    mates = [former] if former else layer_mates(scope, stored)
    layer = former.layout.layer if former and former.layout else layer_range(scope, mates)
    with closing(Eligible.of(engine, project, name, former.name if former else None)) as eligible:
        if former:
            drawn = take_over_population(engine, scope, snapshot, eligible, former)
        else:
            drawn = draw_population(engine, scope, snapshot, eligible, mates, layer)
    layout = _layout(scope, hash_seed(project, name, stored), layer)
    _place(engine, scope, layout, from_wave=0)
    frozen = Frozen(name, snapshot, settings_of(project, name), layout, _designs(scope), **vars(drawn))
    _expect_containment(engine, scope, frozen)
    return replace(frozen, hashes_only_ascii=former.hashes_only_ascii) if former else frozen


def _expect_containment(engine: Engine, scope: Scope, frozen: Frozen) -> None:
    """Stores the WGSR and exposure contrast to expect once the ramp is complete."""
    spillover = engine.among("behavior", scope.project.spillover_behaviors(frozen.name))
    reached = engine.read(f"FROM bookkeeping.reach WHERE experiment = $name AND {spillover}", name=frozen.name)
    found, rows = Reach.total(reached), []
    for design, shares in frozen.shares_of_clusters.items():
        inside = found.inside if design == "cluster" else 0
        expected = expected_exposure(shares, inside, found.inside + found.across - inside, found.to_strangers)
        rows += [{"design": design, "arm": arm, **vars(exposure)} for arm, exposure in expected.items()]
    engine.delete("expected_containment", experiment=[frozen.name])
    engine.write("expected_containment", rows, experiment=frozen.name)


def _designs(scope: Scope) -> dict[str, dict[str, float]]:
    final = scope.experiment.waves[-1]
    return {"cluster": final.arms} | ({"user": final.user_arms} if final.user_arms else {})


def _layout(scope: Scope, seed: str, layer: LayerRange | None) -> Layout:
    waves = scope.experiment.waves
    by_user = [wave.user_arms for wave in waves if wave.user_arms]
    return lay_out(seed, [wave.arms for wave in waves], scope.experiment.buckets, by_user, layer)


def _placed(layout: Layout, rows: pa.Table) -> pa.Table:
    placement = assign(layout, rows["user_id"], rows["cluster_id"])
    return pa.table([*rows.columns, *placement.columns], names=_PLACED.names)


def _place(engine: Engine, scope: Scope, layout: Layout, from_wave: int) -> None:
    placed = engine.map_batches(population_of(engine, scope.name), partial(_placed, layout), _PLACED)
    entries = " ".join(f"WHEN {n} THEN {engine.bind(wave.date)}" for n, wave in enumerate(scope.experiment.waves))
    engine.insert(
        "assignments",
        f"""
        SELECT $name AS experiment, user_id, cluster_id, design, arm, bucket, CASE wave {entries} END AS entry
        FROM {placed} WHERE wave >= $from_wave
        """,
        name=scope.name,
        from_wave=from_wave,
    )
    engine.drop(placed)


def _amend(engine: Engine, scope: Scope, frozen: Frozen) -> Frozen:
    """Stores the edits that `refuse_edits` allows, and adds the users of any further step of the ramp."""
    waves, known = scope.experiment.waves, len(frozen.settings["ramp"]) + 1
    if len(waves) == known:
        kept = {key: value for key, value in frozen.settings.items() if key != "newcomers"}
        store(engine, frozen := replace(frozen, settings=settings_of(scope.project, scope.name) | kept))
        return frozen
    step = f"the ramp's new step on {waves[known].date}"
    assert frozen.layout is not None
    layer = frozen.layout.layer
    if layer and waves[-1].traffic > layer.share + 1e-9:
        raise frozen_error(scope.name, f"{step} needs more than the {layer.share:g} of its layer that it holds")
    layout = _layout(scope, frozen.layout.by_cluster.seed, layer)
    if not layout.extends(frozen.layout):
        raise frozen_error(scope.name, f"{step} would take clusters whose users are in the design by user")
    _place(engine, scope, layout, from_wave=known)
    frozen = replace(frozen, settings=settings_of(scope.project, scope.name), layout=layout, designs=_designs(scope))
    store(engine, frozen)
    _count_units(engine, frozen)
    return frozen


def _count_units(engine: Engine, frozen: Frozen) -> None:
    name, population = frozen.name, population_of(engine, frozen.name)
    held = [within(engine, population, frozen.regrouped_slots)] if frozen.regrouped_slots else []
    rows = engine.query(f"""
        SELECT design, arm, size, count(*) AS units FROM (
            SELECT design, arm, count(*) AS size FROM {members(engine, name)} AS m GROUP BY design, arm, unit
            UNION ALL SELECT NULL, NULL, count(*) FROM {held[0] if held else f"({population})"} AS p
            WHERE cluster_id IS NOT NULL GROUP BY cluster_id
        ) AS sizes GROUP BY design, arm, size
    """)
    engine.drop(*held)
    engine.delete("unit_sizes", experiment=[name])
    engine.write("unit_sizes", rows, experiment=name)
