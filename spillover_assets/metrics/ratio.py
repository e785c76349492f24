"""A metric that divides one sum over users by another."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import ValidationInfo, field_serializer, field_validator, model_validator

from spillover_assets.config.metrics import Metric, as_its_type
from spillover_assets.errors import suggestion
from spillover_assets.metrics.base import Formula, Measure, MetricType, Percentile, Total


class Ratio(MetricType):
    type: str = "ratio"
    numerator: str | Metric | None = None
    denominator: str | Metric | None = None
    winsorize: Percentile | None = None

    @field_validator("numerator", "denominator", mode="plain")
    @classmethod
    def _name_or_metric(cls, given: Any, info: ValidationInfo) -> str | Metric | None:
        # A plain union would report a mistake once for each of its members.
        return str(given) if isinstance(given, str | int) else given and Metric.model_validate(as_its_type(given, info))

    @field_serializer("numerator", "denominator")
    def _as_it_is(self, part: Any) -> Any:
        # After a plain validator, pydantic's own serializer warns of a nested metric.
        return part

    @model_validator(mode="after")
    def _has_both_parts(self) -> Self:
        if not (self.numerator and self.denominator):
            raise ValueError("a ratio needs a numerator and a denominator.")
        return self

    def formula(self, metrics: Mapping[str, Metric]) -> Formula:
        return Formula(self._measure(self.numerator, metrics), self._measure(self.denominator, metrics))

    def conditions(self) -> dict[tuple[str, ...], str]:
        parts = {"numerator": self.numerator, "denominator": self.denominator}
        in_place = {key: part for key, part in parts.items() if isinstance(part, Metric)}
        return {(key, *keys): text for key, part in in_place.items() for keys, text in part.conditions().items()}

    def _measure(self, part: str | Metric | None, metrics: Mapping[str, Metric]) -> Measure:
        if isinstance(part, str):
            if part not in metrics:
                raise ValueError(f'there is no metric "{part}".{suggestion(part, metrics)}')
            part = metrics[part]
        if not isinstance(part, Measure):
            raise ValueError("a ratio's numerator and denominator cannot themselves be ratios.")
        if self.winsorize and isinstance(part, Total):
            part = part.model_copy(update={"winsorize": self.winsorize})
        return part.formula(metrics).numerator
