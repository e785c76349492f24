"""The design to run, and why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.inference.estimate import FEW_BUCKETS
from spillover_assets.inference.interference import MIN_CONTRAST_GAP
from spillover_assets.studies.plan.designs import Design, Question

NEGLIGIBLE_CONTRAST = 0.02
NEGLIGIBLE_RATIO = 1.25
"""Detectable effects within this ratio count as equal, since they vary by more from one week to the next."""


@dataclass(frozen=True)
class Recommendation:
    design: Design | None
    enough_power: bool
    reason: str


def in_days(days: int) -> str:
    return f"{days} day{'s' * (days != 1)}"


def describe(design: Design) -> str:
    cap = design.max_cluster_size
    units = (
        "by user" if design.design == "user" else f"by clusters of at most {cap:,}" if cap else "by uncapped clusters"
    )
    return f"{units} on {design.traffic * 100:g}% of traffic for {in_days(design.days)}"


def recommend(designs: Sequence[Design], question: Question) -> Recommendation:
    """Of the designs with enough power, the one that hides least spillover; among near equals, the cheapest."""
    if not question.deciding:
        return Recommendation(None, False, "No design has enough power: no primary metric varies before the start.")
    sound = [design for design in designs if math.isfinite(weakest(design, question)[0])]
    sound = [design for design in sound if design.effective_clusters_per_arm >= FEW_BUCKETS]
    if not sound:
        reason = "No design has enough power: each has too few clusters, buckets or events to detect any lift."
        return Recommendation(None, False, reason)
    containing = [design for design in sound if (design.exposure_contrast or 0) >= MIN_CONTRAST_GAP]
    by_user = [design for design in sound if design.design == "user"]
    for candidates in containing, by_user:
        if powered := [design for design in candidates if weakest(design, question)[0] <= question.effect]:
            chosen = _least_hidden(powered)
            return Recommendation(chosen, True, _why(chosen, question, bool(containing)))
    candidates = containing or sound
    cap = _least_hidden(_near_best(candidates, question)).max_cluster_size
    chosen = _least_hidden(_near_best([design for design in candidates if design.max_cluster_size == cap], question))
    nearest = "the nearest that contains spillover" if containing else "the nearest"
    reason = (
        f"No design has enough power to detect {question.effect * 100:g}%: {nearest} is {describe(chosen)}, "
        f"which {detects(chosen, question)}."
    )
    return Recommendation(chosen, False, reason)


def weakest(design: Design, question: Question) -> tuple[float, str]:
    """The largest detectable lift among the deciding metrics, and that metric's name."""
    return max((design.smallest_effect(metric, question) or math.inf, metric) for metric in question.deciding)


def _near_best(designs: Sequence[Design], question: Question) -> list[Design]:
    best = min(weakest(design, question)[0] for design in designs)
    return [design for design in designs if weakest(design, question)[0] <= NEGLIGIBLE_RATIO * best]


def _least_hidden(designs: Sequence[Design]) -> Design:
    # Containment drifts with duration, which is no reason to run for less time, so caps are compared at their best.
    contrast: dict[int | None, float] = {}
    for design in designs:
        cap = design.max_cluster_size
        contrast[cap] = max(contrast.get(cap, 0), design.exposure_contrast or 0)
    near = [one for one in designs if contrast[one.max_cluster_size] >= max(contrast.values()) - NEGLIGIBLE_CONTRAST]
    return min(near, key=lambda one: (one.rehearsed_days < one.days, one.traffic * one.days, -one.effective_clusters))


def detects(design: Design, question: Question) -> str:
    effect, metric = weakest(design, question)
    if math.isinf(effect):
        return f"has too little data to detect any lift in {metric}"
    basis = f" (extrapolated from {in_days(design.rehearsed_days)})" if design.rehearsed_days < design.days else ""
    return f"detects a lift of {effect:.1%} in {metric}{basis}"


def _why(design: Design, question: Question, clusters_contain: bool) -> str:
    start, finds = f"Randomise {describe(design)}", detects(design, question)
    if design.design == "cluster":
        return (
            f"{start}: it {finds}, and is the cheapest of the designs that detect {question.effect * 100:g}% "
            f"and hide the least spillover ({design.hidden_spillover:.0%})."
        )
    if clusters_contain:
        against = f"no cluster design has enough power to detect {question.effect * 100:g}%"
    elif design.exposure_contrast is None:
        against = "the spillover behavior did not occur in the rehearsal"
    else:
        against = f"no usable clustering contains {MIN_CONTRAST_GAP:.0%} of the spillover behavior"
    return f"{start}, since {against}: it {finds}, but all spillover stays hidden."
