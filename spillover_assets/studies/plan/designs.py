"""What each way of running the experiment would contain and detect."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import TypeGuard

from spillover_assets.inference.design.error import expected_error
from spillover_assets.inference.design.held_out import Measured
from spillover_assets.inference.design.search import clusters_needed
from spillover_assets.inference.estimate import FEW_BUCKETS
from spillover_assets.inference.exposure import expected_exposure
from spillover_assets.studies.plan.noise import Noise
from spillover_assets.studies.plan.power import degrees_of_freedom, dependable_lift, standard_error

LARGEST_LIFT_SHOWN = 2.0
"""A design that would miss a tripling is of no use, and by how much it would miss is mostly noise."""
UNDETECTABLE = "cannot be detected"


def is_detectable(lift: float | None) -> TypeGuard[float]:
    return lift is not None and lift <= LARGEST_LIFT_SHOWN


def written_lift(lift: float | None) -> str:
    """Formats a lift to about two digits, since a rehearsal is no more precise than that."""
    if not is_detectable(lift):
        return UNDETECTABLE
    return format(lift, ".2%" if lift < 0.01 else ".1%" if lift < 0.1 else ".0%")


@dataclass(frozen=True)
class Question:
    """What is asked of the experiment. `arms` are shares of all traffic, control first."""

    arms: Mapping[str, float]
    buckets: int
    alpha: float
    power: float
    effect: float
    """The smallest relative effect that matters, on each of the `deciding` metrics."""
    deciding: Sequence[str]
    adjusted: bool
    """Whether the headline method uses covariates."""


@dataclass(frozen=True)
class Measurement:
    """A rehearsal of one set of units for one duration. Events are counted as in `expected_exposure`."""

    design: str
    max_cluster_size: int | None
    largest: int
    effective_clusters: float
    days: int
    rehearsed_days: int
    inside: float
    across: float
    to_strangers: float
    noise: Mapping[str, Sequence[Noise]]
    """Each metric's noise in each rehearsed period, the latest first. A metric that was constant there has none."""
    held_out: Measured | None = None
    """The measures on held-out days, from which the expected error of the launch effect follows."""
    auto: bool = False


@dataclass(frozen=True)
class Detectable:
    """The smallest detectable effect, as a share of `baseline`. The baseline is known only for rehearsed days."""

    baseline: float | None = None
    without_cupac: float | None = None
    with_cupac: float | None = None
    std_error: float | None = None
    """The headline's, as a share of the baseline, in a usual period with no effect."""
    newcomers_share_of_users: float | None = None
    newcomers_share_of_total: float | None = None


@dataclass(frozen=True)
class Design:
    """One way to run the experiment, judged on its smallest treatment arm. `effective_clusters` counts all traffic."""

    design: str
    max_cluster_size: int | None
    traffic: float
    days: int
    rehearsed_days: int
    largest: int
    effective_clusters: float
    effective_clusters_per_arm: float
    expected_wgsr: float | None
    exposure_contrast: float | None
    hidden_spillover: float | None
    detectable: dict[str, Detectable]
    launch_error: float | None = None
    """The expected error of the effect at full rollout, as a share of it: what `max_cluster_size: auto` minimises."""
    launch_withheld: bool = False
    """Whether earlier ties predict too little for that effect to be given, so that the error is the readout's."""
    enough_clusters: bool = True
    """Whether the smallest arm has the units that its intervals need."""
    auto: bool = False
    """Whether auto chooses this cap, at the experiment's own traffic."""

    def smallest_effect(self, metric: str, question: Question) -> float | None:
        """The smallest lift in this metric that the headline method would detect."""
        found = self.detectable[metric]
        return found.with_cupac if question.adjusted else found.without_cupac

    def weakest(self, question: Question) -> tuple[float, str]:
        """The largest detectable lift among the deciding metrics, and that metric's name. Infinite if it has none."""
        lifts = ((self.smallest_effect(metric, question), metric) for metric in question.deciding)
        return max(((lift if is_detectable(lift) else inf, metric) for lift, metric in lifts), default=(inf, ""))

    def has_units_of(self, other: "Design") -> bool:
        """Whether the two differ only in their traffic and duration."""
        return (self.design, self.max_cluster_size, self.auto) == (other.design, other.max_cluster_size, other.auto)


def designs(measured: Measurement, traffics: Sequence[float], question: Question) -> Iterator[Design]:
    """One design for each share of traffic, divided in the ratio of the experiment's arms."""
    control, *treatments = question.arms
    smallest = min(treatments, key=question.arms.__getitem__)
    for traffic in traffics:
        arms = {arm: traffic * share / sum(question.arms.values()) for arm, share in question.arms.items()}
        shares = arms[control], arms[smallest]
        exposure = expected_exposure(arms, measured.inside, measured.across, measured.to_strangers)[smallest]
        contrast = None if exposure.exposure_contrast is None else round(exposure.exposure_contrast, 12) + 0.0
        expected = measured.held_out and expected_error(measured.held_out, arms.values())
        yield Design(
            measured.design,
            measured.max_cluster_size,
            traffic,
            measured.days,
            measured.rehearsed_days,
            measured.largest,
            measured.effective_clusters,
            measured.effective_clusters * min(shares),
            exposure.wgsr,
            contrast,
            None if contrast is None else 1 - contrast,
            {
                metric: _detectable(periods, measured, shares, traffic, question)
                for metric, periods in measured.noise.items()
            },
            expected.error if expected else None,
            bool(expected and expected.withheld),
            _has_enough_clusters(measured, min(shares), question),
            measured.auto,
        )


def _has_enough_clusters(measured: Measurement, share: float, question: Question) -> bool:
    if measured.design == "user":
        return measured.effective_clusters * share >= FEW_BUCKETS
    # Auto has counted its clusters in the experiment's own graph, which has more users than a rehearsal's.
    counted = measured.auto and share >= min(question.arms.values()) - 1e-9
    return counted or measured.effective_clusters >= clusters_needed(share)


def _detectable(
    periods: Sequence[Noise], measured: Measurement, shares: tuple[float, float], traffic: float, question: Question
) -> Detectable:
    if not periods:
        return Detectable()
    noise, freedom = periods[0], degrees_of_freedom(measured.effective_clusters, shares, question.buckets)
    shown = (
        dependable_lift(periods, adjusted, shares, freedom, question.alpha, question.power)
        for adjusted in (False, True)
    )
    treated = shares[1] / traffic
    lifts = (noise.bounded.lift_before_cap(lift, treated) if lift and noise.bounded else lift for lift in shown)
    without_cupac, with_cupac = lifts
    baseline = noise.level if measured.rehearsed_days == measured.days else None
    error = standard_error(periods, question.adjusted, shares, freedom)
    return Detectable(baseline, without_cupac, with_cupac, error, *noise.newcomers)
