"""The last stage of an experiment, which keeps its report current."""

from datetime import date
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.report.facts import current_facts
from spillover_assets.stages.chain import STAGES
from spillover_assets.warehouse.engine import Engine

_release = cache(partial(metadata.version, "spillover-assets"))


def report_path(scope: Scope) -> Path:
    return scope.project.folder / "reports" / f"{scope.project.slug(scope.name)}.html"


def _days_shown(per: Per, scope: Scope) -> list[date]:
    project, experiment = scope.project, scope.experiment
    first = project.history_start(experiment.start) if per is Per.PROJECT_DAY else date.min
    return [day for day in per.days(project, scope.name) if first <= day <= (experiment.end or day)]


def _content(scope: Scope, arrival: Arrival) -> Any:
    settings = scope.project.model_dump(include={"synthetic", "metrics", "checks"})
    return [settings, scope.experiment.model_dump(), arrival.rejected, _release()]


@stage(
    per=Per.EXPERIMENT,
    version=1,
    inputs=[each.as_stored(partial(_days_shown, each.per)) for each in STAGES if each.per.of_experiment or each.checks],
    tables=[],
    file=report_path,
    content=_content,
    waits=lambda scope, arrival: None if report_path(scope).exists() else arrival.why_missing(scope.experiment.start),
)
def report(engine: Engine, scope: Scope) -> None:
    """One HTML file with the verdict, the effects and the checks, for people who do not use Dagster."""
    from spillover_assets.report.page import write_report

    engine.progress(f"Report of {scope.name}")
    write_report(current_facts(engine, scope.project, scope.name), report_path(scope))


ALL_STAGES = (*STAGES, report)
