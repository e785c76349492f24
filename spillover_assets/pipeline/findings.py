"""What the checks say of all that is stored, without running a stage."""

from collections.abc import Sequence
from datetime import date

from spillover_assets.pipeline.checks import Finding
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import batches, scope_of
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.stage import Stage


def findings_of(freshness: Freshness, stage: Stage, partitions: Sequence[Partition]) -> list[Finding]:
    scopes = (scope_of(freshness, batch) for batch in batches(stage, partitions))
    return [check(freshness.engine, scope) for scope in scopes for check in stage.checks]


def standing_findings(
    freshness: Freshness, stage: Stage, name: str, first: date = date.min, last: date = date.max
) -> list[Finding]:
    """The findings on a stage's stored partitions between two dates. Logs are checked even if not yet loaded."""
    if stage.reads_logs:
        partitions = [Partition(stage.name, "", day) for day in freshness.arrival.days]
    else:
        owner = name if stage.per.of_experiment else ""
        partitions = [each for each in freshness.partitions(stage.name, owner) if each in freshness.stored]
    partitions = [each for each in partitions if each.day is None or first <= each.day <= last]
    return findings_of(freshness, stage, partitions[-1:] if stage.per is Per.EXPERIMENT_DAY else partitions)
