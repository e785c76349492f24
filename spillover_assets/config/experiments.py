"""An experiment: who is assigned to what, and how it is read out."""

from collections.abc import Hashable
from contextlib import suppress
from datetime import date
from itertools import pairwise
from math import isclose
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_serializer,
    model_validator,
)

from spillover_assets.config.base import Section
from spillover_assets.config.settings import Cap
from spillover_assets.config.sources import Stored, TimeFormat, TimeZone
from spillover_assets.config.values import (
    Behaviors,
    Caption,
    Day,
    EventCondition,
    Name,
    Names,
    Share,
    UserCondition,
    as_list,
    chosen_from,
)

MAX_ARMS = 100
MAX_BUCKETS = 10_000
SMALLEST_SHARE = 0.0001


def _arms(shares: dict[str, float]) -> dict[str, float]:
    if not 2 <= len(shares) <= MAX_ARMS:
        raise ValueError(f"give from 2 to {MAX_ARMS} arms, control first, not {len(shares)}.")
    for arm, share in shares.items():
        if share < SMALLEST_SHARE:
            raise ValueError(f'the share of "{arm}" is below the smallest possible, {SMALLEST_SHARE}.')
    return shares


Arms = Annotated[dict[Name, Share], AfterValidator(_arms)]

_SHARE: TypeAdapter[float] = TypeAdapter(Share)


def _margin(metric: Any, given: Any) -> float:
    with suppress(ValidationError):
        if 0 < (margin := _SHARE.validate_python(given)) < 1:
            return margin
    raise ValueError(
        f'the margin of "{metric}" is the harm that is tolerable, as a share of control\'s level above 0 and below '
        f'100%, such as 1% or 0.01. It cannot be "{str(given)[:60]}". For no margin, leave it empty.'
    )


def _margins(guardrails: Any) -> dict[Any, float | None]:
    """Each guardrail's margin, from a name, a mapping of names to margins, or a list of either."""
    margins: dict[Any, float | None] = {}
    for item in as_list(guardrails):
        if isinstance(item, dict):
            margins |= {metric: None if given is None else _margin(metric, given) for metric, given in item.items()}
        elif isinstance(item, Hashable):
            margins.setdefault(item)
        else:
            raise ValueError("give a metric, a list of metrics, or each metric with its margin: {retention_7d: 1%}.")
    return margins


def _own_cap(given: Any, validate: ValidatorFunctionWrapHandler) -> int | str | None:
    """Validates an experiment's cap, and gives it one spelling, since it is compared with the cap that was frozen."""
    if given is None:
        return None
    cap = str(validate(given)).lower().replace(" ", "")
    return int(cap) if cap.isdecimal() else cap


class TableFile(Stored):
    """The users file or an imported assignment. It is written as a path, or as a mapping with the path and settings."""

    user_column: str = Field("user_id", min_length=1)
    time_format: TimeFormat | None = None
    timezone: TimeZone | None = None
    """The zone of the times that name none. It is the project's if left out."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given


class Trigger(Section):
    """The event that the app logs in every arm, at the place where the feature would show. A behavior alone will do."""

    behavior: Behaviors
    where: EventCondition | None = None
    arm_property: Annotated[Name, AfterValidator(str.lower)] | None = None
    """The property that names the arm which the app served."""

    @model_validator(mode="before")
    @classmethod
    def _behavior_alone(cls, given: Any) -> Any:
        return {"behavior": given} if isinstance(given, str | list) else given


class Wave(Section):
    """The arms' shares of traffic from one date on: at the start, or at a step of a ramp."""

    date: Day
    arms: Arms
    user_arms: Arms | None = None

    @property
    def traffic(self) -> float:
        return sum(self.arms.values()) + sum((self.user_arms or {}).values())


class Experiment(Section):
    title: Caption = Field(default=None, max_length=200)
    description: Caption = Field(default=None, max_length=5000)

    start: Day
    end: Day | None = None
    arms: Arms = Field(default_factory=lambda: {"control": 0.5, "treatment": 0.5})
    user_arms: Arms | None = None
    buckets: int = Field(50, ge=2, le=MAX_BUCKETS)
    seed: Name | None = None
    snapshot: Day | None = None
    layer: Name | None = None
    layer_share: Share | None = None
    ramp: tuple[Wave, ...] = Field((), max_length=100)
    assignments: TableFile | None = None
    max_cluster_size: Annotated[Cap, WrapValidator(_own_cap)] = None
    """None leaves it to the project, so no cap at all is the text "none"."""
    population: UserCondition | None = None

    newcomers: Literal["own", "inherit", "none"] | None = None
    """None stands for own, or with a population for none."""
    trigger: Trigger | None = None
    spillover_behavior: Behaviors | None = None
    primary: Names | None = None
    guardrails: Annotated[Names, BeforeValidator(lambda given: list(_margins(given)))] = ()
    segments: Names | None = None
    alpha: Share = 0.05
    correction: Literal["holm", "benjamini_hochberg", "none"] = "holm"
    headline: Annotated[str, chosen_from("methods")] = "user_cupac"
    cupac_model: Literal["linear", "trees"] = "linear"

    _margins: dict[str, float] = PrivateAttr(default_factory=dict)

    @property
    def margins(self) -> dict[str, float]:
        """The tolerable harm to each guardrail that has one, relative to control's level."""
        return self._margins

    @model_validator(mode="wrap")
    @classmethod
    def _keep_margins(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        experiment = validate(given)
        if isinstance(given, dict):
            margins = _margins(given.get("guardrails", ()))
            experiment._margins = {str(metric): margin for metric, margin in margins.items() if margin}
        return experiment

    @field_serializer("guardrails")
    def _with_margins(self, names: tuple[str, ...]) -> Any:
        return {name: self.margins.get(name) for name in names} if self.margins else names

    @property
    def control(self) -> str:
        return next(iter(self.arms))

    @property
    def enrols_newcomers(self) -> bool:
        """Whether the export gives an arm to people whom the assignment did not know."""
        return not self.assignments and (self.newcomers or ("none" if self.population else "own")) != "none"

    @property
    def waves(self) -> list[Wave]:
        """The traffic at the start and after each step of the ramp, each with all its arms in the first's order."""
        waves = [Wave.model_construct(date=self.start, arms=self.arms, user_arms=self.user_arms)]
        for step in self.ramp:
            arms = {arm: step.arms[arm] for arm in self.arms}
            by_user = step.user_arms or waves[-1].user_arms or {}
            user_arms = {arm: by_user[arm] for arm in self.user_arms} if self.user_arms else None
            waves.append(Wave.model_construct(date=step.date, arms=arms, user_arms=user_arms))
        return waves

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start}).")
        if not 0 < self.alpha <= 0.5:
            raise ValueError("alpha is the false-positive rate: above 0, and at most 0.5.")
        if self.user_arms and (next(iter(self.user_arms)) != self.control or set(self.user_arms) - set(self.arms)):
            raise ValueError(f'user_arms takes names from arms, with "{self.control}" first.')
        if self.layer_share is not None and not self.layer:
            raise ValueError("layer_share needs a layer.")
        if self.assignments and (self.layer or self.snapshot):
            raise ValueError("an imported assignment takes no layer or snapshot.")
        if self.assignments and self.max_cluster_size:
            raise ValueError("an imported assignment brings its own clusters, so it takes no max_cluster_size.")
        if both := set(self.primary or ()) & set(self.guardrails):
            raise ValueError(f'"{min(both)}" is both a primary metric and a guardrail. Choose one.')
        self._check_ramp()
        traffic = self.waves[-1].traffic
        if traffic > 1 + 1e-9:
            raise ValueError(f"the arms' shares add up to {traffic:.4g}, which is more than all traffic.")
        if self.layer_share is not None and traffic > self.layer_share + 1e-9:
            raise ValueError(f"the arms' shares add up to {traffic:.4g}, which is more than layer_share.")
        return self

    def _check_ramp(self) -> None:
        for step in self.ramp:
            if set(step.arms) != set(self.arms) or (
                step.user_arms and set(step.user_arms) != set(self.user_arms or ())
            ):
                raise ValueError(f"the ramp's step on {step.date} must name the same arms as the experiment.")
        for before, after in pairwise(self.waves):
            if not before.date < after.date <= (self.end or date.max):
                raise ValueError(f"the ramp's step on {after.date} must be after {before.date}, and not after end.")
            _check_growth(before.arms, after.arms, after.date)
            if before.user_arms and after.user_arms:
                _check_growth(before.user_arms, after.user_arms, after.date)


def _check_growth(before: dict[str, float], after: dict[str, float], day: date) -> None:
    factors = [after[arm] / before[arm] for arm in before]
    if min(factors) < 1:
        raise ValueError(f"the ramp's step on {day} lowers an arm's share. A ramp only raises traffic.")
    if not isclose(min(factors), max(factors), rel_tol=1e-6):
        raise ValueError(
            f"the ramp's step on {day} changes the ratio of the arms. Late entrants would then weigh more in one arm "
            "than in another, which biases the readout. Raise every arm by the same factor."
        )
