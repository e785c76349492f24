"""What Dagster is told of stored partitions: their metadata, and the results of their checks."""

import textwrap
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

import dagster as dg

from spillover_assets.assets.history import partition_key
from spillover_assets.assets.site import Site
from spillover_assets.pipeline.checks import Finding
from spillover_assets.pipeline.findings import findings_of
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import batches, row_counts, scope_of
from spillover_assets.pipeline.scope import Partition, Per
from spillover_assets.pipeline.stage import Stage, stages_of
from spillover_assets.pipeline.status import refusals, states
from spillover_assets.report.facts import Facts
from spillover_assets.report.stage import report
from spillover_assets.report.standing import shown_facts
from spillover_assets.report.verdict import as_text

UP_TO_DATE = "up_to_date"
"""The check on every asset that fails while it has work to do. Dagster alone cannot see that a file has changed."""
NOTHING_TO_DO = "All that the data allows has been made from the current files and settings."

_PLOTTED_STAGES = ("assignments", "containment", "readouts", "full_rollout")

Metadata = dict[str, Any]


def metadata_of(freshness: Freshness, stage: Stage, partitions: Sequence[Partition]) -> dict[Partition, Metadata]:
    stored = [each for each in partitions if each in freshness.stored]
    found: dict[Partition, Metadata] = {
        each: {"left_empty_because": freshness.why_waiting(each)} for each in partitions if each not in stored
    }
    if not stored or (stored[0].experiment in freshness.retention.final and stage is not report):
        return found | {each: {"final_because": freshness.final[each]} for each in stored}
    engine, scope = freshness.engine, scope_of(freshness, stored)
    rows, figures = row_counts(engine, stage, scope) if stage.all_tables else {}, stage.figures(engine, scope)
    shared: Metadata = {"path": dg.MetadataValue.path(stage.file(scope))} if stage.file else {}
    if stage is report:
        verdict = textwrap.indent(as_text(shown_facts(engine, scope.project, scope.name)), "    ")
        shared |= {"verdict": dg.MetadataValue.md(verdict)}  # as code, so that users' names stay text
    for each in stored:
        counted = {"dagster/row_count": rows.get(each.day, 0)} if stage.all_tables else {}
        found[each] = counted | shared | dict(figures.get(each.day or date.min, {}))
    # Daily tables are cumulative, so the plots of the last day show the others too.
    if stage.name in _PLOTTED_STAGES and rows.get(stored[-1].day):
        from spillover_assets.report.previews import previews

        pictures = previews(Facts(freshness, scope.name, stored[-1].day), stage.name)
        found[stored[-1]] |= {title: dg.MetadataValue.md(f"![{title}]({uri})") for title, uri in pictures.items()}
    return found


def log_all(context: Any, found: Iterable[dg.AssetCheckEvaluation]) -> None:
    for evaluation in found:
        context.log_event(evaluation)


def _evaluation(
    key: dg.AssetKey, finding: Finding, blocks: bool = False, partition: str | None = None
) -> dg.AssetCheckEvaluation:
    return dg.AssetCheckEvaluation(
        key,
        finding.check,
        finding.passed,
        {name: value for name, value in finding.figures.items() if value is not None},
        severity=dg.AssetCheckSeverity.ERROR if blocks else dg.AssetCheckSeverity.WARN,
        description=finding.description,
        partition=partition,
    )


def evaluations(
    site: Site, freshness: Freshness, stage: Stage, partitions: Sequence[Partition]
) -> list[dg.AssetCheckEvaluation]:
    """The stage's own checks: once for each snapshot, or once for all the days together."""
    project, final = freshness.project, freshness.retention.final
    stored = [each for each in partitions if each in freshness.stored and each.experiment not in final]
    return [
        _evaluation(
            site.key(project, stage.name, batch[0].experiment),
            finding,
            finding.check in project.checks.block_on,
            partition_key(batch[0]) if stage.per is Per.SNAPSHOT else None,
        )
        for batch in batches(stage, stored)
        for finding in findings_of(freshness, stage, batch)
    ]


def up_to_date(
    site: Site, freshness: Freshness, assets: Iterable[tuple[Stage, str]] = (), problems: Sequence[str] = ()
) -> list[dg.AssetCheckEvaluation]:
    """That check, for some assets or else for all. `problems` would stop a run, and are shown on the logs' asset."""
    due, found = set(freshness.due()), []
    for stage, name in assets or stages_of(freshness.stages.values(), freshness.project):
        known = list(states(freshness, due, stage, name))
        to_do = [str(state) for state in known if state.state not in ("done", "final", "gone", "waiting")]
        if to_do:
            to_do.append(f"Launch the job {site.name('catch_up')}.")
        to_do += [*problems, *refusals(freshness)] if stage.reads_logs else []
        waiting = [str(state) for state in known if state.state == "waiting"][:1]
        finding = Finding(not to_do, " ".join(to_do or [NOTHING_TO_DO, *waiting]), check=UP_TO_DATE)
        found.append(_evaluation(site.key(freshness.project, stage.name, name), finding))
    return found


def news(instance: dg.DagsterInstance, found: list[dg.AssetCheckEvaluation]) -> list[dg.AssetCheckEvaluation]:
    """The evaluations that say something other than the last of their check."""
    records = instance.event_log_storage.get_latest_asset_check_execution_by_key(
        [each.asset_check_key for each in found]
    )
    said = {key: getattr(record.evaluation, "description", None) for key, record in records.items()}
    return [each for each in found if said.get(each.asset_check_key) != each.description]
