"""How a unit's arm changes the events between its earlier ties and third people.

A member's events with the unit itself are left out, since the comparison of the arms counts those. So a feature that
makes people write to strangers is not mistaken for one that takes attention from their friends.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.count import End
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import LEAST_LEVEL, Predictor
from spillover_assets.inference.rollout.sums import Reals, dot, sums_by

CLIPPED_AT = 2.0
"""Residuals are clipped at this many times their usual size. A few long conversations would drown the rest."""
_NOISE_POWER, _QUIET_POWER = 0.65, 1.25
"""A member's noise grows with this power of their level, and their weight falls with this one of how busy they are."""


class Bystanders(NamedTuple):
    """Four sums, each of a unit's shock times the events between its ties and third people.

    The first two are of what the ties sent, and the last two of what they received. In each pair, the first follows
    the ties along which a member expects to receive, and the second those along which they expect to send.
    """

    moments: Floats
    covariance: Floats
    causes: Floats
    """What each sum would be if a launch added 1 at its end, in a column for each of three causes. Those are the
    contact received from treated users, and the treated share of what a member sent, and of what they received."""

    def test(self, end: int) -> tuple[float, float]:
        """Returns the sum that best shows spillover onto one end, and its standard error."""
        return float(self.moments[2 * end]), float(np.sqrt(self.covariance[2 * end, 2 * end]))


def bystander_moments(
    exposure: Exposure,
    ends: Sequence[End],
    fitted: Reals,
    user: Predictor,
    crossing: float,
    residuals: Callable[[Reals], Reals],
) -> Bystanders:
    """Returns the sums that measure the effect on third people.

    Args:
        fitted: For each end, what a member's history and own arm predict of their total.
        crossing: The share of the events that are between two units.
        residuals: Takes out of some rows what a member's history and own arm predict of them.
    """
    draw, traits, (member, unit, directions) = exposure.draw, user.traits(slice(None)), exposure.ties_by_unit
    shock = draw.unit_shock.astype(draw.time.dtype).take(unit)
    weights = [
        each * (traits.counted / (total + traits.variance) ** _QUIET_POWER).take(member) for each, total in directions
    ]
    noise, steady = (traits.variance**_NOISE_POWER).take(member), (traits.counted / np.sqrt(traits.level)).take(member)
    contact = exposure.received * float(user.users / (crossing * dot(exposure.at_launch, traits.counted)))
    shares = (_treated_share(*each, traits.counted) for each in zip(ends, fitted, strict=True))
    doses, loads, causes = residuals(np.array([contact, *shares])), [], []
    for end, expected, (strength, total) in zip(ends, fitted, directions[::-1], strict=True):
        with_unit = (end.by_unit[member, unit] * end.scaling.take(member)).astype(shock.dtype, copy=False)
        predicted, share = expected.take(member), strength / np.where(total > 0, total, 1).take(member)
        share *= float(dot(with_unit, steady) / (dot(predicted * share, steady) or np.inf))  # ties only partly last
        rest = 1 - share
        left = end.total.take(member) - with_unit - predicted * rest
        limit = noise * float(CLIPPED_AT * np.sum(np.abs(left) / noise, dtype=float) / (len(left) or 1))
        responsive, left, usual = (np.abs(left) <= limit) * rest * shock, np.clip(left, -limit, limit), rest * noise
        for weight in weights:
            centred = left - usual * float(dot(weight, left) / (dot(weight, usual) or np.inf))
            loads.append(sums_by(unit, draw.units, centred, weight))
            causes.append(dot(doses, sums_by(member, len(expected), responsive, weight).astype(doses.dtype)))
    errors = user.widening * np.array([draw.errors(each) for each in loads])
    return Bystanders(np.array(loads) @ draw.unit_shock, errors @ errors.T, np.array(causes))


def _treated_share(end: End, expected: Reals, counted: Reals) -> Reals:
    """Returns each member's level times the treated share of their events, scaled to a mean of 1 at full rollout."""
    per_event = counted * (np.maximum(expected, 0) + LEAST_LEVEL) / np.where(end.total > 0, end.total, np.inf)
    return np.asarray(
        per_event * end.treated * float(np.count_nonzero(counted) / (dot(per_event, end.across) or np.inf))
    )
