"""Cluster-randomised A/B tests for social products."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.api.project import Project, open_project
    from spillover_assets.clustering.api import cluster
    from spillover_assets.inference.user_level.analyze import analyze
    from spillover_assets.inference.user_level.full_rollout import full_rollout

__all__ = ["Project", "SpilloverError", "analyze", "cluster", "full_rollout", "open_project"]

_HOMES = {
    "Project": "api.project",
    "open_project": "api.project",
    "analyze": "inference.user_level.analyze",
    "full_rollout": "inference.user_level.full_rollout",
    "cluster": "clustering.api",
}


def __getattr__(name: str) -> Any:
    # Every Dagster run is a new process, and most need neither numba nor scikit-learn.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
