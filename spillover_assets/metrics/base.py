"""What a type of metric declares. Every metric is a ratio of two sums over users.

A type is a class in this package with a default for `type`. Its fields are its keys in the project file.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from spillover_assets.config.metrics import Metric
from spillover_assets.config.values import Behaviors, EventCondition, Share

EXACT = "DECIMAL(38, 12)"
"""Sums of this type do not depend on the order of their terms, and so not on the number of threads."""


def _percentile(share: float) -> float:
    if not 0.5 <= share < 1:
        raise ValueError("winsorize is the percentile at which users' totals are capped, such as 0.99 or 99%.")
    return share


Percentile = Annotated[Share, AfterValidator(_percentile)]
Days = Annotated[int, Field(ge=1, le=3660, strict=True)]


class MetricType(Metric):
    @abstractmethod
    def formula(self, metrics: Mapping[str, Metric]) -> "Formula":
        """What to sum over users. `metrics` are all those of the project, which this one may name."""

    def validate_among(self, metrics: Mapping[str, Metric]) -> None:
        self.formula(metrics)


class Measure(MetricType):
    """One number for each user, from the events in which they have its `role`. The metric is its mean.

    Unless it is a `Total`, the number is 1 for a user with `least_events` such events, and else 0.
    """

    behavior: Behaviors | None = None
    where: EventCondition | None = None
    role: Literal["source", "target", "recruiter"] = "source"
    """Whom an event counts for. A recruiter is the member at the top of its source's chain of recruiters."""
    per: Literal["recipient", "row"] = "recipient"
    """Whether a row with several recipients counts for its sender once for each of them, or once."""
    within_days: Days | None = None
    """Only a user's first days in the experiment count, and the user counts once those are over."""

    total_wording: ClassVar[str]
    """The sum over users. `{events}` becomes "share and message events", and `{any_events}` has "or" instead."""
    mean_wording: ClassVar[str]
    """The mean over users, in which `{total}` stands for the wording above."""
    reads_value: ClassVar[bool] = False
    """Whether the events must have a `value`."""
    distinct: ClassVar[Literal["user", "day"] | None] = None
    """Makes one event of all those that a user has with the same other user, or on the same day."""
    is_activity: ClassVar[bool] = False
    """Whether it says that a user was active, which an event that they received does not show."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.is_activity and self.role == "target":
            raise ValueError(
                f"{self.type} takes no role: target, since an event that a user received does not make them active. "
                "For the share of users who were reached, use penetration."
            )
        if self.distinct == "user" and self.per == "row":
            raise ValueError(f"{self.type} takes no per: row, since it counts users and not rows. Remove per.")
        if self.within_days and (self.window_days or 0) > self.within_days:
            raise ValueError(
                f"days ({self.window_days}) are the last of a user's first within_days ({self.within_days}), so they "
                "cannot be more. Set days."
            )
        return self

    @property
    def behaviors(self) -> tuple[str, ...] | None:
        """None stands for every behavior."""
        return tuple(sorted(self.behavior)) if self.behavior else None

    @property
    def needs_targets(self) -> bool:
        return self.role == "target" or self.distinct == "user"

    @property
    def counts_rows(self) -> bool:
        """Whether only one of the events of a row with several recipients counts."""
        return self.per == "row" and self.role != "target" and not self.distinct

    @property
    def window_days(self) -> int | None:
        """How many of the latest days count. None counts every day since the user entered."""
        return None

    @property
    def span_days(self) -> int | None:
        """How many days a user's number covers, unless that grows with their time in the experiment."""
        return self.window_days or self.within_days

    @property
    def days_needed(self) -> int:
        """How many days a user must have been in the experiment to count: 7 for retention over 7 days."""
        return self.within_days or self.window_days or 1

    @property
    def least_events(self) -> int:
        return 1

    @property
    def percentile(self) -> float | None:
        """The share of users whose number is left uncapped. None caps nobody."""
        return None

    def formula(self, metrics: Mapping[str, Metric]) -> "Formula":
        alike = {"behavior": self.behaviors, "direction": "up", "label": None, "unit": None}
        return Formula(self.model_copy(update=alike), None)

    def conditions(self) -> dict[tuple[str, ...], str]:
        return {("where",): self.where} if self.where else {}

    def aggregate(self, counted: str) -> str:
        """SQL for both engines: one user's total, over the events that meet the SQL condition `counted`.

        It may read `day`, `behavior` and `value`. It must give an integer or an `EXACT`, and NULL counts as zero.
        """
        return f"count(CASE WHEN {counted} THEN 1 END)"

    def own_keys(self) -> dict[str, Any]:
        """The keys that are set besides the type, the behaviors, the window and the cap."""
        return self.model_dump(exclude={"type", "direction", "behavior", "days", "winsorize"}, exclude_defaults=True)

    def __repr__(self) -> str:
        """Stored fingerprints are digests of this text, so changing it makes every readout stale."""
        keys = {"type": self.type, "behaviors": self.behaviors, "days": self.window_days, "winsorize": self.percentile}
        return f"Measure({', '.join(f'{key}={value!r}' for key, value in (keys | self.own_keys()).items())})"


class Total(Measure):
    """A measure that is each user's `aggregate` itself, which may be capped at a percentile."""

    winsorize: Percentile | None = None

    @property
    def percentile(self) -> float | None:
        return self.winsorize


@dataclass(frozen=True)
class Formula:
    numerator: Measure
    denominator: Measure | None
    """None for a mean over users."""

    @property
    def measures(self) -> tuple[Measure, ...]:
        return (self.numerator, self.denominator) if self.denominator else (self.numerator,)

    @property
    def credits_recruiters(self) -> bool:
        """Whether it gives members what newcomers did, so that newcomers have no figure of their own."""
        return any(measure.role == "recruiter" for measure in self.measures)

    @property
    def unbounded(self) -> bool:
        """Whether a user may add more than 1 to either sum."""
        return any(isinstance(measure, Total) for measure in self.measures)

    @property
    def days_needed(self) -> int:
        return max(measure.days_needed for measure in self.measures)
