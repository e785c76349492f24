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
from spillover_assets.inference.rollout.outcome import Predictor, inverse, predictors
from spillover_assets.inference.rollout.sums import Reals, combined, dot, narrowed, sums_by

CLEAR_GAIN, LIKELY_COST = 2.0, 0.6
"""A gain is at others' cost if it is this many standard errors, and a launch keeps under half with this chance."""
_LEAST_SHARE, _MOST_LIKENESS, _MOST_LEVERAGE = 0.01, 0.9, 0.5
_NO_ERROR, _UNKNOWN = 1e-9, 1e6
_BEYOND_CHANCE = 4.0
"""Friends' arms were not drawn independently if they are alike, or unlike, by this many standard errors."""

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
        draw, own = exposure.draw, count.end
        ends = count.ends(draw.arm)
        means = np.array([end.total[: len(counted)].mean(dtype=float, where=counted) for end in ends])
        ends = [end.times(counted / means.mean(), len(counted), draw.time.dtype) for end in ends]
        totals = [end.total for end in ends]
        outcomes = np.array([*totals, sum(end.total - end.across for end in ends) / 2])
        self.user = Predictor(_known(exposure, degrees, covariates), outcomes, totals[0] + totals[1], counted, False)
        compare = _OwnArm(exposure, self.user)
        readouts, errors, residuals = _readouts(exposure, compare, ends, outcomes)
        third = None
        if has_ties and readouts.is_random:
            fitted = outcomes[:INSIDE] - residuals[:INSIDE]
            third = bystander_moments(exposure, ends, fitted, self.user, readouts.crossing, compare.unexplained)
        del ends, residuals
        self.assumption = ASSUMPTION if third else NARROW_ASSUMPTION
        mixture, from_others = weigh(readouts, third, own)
        self.freedom = degrees_of_freedom(errors.sum(axis=0), per_term=1)  # a count's terms have heavy tails

        effects, by_end = readouts.effects, readouts.effects[:INSIDE] + readouts.effects[INSIDE]
        rising = int(np.abs(by_end).argmax())
        below = mixture.chance_below(by_end[rising] / 2, self.freedom)
        is_clear = abs(by_end[rising]) > CLEAR_GAIN * np.linalg.norm(errors[rising] + errors[INSIDE])
        is_moved = is_clear and readouts.is_random and (below if by_end[rising] > 0 else 1 - below) > LIKELY_COST
        self.at_others_cost = bool(is_moved and rising == own and count.gain * by_end[own] > 0)
        """Whether the arm clearly gains at this end, and yet a launch would likely gain under half as much."""
        if is_moved:  # the estimate then takes rivalry as seriously as the interval does
            mixture = replace(mixture, weights=mixture.chances)
        self.fit = mixture.times(scale := float(means.mean()))
        self.scatter = self.fit.scatter_by(self.fit.weights)

        tests = [(effects[1 - own], float(np.linalg.norm(errors[1 - own]))), *([third.test(own)] if third else [])]
        self.scores = [float(score / error) for score, error in tests if error > _NO_ERROR]
        """The tests of spillover, in standard errors: from the other end's arm, and from third people's."""

        treated, chance = np.count_nonzero(draw.treated & counted) / self.user.users, readouts.treated_share
        spilt = scale * chance * from_others
        had = scale * treated * by_end + spilt
        shown = slice(None) if is_same_level(*(means - had)) else slice(own, own + 1)  # twins share their baseline
        self.mean, self.had, self.into_control = (float(each[shown].mean()) for each in (means, had, spilt))
        self.owed = treated + (chance - treated) * readouts.crossing / 2

        direct, spillover = mixture.estimate.tolist()
        added = compare.traits.level * (exposure.share * spillover + draw.treated * exposure.share.dtype.type(direct))
        self._scale, self._effects, self._unexplained = scale, added, added + compare.residuals(totals[own] - added)

    def effects(self, part: slice) -> Reals:
        """Returns what the arm added to these members' outcomes, if that is in proportion to their levels."""
        return self._scale * self._effects[part].astype(float)

    def unexplained(self, part: slice) -> Reals:
        """Returns these members' outcomes less what their predictors explain, which leaves effect plus residual."""
        return self._scale * self._unexplained[part].astype(float)


def _known(exposure: Exposure, degrees: Reals, covariates: Floats) -> list[Reals]:
    """Returns the usual predictors, and in a design by cluster those of the events inside a member's unit."""
    reach, blocks = exposure.reach, [degrees, exposure.reach.total[None]]
    if reach.inside.any():
        contained = reach.inside / np.where(reach.total > 0, reach.total, 1)
        blocks += [reach.inside[None], *(narrowed(contained * np.nan_to_num(each))[None] for each in covariates.T)]
    return predictors(covariates, blocks, exposure.draw)


class _OwnArm:
    """Compares the arms on some outcomes, adjusted for what was known before the start. All users weigh the same."""

    def __init__(self, exposure: Exposure, user: Predictor) -> None:
        draw, traits = exposure.draw, user.traits(slice(None))
        self.draw, self._user, self.traits = draw, user, traits
        self._weighted = user.known * (traits.counted / traits.variance)
        self._inverse = inverse(dot(self._weighted, user.known))
        self._weights = traits.counted / draw.spread
        forms = np.array([traits.counted, traits.level, exposure.reach.total])
        sums = dot(forms, traits.counted)
        shape = combined(user.users * DIRECT_PRIOR / DIRECT_PRIOR[sums > 0].sum() / np.where(sums, sums, 1), forms)
        self._cause = self.residuals(draw.treated * shape)
        self._divisor = float(dot(self._cause, self._weights * draw.shock))
        # The fit takes up part of a large or active unit's own noise, which is put back as by the jackknife.
        known = np.array([draw.by_unit(row * traits.counted) for row in user.known])
        leverage = np.sum(known * (self._inverse @ known), axis=0) / np.maximum(draw.by_unit(traits.variance), 1e-9)
        self._widening = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)) / self._divisor

    def residuals(self, rows: Reals) -> Reals:
        """Returns the rows less their regression on the predictors."""
        return rows - combined(dot(rows, self._weighted) @ self._inverse, self._user.known)

    def __call__(self, rows: Reals) -> tuple[Floats, Reals]:
        """Returns the effect of a member's own arm on each row, and what that and the predictors leave of the rows."""
        left = self.residuals(rows)
        effects = dot(left, self._weights * self.draw.shock) / self._divisor
        for row, effect in zip(left, effects.tolist(), strict=True):
            row -= effect * self._cause
        return effects, left

    def unexplained(self, rows: Reals) -> Reals:
        """Returns what a member's own arm and the predictors leave of the rows."""
        return self(rows)[1]

    def errors(self, residuals: Reals) -> Floats:
        """Returns each unit's term in the error of each effect."""
        loads = sums_by(self.draw.unit, self.draw.units, residuals, self._weights)
        return np.array([self.draw.errors(each) for each in loads]) * self._widening


def _readouts(exposure: Exposure, compare: _OwnArm, ends: list[End], outcomes: Reals) -> tuple[Readouts, Floats, Reals]:
    """Compares the arms on the `outcomes`: each end's total, and the events inside units.

    Also returns each unit's terms in the errors of the effects, and the outcomes' residuals.
    """
    effects, residuals = compare(outcomes)
    errors = compare.errors(residuals)
    # Each end's readout holds the events inside a unit, so those are taken out and counted once.
    effects[:INSIDE] -= effects[INSIDE]
    errors[:INSIDE] -= errors[INSIDE]
    across, treated = ends[0].across + ends[1].across, ends[0].treated + ends[1].treated
    traits, total, crossed = compare.traits, exposure.reach.total, float(across.sum(dtype=float))
    crossing = max(crossed / float(outcomes[:INSIDE].sum(dtype=float)), _LEAST_SHARE)
    seen = float(treated.sum(dtype=float)) / (crossed or 1)
    chance = exposure.treated_share() or min(max(seen, _LEAST_SHARE), 1 - _LEAST_SHARE)

    # Treated users' events may lean toward treated users. Earlier ties foretell some of that, since the draw may have
    # given like arms to many friends, or to few. The rest is the interaction of the two ends' arms.
    leaning = treated - chance * across
    foretold = traits.counted * traits.level * exposure.by_chance / np.where(total > 0, total, 1)
    foretold *= float(dot(foretold / traits.variance, leaning) / (dot(foretold / traits.variance, foretold) or np.inf))
    scale = 2 * chance * (1 - chance)
    (likeness, interaction), left = compare(np.array([foretold, (leaning - foretold) / scale]))
    by_chance, variance = 2 * np.square(compare.errors(left)).sum(axis=1)  # each pair is in the terms of two units
    is_random = bool(likeness**2 <= _BEYOND_CHANCE**2 * by_chance)
    if not is_random:  # as when arms alternate along the ids: all of the leaning is then put down to that
        likeness, interaction = likeness + scale * interaction, 0.0
    likeness *= np.count_nonzero(traits.counted) / (crossed or np.inf)
    # The same chance moves both ends' readouts, and the units' terms hold only half of that variance.
    moved = np.r_[effects[:INSIDE][::-1], 0] * chance * (1 - chance) / crossing
    covariance = errors @ errors.T + variance / 2 * np.outer(moved, moved)
    likeness, variance = np.clip(likeness, -_MOST_LIKENESS, _MOST_LIKENESS), variance if is_random else _UNKNOWN
    return (
        Readouts(effects, covariance, interaction, variance, chance, crossing, likeness, is_random),
        errors,
        residuals,
    )
