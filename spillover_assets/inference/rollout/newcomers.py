"""Adds newcomers to the members' effect at full rollout."""

from dataclasses import replace
from math import sqrt

from spillover_assets.inference.estimate import OK, Estimate
from spillover_assets.inference.rollout.result import LaunchEffect

ASSUMPTION = "Newcomers have no earlier ties, so they count with the effect that the test measured on them."


def with_newcomers(launch: LaunchEffect, members: Estimate, everyone: Estimate, share: float) -> LaunchEffect:
    """Returns everyone's readout, with the members' part of it replaced by their effect at full rollout.

    `share` is the newcomers' share of the metric's denominator. The interval is the members' own, widened by as much
    variance as the newcomers add to the readout.
    """
    for each in (each for each in (everyone, members) if each.status != OK):
        return LaunchEffect(each.status, each.note)
    weight, ours, theirs, whole = 1 - share, launch.columns(), members.columns(), everyone.columns()

    def figure(columns: dict[str, str | float | None], name: str) -> float:
        return float(columns[name] or 0)

    def moved(name: str, in_readout: str) -> float:
        return figure(whole, in_readout) + weight * (figure(ours, name) - figure(theirs, in_readout))

    def reach(end: str, middle: str | None, weight: float) -> float:
        """Returns how far a figure lies from the `middle` one, or from zero."""
        own, part, total = (
            figure(each, end) - (figure(each, middle) if middle else 0) for each in (ours, theirs, whole)
        )
        return sqrt((weight * own) ** 2 + max(total**2 - (weight * part) ** 2, 0))

    effect, baseline = moved("effect", "effect"), moved("baseline", "control_mean")
    spillover, lift, low, high = weight * figure(ours, "spillover_effect"), None, None, None
    if baseline and all(each["relative_ci_low"] is not None for each in (ours, theirs, whole)):
        lift, of_total = effect / abs(baseline), weight * figure(ours, "baseline") / baseline
        low = lift - reach("relative_ci_low", "relative_effect", of_total)
        high = lift + reach("relative_ci_high", "relative_effect", of_total)
    return replace(
        launch,
        assumption=f"{launch.assumption} {ASSUMPTION}",
        direct_effect=effect - spillover,
        spillover_effect=spillover,
        spillover_std_error=launch.spillover_std_error and weight * launch.spillover_std_error,
        effect=effect,
        std_error=reach("std_error", None, weight),
        ci_low=effect - reach("ci_low", "effect", weight),
        ci_high=effect + reach("ci_high", "effect", weight),
        relative_effect=lift,
        relative_ci_low=low,
        relative_ci_high=high,
        baseline=baseline,
    )
