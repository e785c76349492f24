"""The types of metric that there are, and the formulas of a project's metrics."""

from collections.abc import Iterable
from functools import cache, lru_cache
from inspect import isclass
from typing import cast

from spillover_assets.config.metrics import Metric
from spillover_assets.config.project import ProjectFile
from spillover_assets.helpers.discovery import members_of
from spillover_assets.metrics.base import Formula, Measure, MetricType


@cache
def metric_types() -> dict[str, type[Metric]]:
    classes = (found for found in members_of(__package__) if isclass(found) and issubclass(found, MetricType))
    return {kind.model_fields["type"].default: kind for kind in classes if not kind.model_fields["type"].is_required()}


def formulas_of(project: ProjectFile) -> dict[str, Formula]:
    return _formulas(tuple(project.metrics.items()))


@lru_cache(maxsize=8)
def _formulas(metrics: tuple[tuple[str, Metric], ...]) -> dict[str, Formula]:
    return {name: cast(MetricType, metric).formula(dict(metrics)) for name, metric in metrics}


def measures_of(formulas: Iterable[Formula]) -> list[Measure]:
    return list(dict.fromkeys(measure for formula in formulas for measure in formula.measures))
