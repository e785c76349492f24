"""What is measured. Every metric is a ratio of two sums over users."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from spillover_assets.config.base import Section
from spillover_assets.config.values import Behaviors, Share
from spillover_assets.errors import suggestion


@dataclass(frozen=True)
class Measure:
    """One number for each user, from the events of which they are the source."""

    type: Literal["count", "sum", "penetration", "retention"]
    behaviors: tuple[str, ...] | None
    """None for every behavior."""
    days: int | None = None
    winsorize: float | None = None


@dataclass(frozen=True)
class Formula:
    numerator: Measure
    denominator: Measure | None
    """None for a mean over users."""

    @property
    def measures(self) -> tuple[Measure, ...]:
        return (self.numerator, self.denominator) if self.denominator else (self.numerator,)

    @property
    def days_needed(self) -> int:
        """The first day of a user's, counting from 1, on which the metric has a value."""
        return max(measure.days or 1 for measure in self.measures)


class Metric(Section):
    type: Literal["count", "sum", "penetration", "ratio", "retention"]
    behavior: Behaviors | None = None
    days: int | None = Field(None, ge=1, le=3660)
    numerator: "str | Metric | None" = None
    denominator: "str | Metric | None" = None
    winsorize: Share | None = None
    direction: Literal["up", "down"] = "up"
    """Which way is good."""

    @field_validator("numerator", "denominator", mode="plain")
    @classmethod
    def _name_or_metric(cls, given: Any) -> "str | Metric | None":
        # A plain union would report a mistake once for each of its members.
        return str(given) if isinstance(given, str | int) else given and cls.model_validate(given)

    @field_serializer("numerator", "denominator")
    def _as_it_is(self, part: Any) -> Any:
        # After a plain validator, pydantic's own serializer warns of a nested metric.
        return part

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        allowed = {
            "behavior": ("count", "sum", "penetration", "retention"),
            "days": ("retention",),
            "numerator": ("ratio",),
            "denominator": ("ratio",),
            "winsorize": ("count", "sum", "ratio"),
        }
        for key, types in allowed.items():
            if getattr(self, key) is not None and self.type not in types:
                raise ValueError(f"a {self.type} metric takes no {key}.")
        if self.type == "ratio" and not (self.numerator and self.denominator):
            raise ValueError("a ratio needs a numerator and a denominator.")
        if self.winsorize is not None and not 0.5 <= self.winsorize < 1:
            raise ValueError("winsorize is the percentile at which users' totals are capped, such as 0.99 or 99%.")
        return self

    def formula(self, metrics: Mapping[str, "Metric"]) -> Formula:
        """With the names of other `metrics` resolved."""
        if self.numerator and self.denominator:
            return Formula(self._part(self.numerator, metrics), self._part(self.denominator, metrics))
        assert self.type != "ratio"
        behaviors = tuple(sorted(self.behavior)) if self.behavior else None
        days = (self.days or 7) if self.type == "retention" else None
        return Formula(Measure(self.type, behaviors, days, self.winsorize), None)

    def _part(self, part: "str | Metric", metrics: Mapping[str, "Metric"]) -> Measure:
        if isinstance(part, str):
            if part not in metrics:
                raise ValueError(f'there is no metric "{part}".{suggestion(part, metrics)}')
            part = metrics[part]
        if part.type == "ratio":
            raise ValueError("a ratio's numerator and denominator cannot themselves be ratios.")
        measure = part.formula(metrics).numerator
        capped = self.winsorize and measure.type in ("count", "sum")
        return replace(measure, winsorize=self.winsorize) if capped else measure
