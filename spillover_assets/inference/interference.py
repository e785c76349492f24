"""Compares a cluster design with a user design of one feature, to test for spillover and extrapolate it."""

import math
from dataclasses import dataclass, replace

from scipy.special import stdtr, stdtrit

from spillover_assets.inference.estimate import OK, Estimate

ASSUMPTION = (
    "The full-rollout effect assumes that spillover is linear in exposure, and travels along the spillover behavior."
)
MIN_CONTRAST_GAP = 0.1
"""Below this, extrapolating would multiply the difference between the designs by more than ten."""


@dataclass(frozen=True)
class Interference:
    """The full-rollout figures are None unless `status` is "ok". The difference is given if both effects exist."""

    status: str = OK
    note: str | None = None
    difference: float | None = None
    difference_std_error: float | None = None
    difference_ci_low: float | None = None
    difference_ci_high: float | None = None
    p_value: float | None = None
    full_rollout_effect: float | None = None
    full_rollout_std_error: float | None = None
    full_rollout_ci_low: float | None = None
    full_rollout_ci_high: float | None = None
    full_rollout_relative_effect: float | None = None
    full_rollout_relative_ci_low: float | None = None
    full_rollout_relative_ci_high: float | None = None


@dataclass(frozen=True)
class _Measured:
    value: float
    std_error: float
    freedom: float

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = float(stdtrit(self.freedom, 1 - alpha / 2)) * self.std_error
        return self.value - margin, self.value + margin


def compare_designs(
    cluster: Estimate, user: Estimate, cluster_contrast: float | None, user_contrast: float | None, alpha: float = 0.05
) -> Interference:
    """Tests whether the two effects differ, and extrapolates the line through them to an exposure contrast of 1.

    The contrasts count as exact: they are the exposure that these users had, not an estimate of it.
    """
    for design, found in ("cluster", cluster), ("user", user):
        if found.status != OK:
            return Interference(found.status, f"The design by {design} has no figures. {found.note or ''}".strip())
    difference = _combine(_absolute(cluster), _absolute(user), 1, -1)
    p_value = 2 * float(stdtr(difference.freedom, -abs(difference.value) / difference.std_error))
    tested = Interference(OK, None, difference.value, difference.std_error, *difference.interval(alpha), p_value)
    if cluster_contrast is None or user_contrast is None:
        return replace(tested, status="no_spillover_events", note="An arm has sent no spillover event to anyone.")
    if cluster_contrast - user_contrast < MIN_CONTRAST_GAP:
        note = (
            f"The exposure contrast is {cluster_contrast:z.2f} by cluster and {user_contrast:z.2f} by user. "
            f"Extrapolating needs the first to be higher by {MIN_CONTRAST_GAP}."
        )
        return replace(tested, status="contrasts_too_close", note=note)
    return _extrapolated(tested, cluster, user, (1 - user_contrast) / (cluster_contrast - user_contrast), alpha)


def _extrapolated(tested: Interference, cluster: Estimate, user: Estimate, reach: float, alpha: float) -> Interference:
    full = _combine(_absolute(cluster), _absolute(user), reach, 1 - reach)
    low, high = full.interval(alpha)
    result = replace(
        tested,
        full_rollout_effect=full.value,
        full_rollout_std_error=full.std_error,
        full_rollout_ci_low=low,
        full_rollout_ci_high=high,
    )
    by_cluster, by_user = _relative(cluster, alpha), _relative(user, alpha)
    if by_cluster is None or by_user is None:
        return replace(result, note="Control's mean cannot be told from zero, so there is no relative effect.")
    # Spillover raises control's mean too, so dividing by it would understate the lift. At a contrast of 1 it does not.
    lift = _combine(by_cluster, by_user, reach, 1 - reach)
    low, high = lift.interval(alpha)
    return replace(
        result,
        full_rollout_relative_effect=lift.value,
        full_rollout_relative_ci_low=low,
        full_rollout_relative_ci_high=high,
    )


def _absolute(found: Estimate) -> _Measured:
    assert found.effect is not None and found.std_error and found.degrees_of_freedom
    return _Measured(found.effect, found.std_error, found.degrees_of_freedom)


def _relative(found: Estimate, alpha: float) -> _Measured | None:
    low, high, freedom = found.relative_ci_low, found.relative_ci_high, _absolute(found).freedom
    if found.relative_effect is None or low is None or high is None or high <= low:
        return None
    return _Measured(found.relative_effect, (high - low) / (2 * float(stdtrit(freedom, 1 - alpha / 2))), freedom)


def _combine(cluster: _Measured, user: _Measured, on_cluster: float, on_user: float) -> _Measured:
    """A weighted sum of two independent estimates, with Welch–Satterthwaite degrees of freedom."""
    std_error = math.hypot(on_cluster * cluster.std_error, on_user * user.std_error)
    part = (on_cluster * cluster.std_error / std_error) ** 2
    freedom = 1 / (part**2 / cluster.freedom + (1 - part) ** 2 / user.freedom)
    return _Measured(on_cluster * cluster.value + on_user * user.value, std_error, freedom)
