"""The last stage of an experiment, which keeps its report current."""

from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.report.overview import report_file
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.record import record, release
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.warehouse.engine import Engine


def report_path(scope: Scope) -> Path:
    return report_file(scope.project, scope.name)


def _days_shown(per: Per, scope: Scope) -> list[date]:
    project, experiment = scope.project, scope.experiment
    first = project.history_start(experiment.start) if per is Per.PROJECT_DAY else date.min
    return [day for day in per.days(project, scope.name) if first <= day <= (experiment.end or day)]


def _content(scope: Scope, arrival: Arrival) -> Any:
    settings = scope.project.model_dump(include={"synthetic", "metrics", "checks", "quiet_days"})
    return [
        settings,
        scope.experiment.model_dump(),
        [scope.experiment.title, scope.experiment.description],
        [(metric.label, metric.unit) for metric in scope.project.metrics.values()],
        arrival.rejected_between(date.min, date.max),
        release(),
        arrival.retention.final.get(scope.name),
    ]


def _why_wait(scope: Scope, arrival: Arrival) -> str | None:
    has_begun = report_path(scope).exists() or scope.name in arrival.retention.readings
    return None if has_begun else arrival.why_missing(scope.experiment.start)


@stage(
    per=Per.EXPERIMENT,
    version=2,
    # A check on the whole project is shown as it stands. As an input, it would redo every past report each day.
    inputs=[
        each.as_stored(partial(_days_shown, each.per))
        for each in STAGES
        if each.per.of_experiment or (each.checks and each.per is not Per.PROJECT)
    ],
    tables=[],
    file=report_path,
    content=_content,
    waits=_why_wait,
)
def report(engine: Engine, scope: Scope) -> None:
    """One HTML file with the verdict, the effects and the checks, for people who do not use Dagster."""
    from spillover_assets.report.page import write_report

    engine.progress(f"Report of {scope.name}")
    facts = shown_facts(engine, scope.project, scope.name)
    if not facts.behind and scope.name not in facts.freshness.retention.final:
        record(facts)  # a check or a setting can change the decision while the readouts stay the same
    write_report(facts, report_path(scope))


ALL_STAGES = (*STAGES, report)
