"""One arm's effect at full rollout."""

from dataclasses import dataclass, field, fields

from spillover_assets.inference.estimate import OK

WEAK_TIES = "weak_ties"
TOO_FEW_CLUSTERS = "too_few_clusters"
TOO_FEW_EVENTS = "too_few_events"


@dataclass(frozen=True)
class Point:
    """The users of one arm who had about the same exposure by chance, for a plot of the outcome against exposure."""

    treated: bool
    """Whether they are in the treatment arm, and not in control."""
    exposure: float
    """The share of their contact that came from treated users."""
    outcome: float
    """Their mean outcome, adjusted for what was known before the start."""
    ci_low: float
    ci_high: float
    users: int


@dataclass(frozen=True)
class LaunchEffect:
    """Everyone treated against nobody. Unless `status` is "ok" the figures are None, and `note` says why in words."""

    status: str = OK
    note: str | None = None
    assumption: str | None = None
    direct_effect: float | None = None
    spillover_effect: float | None = None
    spillover_std_error: float | None = None
    spillover_p_value: float | None = None
    effect: float | None = None
    std_error: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    relative_effect: float | None = None
    relative_ci_low: float | None = None
    relative_ci_high: float | None = None
    baseline: float | None = None
    """The metric with nobody treated, which the relative figures are shares of."""
    at_others_cost: bool | None = None
    """For a count between users: whether the difference between the arms mostly moves events among users."""
    evidence: float = 0.0
    """The square of the score in the test of spillover, which stays finite where its p-value rounds to zero."""
    points: tuple[Point, ...] = field(default=(), repr=False)

    def columns(self) -> dict[str, str | float | None]:
        return {name: getattr(self, name) for name in COLUMNS}


COLUMNS = tuple(each.name for each in fields(LaunchEffect) if each.name not in ("evidence", "points"))
FIGURES = tuple(name for name in COLUMNS if name not in ("status", "note", "assumption", "at_others_cost"))
