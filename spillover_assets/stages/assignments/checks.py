"""Checks on an assignment. One that blocks leaves nobody assigned."""

from statistics import fmean

from spillover_assets.inference.exposure import containment_from
from spillover_assets.pipeline.checks import Blocking, Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.assignments.imported import uneven_entry
from spillover_assets.stages.assignments.things import CURE, THING_TARGETS
from spillover_assets.stages.snapshots.clusters import SWAYED
from spillover_assets.warehouse.engine import Engine, Row

UNFAIR = "The arms may not be comparable, so a difference between them need not come from the feature."
LEAKY = "What the feature sets off reaches control too, so its effect at full rollout may differ from this one."

_LEAST_KEPT, _LEAST_FALL = 2 / 3, 0.15
"""Containment is clearly too low if it is under two thirds of what was expected, and over 15 points below it."""


def mean_containment(engine: Engine, name: str, rows: list[Row]) -> float | None:
    """Returns the containment that the `wgsr` of these rows implies, as a mean over the arms by cluster."""
    shares = read_frozen(engine, name).shares_of_clusters.get("cluster", {})
    found = [containment_from(row["wgsr"], shares[row["arm"]]) for row in _by_cluster(rows)]
    return fmean(found) if found else None


def _by_cluster(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["design"] == "cluster" and row["wgsr"] is not None]


def wgsr_outcome(subject: str, engine: Engine, scope: Scope, rows: list[Row], expected: float | None) -> Outcome:
    """Judges the WGSR of the design by cluster.

    If `min_wgsr` is set, every arm must reach it. Otherwise the containment that the WGSR implies must not be clearly
    below the `expected` one.
    """
    found, least = mean_containment(engine, scope.name, rows), scope.project.checks.min_wgsr
    if found is None:
        return Outcome(True, f"{subject} cannot be measured: it needs clusters, and events between their users.")
    wgsr, arm = min((row["wgsr"], row["arm"]) for row in _by_cluster(rows))
    figures = {"wgsr": wgsr, "containment": found}
    if least is not None:
        passed, figures["min_wgsr"] = wgsr >= least, least
        verdict = f", {'at or above' if passed else 'below'} the minimum of {least:g}"
    else:
        passed = expected is None or found >= min(_LEAST_KEPT * expected, expected - _LEAST_FALL)
        verdict = f". That is {found:.0%} of contact inside clusters"
        verdict += "" if expected is None else f", where the design expected {expected:.0%}"
    leak = "" if passed else " Spillover crosses arms, so the readout hides part of its effect."
    return Outcome(passed, f"{subject} is {wgsr:.3f} in {arm}{verdict}.{leak}", figures)


def expected_rows(engine: Engine, name: str) -> list[Row]:
    return engine.read("FROM expected_containment WHERE experiment = $name ORDER BY arm", name=name)


@assignments.check(
    subject="Spillover expected to be contained",
    failure="The clusters were expected to leak",
    risk=LEAKY,
    blocking=Blocking.STORES_NOTHING,
    needs_figures=True,
)
def expected_wgsr(engine: Engine, scope: Scope) -> Outcome:
    """On events that the clustering did not see, enough spillover stays inside each arm."""
    chosen = engine.read("FROM design_choices WHERE experiment = $name AND chosen", name=scope.name)
    rehearsed = chosen[0]["containment"] if chosen else None
    return wgsr_outcome("The expected WGSR", engine, scope, expected_rows(engine, scope.name), rehearsed)


@assignments.check(
    subject="Size of the clusters",
    failure="A cluster is larger than the cap",
    risk=SWAYED,
    applies=lambda scope: not scope.experiment.assignments,
)
def max_cluster_size(engine: Engine, scope: Scope) -> Outcome:
    """None of the clusters that the experiment was drawn from has more users than its cap."""
    sql = "SELECT max(size) AS size FROM unit_sizes WHERE experiment = $name AND design IS NULL"
    largest, cap = engine.read(sql, name=scope.name)[0]["size"], read_frozen(engine, scope.name).max_cluster_size
    if largest is None:
        return Outcome(True, "Its assignment was imported, so its clusters have no cap.")
    passed = cap is None or largest <= cap
    verdict = f"That is {'within' if passed else 'above'} the cap of {cap:,}" if cap else "No cap is on record"
    description = f"When users were assigned, the largest cluster had {largest:,} users. {verdict}."
    return Outcome(passed, description, {"largest": largest, "cap": cap})


@assignments.check(
    subject="Size of the arms",
    failure="The arms are not as large as planned",
    risk=UNFAIR,
    consequence=Consequence.INVALID,
    blocking=Blocking.STORES_NOTHING,
)
def sample_ratio(engine: Engine, scope: Scope) -> Outcome:
    """The arms are as large as planned, counting clusters and users."""
    from spillover_assets.inference.sample_ratio import ALARM_LEVEL, check_sample_ratio

    frozen = read_frozen(engine, scope.name)
    sizes: dict[tuple[str | None, str | None], dict[int, int]] = {}
    for row in engine.read("SELECT * FROM unit_sizes WHERE experiment = $name", name=scope.name):
        sizes.setdefault((row["design"], row["arm"]), {})[row["size"]] = row["units"]
    results = {
        design: check_sample_ratio(
            shares,
            {arm: sizes.get((design, arm), {}) for arm in shares},
            sizes.get((None, None), {}) if design == "cluster" and frozen.layout else None,
        )
        for design, shares in frozen.shares_of_clusters.items()
    }
    description = " ".join(f"By {design}: {result.description}" for design, result in results.items())
    p_values = {
        f"p_value_by_{design}": min(found.p_value_units, found.p_value_users) for design, found in results.items()
    }
    passed = all(result.passed for result in results.values())
    if passed and frozen.layout is None and (uneven := uneven_entry(engine, members(engine, scope.name))):
        return Outcome(False, f"With the rows that the imported file has gained, {uneven}", p_values)
    if (
        not passed
        and scope.experiment.population
        and scope.experiment.enrols_newcomers
        and min(p_values.values()) >= ALARM_LEVEL
    ):
        return Outcome(True, "An arm has no members, so the comparison rests on the newcomers.", p_values)
    return Outcome(passed, description, p_values)


@assignments.check(
    subject="Targets are users",
    failure="Things, such as threads, were assigned as users",
    risk="They never act, so they dilute every figure per user, and the clusters follow them and not the people.",
    applies=lambda scope: not scope.experiment.assignments,
)
def targets_are_users(engine: Engine, scope: Scope) -> Outcome:
    """The targets in the days that the experiment was drawn from are users, and not threads, rooms or posts."""
    vouched = {source.name for source in scope.project.sources if source.targets_are_users}
    rows = engine.read(f"FROM {THING_TARGETS} WHERE experiment = $name ORDER BY source", name=scope.name)
    evidence = [row["evidence"] for row in rows if row["source"] and row["source"] not in vouched]
    return Outcome(not evidence, " ".join([*evidence, CURE]) if evidence else "")
