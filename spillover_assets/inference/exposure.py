"""How much of the spillover behavior stays inside an arm: WGSR and the exposure contrast.

Everywhere here, `shares` maps each arm of one design to its planned share of all traffic, control first.
"""

from collections.abc import Mapping
from dataclasses import dataclass

EventCounts = Mapping[tuple[str, str | None], float]
"""Events by (sender's arm, receiver's arm), without self-events. A receiver in no arm is None."""


@dataclass(frozen=True)
class Exposure:
    """One arm's WGSR and exposure contrast. Either is None with no events, and control has no contrast."""

    wgsr: float | None
    exposure_contrast: float | None


def observed_exposure(
    shares: Mapping[str, float], events: EventCounts, events_by_served_arm: EventCounts | None = None
) -> dict[str, Exposure]:
    """Each arm's WGSR and exposure contrast, from the events that the users of one design sent.

    In `events` a receiver has an arm only if they are in this design. `events_by_served_arm` counts the same events
    by the arm that the receiver gets in either design; leave it out when there is one design.
    """
    control = next(iter(shares))
    served = events if events_by_served_arm is None else events_by_served_arm
    return {
        arm: Exposure(
            _wgsr(arm, shares, events), None if arm == control else _exposure_contrast(arm, control, events, served)
        )
        for arm in shares
    }


def expected_exposure(
    shares: Mapping[str, float], inside: float, across: float, to_strangers: float = 0.0
) -> dict[str, Exposure]:
    """The WGSR and exposure contrast that a random assignment of the clusters gives on average.

    The amounts, counts or shares alike, are of the events that members of the population send: `inside` their own
    cluster, `across` to other members, and `to_strangers`. For a design by user, `inside` is zero.
    """
    total = inside + across + to_strangers
    if total <= 0:
        return dict.fromkeys(shares, Exposure(None, None))
    events: dict[tuple[str, str | None], float] = {}
    for sender in shares:
        for receiver, share in shares.items():
            events[sender, receiver] = across * share + (inside if sender == receiver else 0.0)
        events[sender, None] = to_strangers + across * max(0.0, 1 - sum(shares.values()))
    return observed_exposure(shares, events)


def containment_from(wgsr: float, share: float) -> float:
    """The share of contact inside clusters that gives this WGSR on average, in an arm with this share of traffic.

    >>> [containment_from(wgsr, 0.5) for wgsr in (0.5, 0.75, 1.0)]
    [0.0, 0.5, 1.0]
    """
    inside = share * max(0.0, 2 * wgsr - 1)
    return inside / (inside + 1 - wgsr)


def _wgsr(arm: str, shares: Mapping[str, float], events: EventCounts) -> float | None:
    """The arm's events within itself over those plus its events to its counterpart, each divided by planned share."""
    control, *treatments = shares
    counterpart = treatments if arm == control else [control]
    counterpart_share = sum(shares[other] for other in counterpart)
    if shares[arm] <= 0 or counterpart_share <= 0:
        return None
    kept = events.get((arm, arm), 0) / shares[arm]
    crossed = sum(events.get((arm, other), 0) for other in counterpart) / counterpart_share
    return kept / (kept + crossed) if kept + crossed > 0 else None


def _exposure_contrast(arm: str, control: str, events: EventCounts, served: EventCounts) -> float | None:
    """The share of the arm's events that reach users with its treatment, minus that share of control's events."""
    sent = {group: sum(n for (sender, _), n in events.items() if sender == group) for group in (arm, control)}
    if not all(sent.values()):
        return None
    return served.get((arm, arm), 0) / sent[arm] - served.get((control, arm), 0) / sent[control]
