"""Says which design `max_cluster_size: auto` chooses, and whether it has the power that is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.helpers.words import counted, percent
from spillover_assets.studies.plan.designs import Design, Question, written_lift


@dataclass(frozen=True)
class Recommendation:
    design: Design
    """Auto's choice, at the experiment's own traffic and duration. If it was assigned elsewhere, the project's cap."""
    enough_power: bool
    reason: str
    advice: str
    """Whether the power is enough, and if not, what would give more."""


def units(design: Design) -> str:
    if design.design == "user":
        return "by user"
    if design.max_cluster_size is None:
        return "by uncapped clusters"
    return f"by clusters of at most {design.max_cluster_size:,} users"


def _size(design: Design) -> str:
    return f"on {percent(design.traffic)} of traffic for {counted(design.days, 'day')}"


def describe(design: Design) -> str:
    return f"{units(design)}, {_size(design)}"


def recommend(designs: Sequence[Design], configured: Design, question: Question) -> Recommendation:
    """Returns the design that is marked as auto's, with the traffic and duration of the `configured` one."""
    alike = [one for one in designs if (one.traffic, one.days) == (configured.traffic, configured.days)]
    chosen = next((one for one in alike if one.auto), configured)
    by_user = next(one for one in alike if one.design == "user")
    enough = chosen.weakest(question)[0] <= question.effect
    return Recommendation(chosen, enough, _reason(chosen, by_user, configured), _advice(chosen, designs, question))


def _reason(chosen: Design, by_user: Design, configured: Design) -> str:
    if not chosen.auto:
        return f"It was assigned elsewhere, so there is no design to choose. These figures are {describe(chosen)}."
    said = f"Randomise {describe(chosen)}."
    if chosen.design == "user":
        return f"{said} Clustering is not worth it here, though a readout by user misses all spillover."
    if chosen.hidden_spillover is not None:
        said += f" The readout would miss {chosen.hidden_spillover:.0%} of the spillover."
    if chosen.launch_error is not None and by_user.launch_error is not None:
        own = configured.launch_error if configured not in (chosen, by_user) and configured.enough_clusters else None
        said += (
            f" Expect the effect at full rollout to be off by {chosen.launch_error:.0%} of itself, against "
            f"{by_user.launch_error:.0%} by user{'' if own is None else f' and {own:.0%} as now set'}."
        )
    return said


def _advice(chosen: Design, designs: Sequence[Design], question: Question) -> str:
    effect = percent(question.effect)
    if not question.deciding:
        return "No primary metric varies before the start, so the power is not known."
    if chosen.weakest(question)[0] <= question.effect:
        return f"That is enough power for a lift of {effect}."
    said = f"That is too little power for a lift of {effect}."
    larger = [one for one in designs if one.has_units_of(chosen) and one.traffic >= chosen.traffic]
    if powered := [one for one in larger if one.weakest(question)[0] <= question.effect]:
        least = min(powered, key=lambda one: one.traffic * one.days)
        found = written_lift(least.weakest(question)[0])
        return f"{said} It would detect {found} {_size(least)}: change arms and end to that, and plan again."
    most = min(larger, key=lambda one: one.weakest(question)[0])
    if (found := written_lift(most.weakest(question)[0])) != written_lift(chosen.weakest(question)[0]):
        said += f" Even {_size(most)} it would detect only {found}."
    return f"{said} Name fewer or steadier metrics under primary, or look for a larger lift with --effect."
