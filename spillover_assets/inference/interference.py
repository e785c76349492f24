"""What a cluster design and a user design of one feature say together."""

import math
from dataclasses import dataclass

from scipy.special import stdtr, stdtrit

ASSUMPTION = (
    "The full-rollout effect assumes that spillover grows in proportion to exposure, "
    "and that it travels along the spillover behavior."
)
MIN_CONTRAST_GAP = 0.1
"""Below this, extrapolating would multiply the difference between the designs by more than ten."""
MIN_GAP_IN_STD_ERRORS = 4.0


@dataclass(frozen=True)
class DesignEffect:
    """One design's estimate, and the exposure contrast at which it was measured."""

    effect: float
    std_error: float
    degrees_of_freedom: float
    contrast: float | None
    contrast_std_error: float = 0.0


@dataclass(frozen=True)
class Combination:
    """A weighted sum of the two designs' effects."""

    effect: float
    std_error: float
    ci_low: float
    ci_high: float
    p_value: float


def design_difference(cluster: DesignEffect, user: DesignEffect, alpha: float = 0.05) -> Combination:
    """The cluster design's effect minus the user design's, which is zero on average if nothing spills over."""
    return _combine(cluster, user, 1.0, -1.0, 0.0, alpha)


def why_withheld(cluster: DesignEffect, user: DesignEffect) -> str | None:
    """The reason that the full-rollout effect cannot be estimated, if there is one."""
    if cluster.contrast is None or user.contrast is None:
        return "no_spillover_events"
    noise = math.hypot(cluster.contrast_std_error, user.contrast_std_error)
    if cluster.contrast - user.contrast < max(MIN_CONTRAST_GAP, MIN_GAP_IN_STD_ERRORS * noise):
        return "contrasts_too_close"
    return None


def full_rollout(cluster: DesignEffect, user: DesignEffect, alpha: float = 0.05) -> Combination | None:
    """The effect of treating everyone: the line through the two designs, read at an exposure contrast of 1.

    The interval carries the error of both effects and of both contrasts. None where `why_withheld` gives a reason.
    """
    if cluster.contrast is None or user.contrast is None or why_withheld(cluster, user):
        return None
    gap = cluster.contrast - user.contrast
    reach = (1 - user.contrast) / gap
    slope = (cluster.effect - user.effect) / gap
    from_contrasts = slope**2 * (
        (reach * cluster.contrast_std_error) ** 2 + ((1 - reach) * user.contrast_std_error) ** 2
    )
    return _combine(cluster, user, reach, 1 - reach, from_contrasts, alpha)


def _combine(
    cluster: DesignEffect, user: DesignEffect, on_cluster: float, on_user: float, other_variance: float, alpha: float
) -> Combination:
    """The designs share no user, so their variances add. Degrees of freedom are Welch and Satterthwaite's."""
    effect = on_cluster * cluster.effect + on_user * user.effect
    from_cluster, from_user = (on_cluster * cluster.std_error) ** 2, (on_user * user.std_error) ** 2
    part = from_cluster / (from_cluster + from_user)
    freedom = 1 / (part**2 / cluster.degrees_of_freedom + (1 - part) ** 2 / user.degrees_of_freedom)
    std_error = math.sqrt(from_cluster + from_user + other_variance)
    margin = float(stdtrit(freedom, 1 - alpha / 2)) * std_error
    p_value = 2 * float(stdtr(freedom, -abs(effect) / std_error))
    return Combination(effect, std_error, effect - margin, effect + margin, p_value)
