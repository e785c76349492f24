"""The sections that say how the graph is built, cut and checked."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from spillover_assets.clustering.options import ClusteringOptions, resolve_cap
from spillover_assets.config.base import Section
from spillover_assets.config.values import Name, Share, as_list, chosen_from

MAX_BEHAVIORS = 200
AUTO = "auto"

Blocker = Annotated[str, chosen_from("blocking_checks")]


class GraphSettings(Section):
    window_days: int = Field(default=28, ge=1, le=3660)
    weights: dict[Name, Annotated[float, Field(ge=0, le=1e12)]] | None = Field(default=None, max_length=MAX_BEHAVIORS)
    """None weighs every behavior as 1."""
    strength: Literal["log1p", "count", "binary", "forecast"] = "log1p"

    @property
    def behaviors(self) -> tuple[str, ...] | None:
        """The behaviors that make edges, or None if all do."""
        return None if self.weights is None else tuple(sorted(name for name, weight in self.weights.items() if weight))

    @model_validator(mode="after")
    def _some_weight(self) -> Self:
        if self.behaviors == ():
            raise ValueError("no behavior has a weight above zero, so the graph would have no edges.")
        return self


def _cap(given: Any) -> Any:
    if given is None or str(given).lower() == "none":
        return None
    if str(given).lower() == AUTO:
        return AUTO
    if not re.fullmatch(r"[0-9]+|[0-9]*\.?[0-9]+ ?%", str(given)):
        raise ValueError(f'"{given}" is neither a number of users, nor a share such as 1%, nor none, nor auto.')
    resolve_cap(given, 1)
    return given


Cap = Annotated[int | str | None, BeforeValidator(_cap)]


class ClusteringSettings(Section):
    method: Literal["balanced_louvain", "louvain", "lpa"] = "balanced_louvain"
    max_cluster_size: Cap = "1%"
    alpha: float = ClusteringOptions.alpha
    resolution: float = ClusteringOptions.resolution
    refine: bool = ClusteringOptions.refine
    split: bool = ClusteringOptions.split
    balance: float = ClusteringOptions.balance
    effort: Literal["low", "normal", "high"] = "normal"
    inertia: float = ClusteringOptions.inertia
    seed: int = Field(default=0, ge=0, lt=2**32)

    @model_validator(mode="after")
    def _valid_options(self) -> Self:
        self.options(users=1)
        return self

    @property
    def is_auto(self) -> bool:
        return self.max_cluster_size == AUTO

    def options(self, users: int) -> ClusteringOptions:
        """Returns the clustering's options for a graph of this many users.

        Under auto each experiment chooses its own cap. These are then the options of the weekly snapshots, whose cap
        follows a fixed rule so that one week can be compared with the next.
        """
        cap = max(10, users // 100) if self.is_auto else resolve_cap(self.max_cluster_size, users)
        return ClusteringOptions(**self.model_dump(exclude={"max_cluster_size"}), max_cluster_size=cap)


class CheckSettings(Section):
    min_stability: Share = 0.5
    min_wgsr: Share | None = None
    max_rejected_share: Share = 0.01
    max_wrong_arm_share: Share = 0.001
    block_on: Annotated[tuple[Blocker, ...], BeforeValidator(as_list)] = ("max_cluster_size",)
