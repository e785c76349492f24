"""Why `max_cluster_size: auto` chose a design, in words."""

from spillover_assets.config.experiments import Experiment
from spillover_assets.inference.design.search import LEAST_CLUSTERS, Candidate
from spillover_assets.pipeline.scope import span
from spillover_assets.stages.assignments.own_clusters import Span


def reason_for(
    chosen: Candidate, ranked: list[Candidate], experiment: Experiment, days: tuple[Span, Span] | None
) -> str:
    """Says why `chosen` was chosen among the candidates in `ranked`, which has the least expected error first.

    `days` are the days that were clustered and those that were held out, or None if nothing was rehearsed.
    """
    share = min(experiment.waves[-1].arms.values())
    if days is None:
        why = [f"Randomise {_design(chosen)}. The window has under two days of contact, so nothing could be rehearsed."]
        if chosen.max_cluster_size > 1:
            why.append("This is the cap of the weekly snapshots, lowered if the smallest arm needs more clusters.")
    elif chosen.max_cluster_size == 1:
        why = [_why_by_user(chosen, ranked, share), _basis(days)]
    else:
        why = [_why_clusters(chosen, ranked), *_for_power(chosen, ranked, share), _basis(days)]
    return " ".join([*why, *_limit(chosen, ranked, experiment)])


def _design(candidate: Candidate) -> str:
    cap = candidate.max_cluster_size
    return "by user" if cap == 1 else f"by clusters of at most {cap:,} users, with balance {candidate.balance:g}"


def _error(candidate: Candidate) -> str:
    assert candidate.expected is not None
    return f"{candidate.expected.error:.0%}"


def _trade(candidate: Candidate) -> str:
    assert candidate.measured is not None
    kept, cost = candidate.measured.containment or 0, candidate.measured.design_effect
    return f"kept {kept:.0%} of later contact inside, for {cost:.1f} times the variance of a design by user"


def _basis(days: tuple[Span, Span]) -> str:
    return f"The figures come from clustering {span(*days[0])} and measuring {span(*days[1])}."


def _why_clusters(chosen: Candidate, ranked: list[Candidate]) -> str:
    by_user = next(each for each in ranked if each.max_cluster_size == 1)
    return (
        f"Randomise {_design(chosen)}. Such clusters {_trade(chosen)}. The launch effect's expected error is "
        f"{_error(chosen)} of the effect, against {_error(by_user)} by user."
    )


def _for_power(chosen: Candidate, ranked: list[Candidate], share: float) -> list[str]:
    least = next(each for each in ranked if each.is_eligible(share))
    if not (least.measured and chosen.measured) or least.measured.design_effect <= chosen.measured.design_effect:
        return []
    return [f"A cap of {least.max_cluster_size:,} has a like error, {_error(least)}, and less power."]


def _why_by_user(chosen: Candidate, ranked: list[Candidate], share: float) -> str:
    if chosen.measured and chosen.measured.containment is None:
        return "Randomise by user: earlier users had no contact on the held-out days, so clusters would contain none."
    best = next((each for each in ranked if each is not chosen and each.is_eligible(share)), None)
    if best is None:
        return f"Randomise by user: no clusters would leave the smallest arm {LEAST_CLUSTERS} effective clusters."
    return (
        f"Randomise by user: clustering is not worth it. The best clusters, of at most {best.max_cluster_size:,} "
        f"users, {_trade(best)}. The launch effect's expected error is {_error(chosen)} of the effect, against "
        f"{_error(best)} with them{', which is too small a gain' if best.error < chosen.error else ''}."
    )


def _limit(chosen: Candidate, ranked: list[Candidate], experiment: Experiment) -> list[str]:
    first, final = (chosen.effective_clusters * min(experiment.waves[step].arms.values()) for step in (0, -1))
    units = "users" if chosen.max_cluster_size == 1 else "effective clusters"
    said = [f"The smallest arm can expect {final:,.0f} {units}."]
    if final < LEAST_CLUSTERS:
        said.append(f"That is under {LEAST_CLUSTERS}, so its intervals may not hold: give it more traffic.")
    elif first < LEAST_CLUSTERS:
        said.append(f"It starts with {first:,.0f}, so intervals early in the ramp may not hold.")
    if chosen.expected and not ranked[0].is_eligible(min(experiment.waves[-1].arms.values())):
        said.append(
            f"A cap of {ranked[0].max_cluster_size:,} promised an error of {_error(ranked[0])}, but could leave that "
            f"arm under {LEAST_CLUSTERS} effective clusters."
        )
    return said
