"""An entry under `metrics`. The package `metrics` has a subclass for each type, with that type's own keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo

from spillover_assets.config.base import Section
from spillover_assets.config.values import Caption, one_of


class Metric(Section):
    type: str
    direction: Literal["up", "down"] = "up"
    """Whether more is better, or less."""
    label: Caption = Field(default=None, max_length=200)
    """What a reader sees in place of its name."""
    unit: Caption = Field(default=None, max_length=200)
    """A currency sign, a word such as "messages", or % for a share."""

    def validate_among(self, metrics: Mapping[str, "Metric"]) -> None:
        """Raises ValueError if this metric names another that it cannot use."""

    def conditions(self) -> dict[tuple[str, ...], str]:
        """Each condition that is written in this metric, by the keys that lead to it."""
        return {}


def as_its_type(given: Any, info: ValidationInfo) -> Any:
    """Validates a mapping by the class of its `type`, which must be among the context's `Choices`."""
    if not isinstance(given, dict) or "type" not in given or not info.context:
        return given
    types = info.context.metric_types
    chosen = types[one_of(str(given["type"]), types, "type")]
    foreign = {key for other in types.values() for key in other.model_fields} - set(chosen.model_fields)
    given = {key: value for key, value in given.items() if value is not None or key not in foreign}
    for key in given:
        if key in foreign:
            raise ValueError(f"a {given['type']} metric takes no {key}.")
    return chosen.model_validate(given, context=info.context)


AnyMetric = Annotated[SerializeAsAny[Metric], BeforeValidator(as_its_type)]
