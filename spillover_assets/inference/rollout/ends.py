"""The effect on a count of events between users, from the arms at both ends of each event.

A user's arm changes the events that they send, and those that other units send to them. Comparing the arms on each
measures it with no model and no earlier ties. What is left are the events between third people, which `bystanders`
measures along the earlier ties. `mechanisms` weighs all of these together.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.bystanders import bystander_moments
from spillover_assets.inference.rollout.count import Count, End, is_same_level
from spillover_assets.inference.rollout.draw import degrees_of_freedom
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.forms import DIRECT_PRIOR
from spillover_assets.inference.rollout.mechanisms import INSIDE, Readouts, weigh
from spillover_assets.inference.rollout.outcome import Predictor, Traits, inverse, predictors
from spillover_assets.inference.rollout.sums import Reals, dot

CLEAR_GAIN, LIKELY_COST = 2.0, 0.6
"""A gain is at others' cost if it is this many standard errors, and a launch keeps under half with this chance."""
_MOST_LIKENESS = 0.9

ASSUMPTION = (
    "The events between two users depend on the arms of both, and on those of their earlier ties, as when a message "
    "is passed on or takes attention from others."
)
NARROW_ASSUMPTION = (
    "The events between two users depend only on the arms of those two. Earlier ties say too little to show what "
    "reaches a third person, as when a message is passed on or takes attention from others."
)


class BothEnds:
    """One arm's effect on a count. Where `has_ties` is false, third people are taken to be unaffected.

    Both ends are put on the metric's own scale, and treated alike. So a count of events sent and its received twin get
    the same effect, or the same lift where the members send much more or less than they receive.
    """

    def __init__(
        self,
        exposure: Exposure,
        degrees: Reals,
        count: Count,
        counted: NDArray[np.bool_],
        covariates: Floats,
        has_ties: bool,
    ) -> None:
        draw, reach, own = exposure.draw, exposure.reach, count.end
        self.assumption = ASSUMPTION if has_ties else NARROW_ASSUMPTION
        ends = count.ends(draw.arm)
        scale = float(sum(end.total[: len(counted)] @ counted for end in ends)) / (2 * np.count_nonzero(counted))
        ends = [end.times(counted / scale, len(counted)) for end in ends]
        totals, across = np.array([end.total for end in ends]), np.array([end.across for end in ends])
        outcomes = np.vstack([totals, (totals - across).mean(axis=0)])
        contained = reach.inside / np.where(reach.total > 0, reach.total, 1)
        inside = [reach.inside[None], (contained * np.nan_to_num(covariates.T)).astype(contained.dtype)]
        known = predictors(covariates, [degrees, reach.total[None], *inside * bool(contained.any())], draw)
        self.user = Predictor(known, outcomes, totals.sum(axis=0), counted, yes_or_no=False)
        compare = _OwnArm(exposure, self.user)

        self._chance = chance = exposure.treated_share() or _treated_share(ends)
        effects, residuals = compare(outcomes)
        errors = compare.errors(residuals)
        # Each end's readout holds the events inside a unit, so those are taken out and counted once.
        effects[:INSIDE] -= effects[INSIDE]
        errors[:INSIDE] -= errors[INSIDE]
        crossing = max(across.sum() / totals.sum(), 0.02)
        third = None
        if has_ties:
            fitted = [total - left for total, left in zip(totals, residuals, strict=False)]
            third = bystander_moments(exposure, ends, fitted, self.user, crossing, lambda rows: compare(rows)[1])
        likeness, interaction, variance = _pairing(exposure, compare, ends, self.user.traits(slice(None)), chance)
        # Which pairs got like arms moves both readouts, and the terms of single units hold only half of that variance.
        moved = np.r_[effects[:INSIDE][::-1], 0] * chance * (1 - chance) / crossing
        readouts = Readouts(
            effects,
            errors @ errors.T + variance / 2 * np.outer(moved, moved),
            interaction,
            variance,
            chance,
            crossing,
            likeness,
        )
        mixture, from_others = weigh(readouts, third, own)
        self.freedom = degrees_of_freedom(errors.sum(axis=0))
        rising = int(np.abs(effects[:INSIDE] + effects[INSIDE]).argmax())
        readout, error = effects[rising] + effects[INSIDE], np.linalg.norm(errors[rising] + errors[INSIDE])
        below = mixture.chance_below(readout / 2, self.freedom)
        is_moved = abs(readout) > CLEAR_GAIN * error and (below if readout > 0 else 1 - below) > LIKELY_COST
        if is_moved:  # the estimate then takes rivalry as seriously as the interval does
            mixture = replace(mixture, weights=mixture.chances)
        self.at_others_cost = bool(is_moved and rising == own and count.gain * readout > 0)
        """Whether the arm clearly gains at this end, and yet a launch would likely gain under half as much."""
        self.fit = mixture.times(scale)
        self.scatter = self.fit.scatter_by(self.fit.weights)

        tests = [(effects[1 - own], float(np.linalg.norm(errors[1 - own]))), *([third.test(own)] if third else [])]
        self.scores = [float(score / error) for score, error in tests if error > 1e-9]
        """The tests of spillover, in standard errors: from the other end's arm, and from third people's."""

        treated = np.count_nonzero(draw.treated & counted) / self.user.users
        had = treated * (effects[INSIDE] + effects[:INSIDE]) + chance * from_others
        means = totals.sum(axis=1) / self.user.users
        shown = slice(None) if is_same_level(*(means - had)) else slice(own, own + 1)  # twins share their baseline
        self.mean, self.had, self.into_control = (
            scale * float(each[shown].mean()) for each in (means, had, chance * from_others)
        )
        self.owed = treated * (1 - crossing / 2) + chance * crossing / 2
        direct, spillover = self.fit.estimate
        self._effects = self.user.traits(slice(None)).level * (direct * draw.treated + spillover * exposure.share)
        self._unexplained = self._effects + compare.residuals(scale * totals[own] - self._effects)

    def effects(self, part: slice) -> Reals:
        """Returns what the arm added to these members' outcomes, if that is in proportion to their levels."""
        return np.asarray(self._effects[part])

    def unexplained(self, part: slice) -> Reals:
        """Returns these members' outcomes less what their predictors explain, which leaves effect plus residual."""
        return np.asarray(self._unexplained[part])


class _OwnArm:
    """Compares the arms on some outcomes, adjusted for what was known before the start. All users weigh the same."""

    def __init__(self, exposure: Exposure, user: Predictor) -> None:
        self.draw, self._user, traits = exposure.draw, user, user.traits(slice(None))
        self._weighted = user.known * (traits.counted / traits.variance)
        self._inverse = inverse(dot(self._weighted, user.known))
        self.weights: Reals = traits.counted / self.draw.spread
        forms = np.array([traits.counted, traits.level, exposure.reach.total])
        shape = (DIRECT_PRIOR / np.maximum(forms @ traits.counted, 1e-9)) @ forms
        self._cause = self.residuals(self.draw.treated * shape * (user.users / (shape @ traits.counted)))
        self._divisor = float(dot(self._cause, self.weights * self.draw.shock))

    def residuals(self, rows: Floats) -> Floats:
        """Returns the rows less their regression on the predictors."""
        return np.asarray(rows - dot(rows, self._weighted) @ self._inverse @ self._user.known)

    def __call__(self, rows: Floats) -> tuple[Floats, Floats]:
        """Returns the effect of a member's own arm on each row, and what that and the predictors leave of the rows."""
        left = self.residuals(rows)
        effects = dot(left, self.weights * self.draw.shock) / self._divisor
        return effects, left - np.outer(effects, self._cause)

    def errors(self, residuals: Floats) -> Floats:
        """Returns each unit's term in the error of each effect."""
        terms = [self.draw.errors(self.draw.by_unit(self.weights * row)) for row in residuals]
        return np.array(terms) * (self._user.widening / self._divisor)


def _treated_share(ends: list[End]) -> float:
    """Returns the share of the events with other units that were with treated users, which is never quite 0 or 1."""
    share = sum(end.treated.sum() for end in ends) / (sum(end.across.sum() for end in ends) or 1)
    return float(np.clip(share, 0.01, 0.99))


def _pairing(
    exposure: Exposure, compare: _OwnArm, ends: list[End], traits: Traits, chance: float
) -> tuple[float, float, float]:
    """Compares the arms on how far their events with other units lean toward treated users.

    Earlier ties foretell some of that, since the draw may have given like arms to many friends, or to few. The rest is
    the interaction: what it adds that both ends are treated, beyond what each adds alone. Returns the foretold
    difference in the treated share of those events, the interaction, and its variance.
    """
    across, total = ends[0].across + ends[1].across, exposure.reach.total
    leaning = ends[0].treated + ends[1].treated - chance * across
    foretold = traits.counted * traits.level * exposure.by_chance / np.where(total > 0, total, 1)
    foretold *= (foretold / traits.variance) @ leaning / ((foretold / traits.variance) @ foretold or np.inf)
    [likeness, effect], residuals = compare(np.array([foretold, (leaning - foretold) / (2 * chance * (1 - chance))]))
    likeness = np.clip(likeness * traits.counted.sum() / (across.sum() or np.inf), -_MOST_LIKENESS, _MOST_LIKENESS)
    variance = 2 * np.square(compare.errors(residuals[1:])).sum()  # each pair is in the terms of two units
    return float(likeness), float(effect), float(variance)
