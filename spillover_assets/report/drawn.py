"""The check on the cap, for the clusters that an experiment was drawn from. Its snapshot may have been redone since."""

from spillover_assets.pipeline.checks import Finding
from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.stages.snapshots.clusters import max_cluster_size
from spillover_assets.warehouse.engine import Engine


def as_drawn(engine: Engine, frozen: Frozen | None, finding: Finding) -> Finding:
    """The finding on the cap as it was at the assignment. Any other finding is returned as it is."""
    if frozen is None or finding.check != max_cluster_size.name:
        return finding
    sql = "SELECT max(size) AS size FROM unit_sizes WHERE experiment = $name AND design IS NULL"
    largest, cap = engine.read(sql, name=frozen.name)[0]["size"], frozen.max_cluster_size
    passed = cap is None or largest <= cap
    verdict = "No cap is on record" if cap is None else f"That is {'within' if passed else 'above'} the cap of {cap:,}"
    description = (
        f"When users were assigned, the largest cluster of {frozen.snapshot} had {largest:,} users. {verdict}."
    )
    return Finding(passed, description, {"largest": largest, "cap": cap}, check=finding.check)
