"""Adds newcomers to the members' effect at full rollout."""

from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from spillover_assets.inference.estimate import OK, Estimate
from spillover_assets.inference.rollout.count import Count
from spillover_assets.inference.rollout.result import LaunchEffect

ASSUMPTION = "Newcomers have no earlier ties, so they count with the effect that the test measured on them."
ASSUMPTION_OF_A_COUNT = "Newcomers have no earlier ties, so only the events that they send and receive count for them."


class Hidden(NamedTuple):
    """What newcomers' arms do to a count at its other end, where the readout misses it, for each user of two arms."""

    effect: float
    variance: float
    """What it adds to the variance of everyone's readout."""
    in_control: float
    """The part of the effect that control has had."""


def hidden_by_newcomers(count: Count, arm: int, planned: float) -> Hidden:
    """Compares the arms on the newcomers' events at the other end, with users of other units.

    As in everyone's readout, each arm's total is divided by its share of the traffic. That is the `planned` share of
    the treatment in the two arms, or for newcomers who joined members its share of the members.
    """
    events, members, other = count.events, len(count.values), 1 - count.end
    if len(events.unit) == members + 1:
        return Hidden(0, 0, 0)
    unit, is_treated = events.unit[:-1], events.arm[:-1] == arm
    is_compared = is_treated | (events.arm[:-1] == 0)
    is_compared[:members] &= ~np.isnan(count.values)  # a ramp's later steps have yet to enter
    of_members = np.count_nonzero((is_treated & is_compared)[:members]) / np.count_nonzero(is_compared[:members])
    share = np.where(unit <= unit[:members].max(), of_members, planned)
    weight = is_compared * np.where(is_treated, 1 / share, -1 / (1 - share)) / np.count_nonzero(is_compared)
    ends, theirs = count.ends(arm), np.unique(unit[members:], return_inverse=True)[1]
    own, hidden = (
        np.bincount(theirs, (weight * each)[members:]) for each in (ends[count.end].total, ends[other].across)
    )
    treated_share = ends[other].treated.sum() / (ends[other].across.sum() or 1)
    return Hidden(hidden.sum(), max(float(np.sum((own + hidden) ** 2 - own**2)), 0), hidden.sum() * treated_share)


def with_newcomers(
    launch: LaunchEffect, members: Estimate, everyone: Estimate, share: float, hidden: Hidden | None, alpha: float
) -> LaunchEffect:
    """Returns everyone's readout, with the members' part of it replaced by their effect at full rollout.

    `share` is the newcomers' share of the metric's denominator. The interval is the members' own, widened by as much
    variance as the newcomers add to the readout, and to what it hides.
    """
    for each in (each for each in (everyone, members) if each.status != OK):
        return LaunchEffect(each.status, each.note)
    weight, ours, theirs, whole = 1 - share, launch.columns(), members.columns(), everyone.columns()
    added, variance, in_control = hidden or (0, 0, 0)
    margin = float(ndtri(1 - alpha / 2)) * sqrt(variance)

    def figure(columns: dict[str, str | float | None], name: str) -> float:
        return float(columns[name] or 0)

    def moved(name: str, in_readout: str) -> float:
        return figure(whole, in_readout) + weight * (figure(ours, name) - figure(theirs, in_readout))

    def reach(end: str, middle: str | None, weight: float, extra: float) -> float:
        """Returns how far a figure lies from the `middle` one, or from zero."""
        own, part, total = (
            figure(each, end) - (figure(each, middle) if middle else 0) for each in (ours, theirs, whole)
        )
        return sqrt((weight * own) ** 2 + max(total**2 - (weight * part) ** 2, 0) + extra**2)

    effect, baseline = moved("effect", "effect") + added, moved("baseline", "control_mean") - in_control
    spillover, lift, low, high = weight * figure(ours, "spillover_effect") + added, None, None, None
    if baseline and all(each["relative_ci_low"] is not None for each in (ours, theirs, whole)):
        lift, of_total = effect / abs(baseline), weight * figure(ours, "baseline") / baseline
        low = lift - reach("relative_ci_low", "relative_effect", of_total, margin / baseline)
        high = lift + reach("relative_ci_high", "relative_effect", of_total, margin / baseline)
    return replace(
        launch,
        assumption=f"{launch.assumption} {ASSUMPTION_OF_A_COUNT if hidden else ASSUMPTION}",
        direct_effect=effect - spillover,
        spillover_effect=spillover,
        spillover_std_error=sqrt((weight * figure(ours, "spillover_std_error")) ** 2 + variance),
        effect=effect,
        std_error=reach("std_error", None, weight, sqrt(variance)),
        ci_low=effect - reach("ci_low", "effect", weight, margin),
        ci_high=effect + reach("ci_high", "effect", weight, margin),
        relative_effect=lift,
        relative_ci_low=low,
        relative_ci_high=high,
        baseline=baseline,
    )


def as_twin(own: LaunchEffect, twin: LaunchEffect, scale: float) -> LaunchEffect:
    """Returns the `twin`'s effect at this multiple of its scale, with the spillover of `own`.

    A count's two ends share the members' effect. Their newcomers' parts measure one thing too, but differ by chance.
    """
    if own.status != OK or twin.status != OK:
        return own
    figures = {name: scale * getattr(twin, name) for name in ("effect", "std_error", "ci_low", "ci_high", "baseline")}
    figures |= {name: getattr(twin, name) for name in ("relative_effect", "relative_ci_low", "relative_ci_high")}
    return replace(own, direct_effect=figures["effect"] - own.spillover_effect, **figures)
