"""How good a snapshot's clusters are, and whether experiments may use them."""

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.stages.snapshots.clusters import size_finding, sizes
from spillover_assets.stages.snapshots.held_out import reach_of_previous
from spillover_assets.warehouse.engine import Engine, Row

TABLES = ("cluster_quality",)
CHECKS = {"stability": "Enough users stay with their cluster from one snapshot to the next."}


def write(engine: Engine, scope: Scope) -> None:
    project, snapshot = scope.project, scope.day
    [row] = engine.read("SELECT * FROM bookkeeping.cluster_measures WHERE snapshot = $snapshot", snapshot=snapshot)
    row |= sizes(engine, project, snapshot)
    row["unseen_containment"] = reach_of_previous(engine, project, snapshot, project.graph.behaviors).containment
    row["approved"] = not any(finding.blocks(project) for finding in findings(project, row))
    engine.write("cluster_quality", [row])


def findings(project: ProjectFile, quality: Row) -> list[Finding]:
    """Both checks of a snapshot, from its row."""
    snapshot, stability, least = quality["snapshot"], quality["stability"], project.checks.min_stability
    passed = stability is None or stability >= least
    description = (
        f"The snapshot of {snapshot} has no users in common with an earlier one to compare with."
        if stability is None
        else f"In the snapshot of {snapshot}, {stability:.1%} of users stayed with their cluster, "
        f"{'at or above' if passed else 'below'} the minimum stability of {least:.1%}."
    )
    figures = {"stability": stability, "min_stability": least}
    return [size_finding(snapshot, quality), Finding("stability", passed, description, figures)]


def check(engine: Engine, scope: Scope) -> list[Finding]:
    [row] = engine.read("SELECT * FROM cluster_quality WHERE snapshot = $snapshot", snapshot=scope.day)
    return [finding for finding in findings(scope.project, row) if finding.check in CHECKS]
