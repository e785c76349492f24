"""How good a snapshot's clusters are, and whether experiments may use them."""

from spillover_assets.config.project import DAY, WEEK, days_between
from spillover_assets.pipeline.checks import Blocking, Consequence, Finding, Outcome
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.snapshots.clusters import clusters, measures, sizes, week_before
from spillover_assets.stages.snapshots.held_out import reach_of_previous
from spillover_assets.warehouse.engine import Engine


@stage(
    per=Per.SNAPSHOT,
    version=1,
    inputs=[
        clusters,
        clusters.on(week_before),
        interactions.on(lambda scope: days_between(scope.day - WEEK, scope.day - DAY), gaps_allowed=True),
    ],
    settings=lambda scope: scope.project.checks.model_dump(include={"min_stability", "block_on"}),
)
def cluster_quality(engine: Engine, scope: Scope) -> None:
    """Modularity, containment, sizes and stability of a snapshot, and whether experiments may use it."""
    project, snapshot = scope.project, scope.day
    row = measures(engine, snapshot) | sizes(engine, project, snapshot)
    row["unseen_containment"] = reach_of_previous(engine, project, snapshot, project.graph.behaviors).containment
    engine.write("cluster_quality", [row | {"approved": not objections(engine, scope)}])


def objections(engine: Engine, scope: Scope) -> list[Finding]:
    """The failed checks that keep a snapshot from being approved."""
    return clusters.blockers(engine, scope) + cluster_quality.blockers(engine, scope)


@cluster_quality.check(
    subject="Stable clusters",
    failure="The clusters change much from week to week",
    risk="The comparison stays fair, but more spillover may cross between the arms as the weeks pass.",
    consequence=Consequence.UNCHANGED,
    blocking=Blocking.UP_TO_THE_STAGE,
    needs_figures=True,
)
def stability(engine: Engine, scope: Scope) -> Outcome:
    """Enough users stay with their cluster from one snapshot to the next."""
    stayed, least = measures(engine, scope.day)["stability"], scope.project.checks.min_stability
    passed = stayed is None or stayed >= least
    description = (
        f"The snapshot of {scope.day} has no users in common with an earlier one to compare with."
        if stayed is None
        else f"In the snapshot of {scope.day}, {stayed:.1%} of users stayed with their cluster, "
        f"{'at or above' if passed else 'below'} the minimum stability of {least:.1%}."
    )
    return Outcome(passed, description, {"stability": stayed, "min_stability": least})
