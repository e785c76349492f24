"""Each user's design, arm and bucket. Once written, an assignment only ever gains the users of a further ramp step."""

from dataclasses import replace
from datetime import date
from functools import partial

import pyarrow as pa

from spillover_assets.assignment.assign import PLACEMENT, assign
from spillover_assets.assignment.layout import LayerRange, Layout, lay_out
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.exposure import expected_exposure
from spillover_assets.pipeline.scope import Blocked, Finding, Scope
from spillover_assets.stages.assignments.frozen import (
    Frozen,
    frozen_error,
    members,
    read_all,
    read_frozen,
    settings_of,
    store,
    under_former_name,
)
from spillover_assets.stages.assignments.imported import OWN_CLUSTER, import_assignment
from spillover_assets.stages.assignments.layers import layer_mates, layer_range
from spillover_assets.stages.results import analysis_plan
from spillover_assets.stages.results.containment import wgsr_finding
from spillover_assets.stages.snapshots import cluster_quality
from spillover_assets.stages.snapshots.clusters import clusters_of
from spillover_assets.stages.snapshots.held_out import Reach, expected_reach
from spillover_assets.warehouse.engine import Engine

TABLES = (
    "assignments",
    "populations",
    "experiments",
    "unit_sizes",
    "expected_containment",
    "bookkeeping.reach",
    analysis_plan.TABLE,
)
CHECKS = {
    "expected_wgsr": "On events that the clustering did not see, enough spillover stays inside each arm.",
    "sample_ratio": "The arms are as large as planned, counting clusters and users.",
}

_PLACED = pa.schema([("user_id", pa.string()), ("cluster_id", pa.string()), *PLACEMENT])


def write(engine: Engine, scope: Scope) -> None:
    engine.progress(f"Assignment of {scope.name}")
    stored = read_all(engine)
    if scope.name in stored:
        frozen = _add_ramp_steps(engine, scope, stored[scope.name])
        if frozen.layout:
            _expect_containment(engine, scope, frozen)
        return
    frozen = import_assignment(engine, scope) if scope.experiment.assignments else _draw(engine, scope, stored)
    store(engine, frozen)
    _count_units(engine, scope.name)
    findings = check(engine, scope)
    if blocking := [finding.description for finding in findings if finding.blocks(scope.project)]:
        raise Blocked(f'"{scope.name}" was not assigned, since a blocking check failed. {" ".join(blocking)}', findings)


def _draw(engine: Engine, scope: Scope, stored: dict[str, Frozen]) -> Frozen:
    project, name = scope.project, scope.name
    snapshot = project.snapshot_for(name)
    assert snapshot is not None
    _require_approved(engine, scope, snapshot)
    former = under_former_name(project, name, stored)
    mates = [former] if former else layer_mates(scope, stored)
    if mates:  # late data may have changed the snapshot since
        population = f"SELECT user_id, cluster_id FROM populations WHERE experiment = {engine.bind(mates[0].name)}"
    else:
        clustered = clusters_of(engine, snapshot)
        population = f"""
            {clustered} UNION ALL
            SELECT user_id, {OWN_CLUSTER} AS cluster_id FROM users ANTI JOIN ({clustered}) AS seen USING (user_id)
        """
    if not engine.insert("populations", f"SELECT $name AS experiment, * FROM ({population}) AS p", name=name):
        first, last = project.window(snapshot)
        raise SpilloverError(f'"{name}" has nobody to assign: there are no events from {first} to {last}.')
    layout = _layout(scope, former.layout.layer if former and former.layout else layer_range(scope, mates))
    _place(engine, scope, layout, from_wave=0)
    frozen = Frozen(name, snapshot, settings_of(project, name), layout, _designs(scope))
    reached = expected_reach(engine, project, snapshot)
    engine.write("bookkeeping.reach", reached, experiment=name)
    _expect_containment(engine, scope, frozen)
    return frozen


def _expect_containment(engine: Engine, scope: Scope, frozen: Frozen) -> None:
    """At the final traffic."""
    spillover = engine.among("behavior", scope.project.spillover_behaviors(frozen.name))
    reached = engine.read(f"FROM bookkeeping.reach WHERE experiment = $name AND {spillover}", name=frozen.name)
    found, rows = Reach.total(reached), []
    for design, shares in frozen.designs.items():
        inside = found.inside if design == "cluster" else 0
        expected = expected_exposure(shares, inside, found.inside + found.across - inside, found.to_strangers)
        rows += [{"design": design, "arm": arm, **vars(exposure)} for arm, exposure in expected.items()]
    engine.delete("expected_containment", experiment=[frozen.name])
    engine.write("expected_containment", rows, experiment=frozen.name)


def _require_approved(engine: Engine, scope: Scope, snapshot: date) -> None:
    [quality] = engine.read("SELECT * FROM cluster_quality WHERE snapshot = $snapshot", snapshot=snapshot)
    if not quality["approved"]:
        failed = [found for found in cluster_quality.findings(scope.project, quality) if found.blocks(scope.project)]
        reasons = " ".join(f"Check {finding.check}: {finding.description}" for finding in failed)
        raise SpilloverError(
            f'"{scope.name}" was not assigned, since the snapshot of {snapshot} is not approved. {reasons} '
            "Change the clustering or the checks in spillover.yaml."
        )


def _designs(scope: Scope) -> dict[str, dict[str, float]]:
    final = scope.experiment.waves[-1]
    return {"cluster": final.arms} | ({"user": final.user_arms} if final.user_arms else {})


def _layout(scope: Scope, layer: LayerRange | None) -> Layout:
    waves = scope.experiment.waves
    by_user = [wave.user_arms for wave in waves if wave.user_arms]
    seed = scope.project.seed(scope.name)
    return lay_out(seed, [wave.arms for wave in waves], scope.experiment.buckets, by_user, layer)


def _placed(layout: Layout, users: pa.Table) -> pa.Table:
    placement = assign(layout, users["user_id"], users["cluster_id"])
    return pa.table([*users.columns, *placement.columns], names=_PLACED.names)


def _place(engine: Engine, scope: Scope, layout: Layout, from_wave: int) -> None:
    population = f"SELECT user_id, cluster_id FROM populations WHERE experiment = {engine.bind(scope.name)}"
    placed = engine.map_batches(population, partial(_placed, layout), _PLACED)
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


def _add_ramp_steps(engine: Engine, scope: Scope, frozen: Frozen) -> Frozen:
    waves, known = scope.experiment.waves, len(frozen.settings["ramp"]) + 1
    if len(waves) == known:
        return frozen
    step = f"the ramp's new step on {waves[known].date}"
    if frozen.layout is None:
        raise frozen_error(scope.name, f"{step} cannot add users to an imported file")
    layer = frozen.layout.layer
    if layer and waves[-1].traffic > layer.share + 1e-9:
        raise frozen_error(scope.name, f"{step} needs more than the {layer.share:g} of its layer that it holds")
    layout = _layout(scope, layer)
    if not layout.extends(frozen.layout):
        raise frozen_error(scope.name, f"{step} would take clusters whose users are in the design by user")
    _place(engine, scope, layout, from_wave=known)
    frozen = replace(frozen, settings=settings_of(scope.project, scope.name), layout=layout, designs=_designs(scope))
    store(engine, frozen)
    _count_units(engine, scope.name)
    return frozen


def _count_units(engine: Engine, name: str) -> None:
    rows = engine.query(
        f"""
        SELECT design, arm, size, count(*) AS units FROM (
            SELECT design, arm, count(*) AS size FROM {members(engine, name)} AS m GROUP BY design, arm, unit
            UNION ALL SELECT NULL, NULL, count(*) FROM populations
            WHERE experiment = $name AND cluster_id IS NOT NULL GROUP BY cluster_id
        ) AS sizes GROUP BY design, arm, size
        """,
        name=name,
    )
    engine.delete("unit_sizes", experiment=[name])
    engine.write("unit_sizes", rows, experiment=name)


def check(engine: Engine, scope: Scope) -> list[Finding]:
    rows = engine.read("SELECT * FROM expected_containment WHERE experiment = $name", name=scope.name)
    expected = wgsr_finding("expected_wgsr", f"The expected WGSR of {scope.name}", scope.project, rows)
    return [expected, _sample_ratio(engine, scope)]


def _sample_ratio(engine: Engine, scope: Scope) -> Finding:
    from spillover_assets.inference.sample_ratio import check_sample_ratio

    frozen = read_frozen(engine, scope.name)
    sizes: dict[tuple[str | None, str | None], dict[int, int]] = {}
    for row in engine.read("SELECT * FROM unit_sizes WHERE experiment = $name", name=scope.name):
        sizes.setdefault((row["design"], row["arm"]), {})[row["size"]] = row["units"]
    results = {
        design: check_sample_ratio(
            shares,
            {arm: sizes.get((design, arm), {}) for arm in shares},
            sizes[None, None] if design == "cluster" and frozen.layout else None,
        )
        for design, shares in frozen.designs.items()
    }
    description = " ".join(f"{scope.name}, by {design}: {result.description}" for design, result in results.items())
    p_values = {
        f"p_value_by_{design}": min(found.p_value_units, found.p_value_users) for design, found in results.items()
    }
    return Finding("sample_ratio", all(result.passed for result in results.values()), description, p_values)
