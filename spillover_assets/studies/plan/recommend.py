"""The design to run, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.helpers.words import counted, percent
from spillover_assets.inference.design.search import LEAST_CLUSTERS
from spillover_assets.studies.plan.designs import Design, Question, is_detectable

NEGLIGIBLE_ERROR_RATIO = 1.1
"""Expected errors within this ratio count as equal, so that no traffic is spent on so uncertain a gain."""
NEGLIGIBLE_RATIO = 1.25
"""Detectable effects within this ratio count as equal, since they vary by more from one week to the next."""


@dataclass(frozen=True)
class Recommendation:
    design: Design | None
    enough_power: bool
    reason: str


def _units(design: Design) -> str:
    if design.design == "user":
        return "by user"
    return f"by clusters of at most {design.max_cluster_size:,}" if design.max_cluster_size else "by uncapped clusters"


def describe(design: Design) -> str:
    return f"{_units(design)} on {percent(design.traffic)} of traffic for {counted(design.days, 'day')}"


def recommend(designs: Sequence[Design], question: Question) -> Recommendation:
    """Picks, among the designs with enough power, the one with the least expected error of the launch effect."""
    if not question.deciding:
        return Recommendation(None, False, "No design has enough power: no primary metric varies before the start.")
    clustered = worth_clustering(designs)
    by_user = [design for design in designs if design.design == "user" and design.enough_clusters]
    if powered := [design for design in clustered + by_user if weakest(design, question)[0] <= question.effect]:
        chosen = _least_error([design for design in powered if design.design == "cluster"] or powered)
        return Recommendation(chosen, True, _why(chosen, designs, question))
    failure = f"No design has enough power to detect {percent(question.effect)}"
    for candidates, nearest in (clustered, "the nearest that contains spillover"), (by_user, "the nearest"):
        if sound := [design for design in candidates if math.isfinite(weakest(design, question)[0])]:
            cap = _least_error(_near_best(sound, question)).max_cluster_size
            chosen = _least_error(_near_best([one for one in sound if one.max_cluster_size == cap], question))
            reason = f"{failure}: {nearest} is {describe(chosen)}, which {detects(chosen, question)}."
            return Recommendation(chosen, False, reason)
    return Recommendation(None, False, f"{failure}: each has too few clusters, buckets or events to detect a tripling.")


def worth_clustering(designs: Sequence[Design]) -> list[Design]:
    return [design for design in designs if design.enough_clusters and design.worth_clustering]


def why_not_cluster(designs: Sequence[Design]) -> str | None:
    """Says why clustering is not worth it, if that holds for all of these designs."""
    if worth_clustering(designs):
        return None
    clustered = [design for design in designs if design.design == "cluster" and design.enough_clusters]
    if all(design.exposure_contrast is None or design.launch_error is None for design in designs):
        why = "the spillover behavior did not occur between users on enough days"
    elif not clustered:
        why = f"no cap leaves the smallest arm {LEAST_CLUSTERS} effective clusters"
    else:
        best = min(clustered, key=_error)
        why = (
            f"of the caps that leave enough clusters, the best has an expected error of {best.launch_error:.0%} in the "
            f"launch effect, against {_by_user(best, designs).launch_error:.0%} by user"
        )
        why += ", which is too small a gain" * (_error(best) < _error(_by_user(best, designs)))
    return f"Clustering is not worth it: {why}."


def weakest(design: Design, question: Question) -> tuple[float, str]:
    """The largest detectable lift among the deciding metrics, and that metric's name. Infinite if it has none."""
    lifts = ((design.smallest_effect(metric, question), metric) for metric in question.deciding)
    return max((lift if is_detectable(lift) else math.inf, metric) for lift, metric in lifts)


def _error(design: Design) -> float:
    return math.inf if design.launch_error is None else design.launch_error


def _by_user(design: Design, designs: Sequence[Design]) -> Design:
    return next(other for other in designs if other.design == "user" and other.traffic == design.traffic)


def _near_best(designs: Sequence[Design], question: Question) -> list[Design]:
    best = min(weakest(design, question)[0] for design in designs)
    return [design for design in designs if weakest(design, question)[0] <= NEGLIGIBLE_RATIO * best]


def _least_error(designs: Sequence[Design]) -> Design:
    """Picks the least error. Of near equals it prefers a rehearsed duration, less traffic × days, then auto's cap."""
    least = min(map(_error, designs))
    near = [design for design in designs if _error(design) <= NEGLIGIBLE_ERROR_RATIO * least]
    return min(near, key=lambda one: (one.rehearsed_days < one.days, one.traffic * one.days, not one.auto, _error(one)))


def detects(design: Design, question: Question) -> str:
    effect, metric = weakest(design, question)
    if math.isinf(effect):
        return f"has so little power that even a tripling of {metric} cannot be detected"
    basis = (
        f" (extrapolated from {counted(design.rehearsed_days, 'day')})" if design.rehearsed_days < design.days else ""
    )
    return f"detects a lift of {effect:.1%} in {metric}{basis}"


def _why(chosen: Design, designs: Sequence[Design], question: Question) -> str:
    said, effect = f"Randomise {describe(chosen)}: it {detects(chosen, question)}.", percent(question.effect)
    if chosen.design == "cluster":
        return (
            f"{said} The launch effect's expected error is {chosen.launch_error:.0%}, against "
            f"{_by_user(chosen, designs).launch_error:.0%} by user. No design that detects {effect} has much less."
        )
    if worth_clustering(designs):
        said += f" Clusters would lower the launch effect's error, but not with the power to detect {effect}."
    return f"{said} In its readout, all spillover stays hidden."
