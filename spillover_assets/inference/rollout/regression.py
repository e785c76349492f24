"""The regression of one outcome on each member's own arm and exposure, with the draw as the instrument."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spillover_assets.helpers.compiled import kernel
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.averaging import DIRECT, Average, Belief, Moments, average
from spillover_assets.inference.rollout.draw import degrees_of_freedom
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.forms import (
    DIRECT_PRIOR,
    FORMS,
    PRIOR,
    PRIOR_IF_YES_OR_NO,
    Doses,
    write_causes,
    write_effects,
)
from spillover_assets.inference.rollout.outcome import Predictor, Traits, inverse
from spillover_assets.inference.rollout.sums import Reals, add_by, blocks, combined, dot

ASSUMPTION = "Spillover reaches a user through the contact that they receive from treated users."
# In a design by user, the prior's standard deviation is this many times the readout.
WIDEST_BELIEF = 6.0


class Fitted(NamedTuple):
    """Some values, such as an outcome, after their regression on what was known before the start."""

    products: Floats
    """The sum of each instrument times the residual that the predictors leave of some values."""
    slopes: Floats
    """The slopes of those values on the predictors."""


class Terms:
    """The sums over members that an instrumental-variable regression of some outcomes needs.

    The *causes* are the regressors: the member's own arm and their exposure, in each of the forms in `forms`. Each
    instrument is a weight times the shock to the member's own arm, or to the arms of their ties in other clusters.

    The first instrument is the plain comparison of the arms, so the sum of the two effects is a readout plus the
    spillover that the readout hides. In a design by cluster, the next compares members by the share of their ties
    that their cluster holds. The last two stress quiet members and active ones, which tells the forms apart. The
    weights follow from what was known before the start, so their constants affect precision, but not validity.
    """

    def __init__(self, exposure: Exposure, user: Predictor, outcomes: Sequence[Reals]) -> None:
        self.exposure, self.user, self.outcomes = exposure, user, outcomes
        draw, reach = exposure.draw, exposure.reach
        self.own = own = 1 + bool(reach.inside.any())
        """How many of the first instruments take the member's own arm."""
        self.count = own + 3
        """How many instruments there are."""
        at_launch, sums = np.zeros((2, DIRECT + len(FORMS)))
        products = np.zeros((self.count + len(user.known), len(sums) + len(user.known) + len(outcomes)))
        on_causes, on_known, on_outcomes = np.split(products, [len(sums), -len(outcomes)], axis=1)
        for part in blocks(len(draw.unit)):
            traits, known = user.traits(part), user.known[:, part]
            weights = self.weights(part, traits)
            columns = np.empty((len(sums) + len(known), known.shape[1]), known.dtype)
            causes, columns[len(sums) :] = columns[: len(sums)], known
            everyone = np.ones(known.shape[1], bool), reach.total[part]
            write_causes(Doses(*everyone, exposure.at_launch[part], exposure.reached[part]), traits, causes)
            at_launch += causes @ traits.counted
            write_causes(self.doses(part), traits, causes)
            # The instruments, and then the weighted predictors.
            rows = np.empty((len(on_known), weights.shape[1]), weights.dtype)
            np.multiply(weights[:own], draw.shock[part], out=rows[:own])
            np.multiply(weights[own:], exposure.by_chance[part], out=rows[own : self.count])
            np.multiply(known, weights[own + 1], out=rows[self.count :])
            products += np.vstack([columns @ rows.T, *(rows @ outcome[part] for outcome in outcomes)]).T
            sums += causes @ traits.counted
        self.scales: Floats = user.users / np.where(at_launch != 0, at_launch, 1)
        """The factor for each cause that makes it add 1 to the mean outcome at full rollout."""
        self.means: Floats = sums * self.scales / user.users
        slopes = inverse(on_known[self.count :]) @ np.hstack([on_causes * self.scales, on_outcomes])[self.count :]
        left = np.hstack([on_causes * self.scales, on_outcomes])[: self.count] - on_known[: self.count] @ slopes
        self.of_causes = Fitted(left[:, : len(sums)], slopes[:, : len(sums)])
        self.of_outcomes = [Fitted(*each) for each in zip(left.T[len(sums) :], slopes.T[len(sums) :], strict=True)]

    def doses(self, part: slice) -> Doses:
        now = self.exposure
        return Doses(now.draw.treated[part], now.reach.total[part], now.received[part], now.share[part])

    def weights(self, part: slice, user: Traits) -> Reals:
        """Returns each instrument's weight for these members. They are worked out on each pass, to save memory."""
        draw, reach = self.exposure.draw, self.exposure.reach
        weights = np.empty((self.count, len(user.counted)), reach.total.dtype)
        np.divide(user.counted, draw.spread[part], out=weights[0])
        _write_weights(user, reach.total[part], reach.inside[part], draw.time[part], weights[1:])
        return weights


@kernel
def _write_weights(user: Traits, total: Reals, inside: Reals, time: Reals, rows: Reals) -> None:
    counted, variance, level, _ = user
    share = np.float32(0.3)
    for n in range(len(total) if len(rows) > 3 else 0):
        rows[0, n] = counted[n] * time[n] * inside[n] / (total[n] + share * variance[n])
    quiet, steady, active = rows[-3], rows[-2], rows[-1]
    for n in range(len(total)):
        busy = total[n] + variance[n]
        quiet[n] = counted[n] / (busy * np.sqrt(np.sqrt(busy)))
        steady[n] = counted[n] / variance[n]
        active[n] = counted[n] * np.sqrt(level[n]) / (total[n] + share)


class Regression:
    def __init__(self, terms: Terms, number: int) -> None:
        """Fits the direct effect and the spillover for `terms.outcomes[number]`."""
        self.terms, self._outcome, user = terms, terms.outcomes[number], terms.user
        products, self._explained = terms.of_outcomes[number]
        self._moments = moments = Moments(products, terms.of_causes.products, terms.own + 1)
        self._prior = PRIOR_IF_YES_OR_NO if user.yes_or_no else PRIOR

        readout = moments.outcome[0] / (moments.causes[0, :DIRECT] @ DIRECT_PRIOR)
        no_spillover = np.concatenate([readout * DIRECT_PRIOR, np.zeros(len(FORMS))])
        errors = self._errors(no_spillover)
        self.scores = self._test(no_spillover, errors)
        fit = average(moments, errors @ errors.T, self._prior, np.array([readout, readout]) / 2, Belief())
        belief = self._belief(readout, errors[0], fit)
        errors = self._errors(fit.slopes)
        self.fit = average(moments, errors @ errors.T, self._prior, fit.estimate, belief)
        self.freedom = degrees_of_freedom(self.fit.weights @ self.fit.gains.sum(axis=1) @ errors[: moments.estimating])
        self.user, self.scatter = user, self.fit.scatter_by(self.fit.chances)
        realised = np.array([terms.means[:DIRECT] @ DIRECT_PRIOR, terms.means[DIRECT:] @ self.fit.weights])
        self.had = float(realised @ self.fit.estimate)
        """What the arm has added to the mean outcome of the two arms' members."""
        self.owed = float(realised @ self.scatter.sum(axis=1) / self.scatter.sum())
        """How much more that is, for each unit by which the effect is larger than estimated."""

    @property
    def into_control(self) -> float:
        """What the arm has added to the mean outcome in control."""
        control = (self.user.traits(slice(None)).counted > 0) & ~self.terms.exposure.draw.treated
        spilt = sum(dot(self.effects(part), control[part]) for part in blocks(len(control)))
        return float(spilt / np.count_nonzero(control))

    @property
    def assumption(self) -> str:
        likeliest = int(self.fit.chances.argmax())
        return (
            f"{ASSUMPTION} The likeliest of {len(FORMS)} forms ({self.fit.chances[likeliest]:.0%}) is that it "
            f"{FORMS[likeliest]}; the interval allows for all."
        )

    def effects(self, part: slice, slopes: Floats | None = None) -> Reals:
        """Returns what the arm added to these members' outcomes, by the fitted slopes or the given ones."""
        terms, effects = self.terms, np.empty_like(self._outcome[part])
        slopes = self.fit.slopes if slopes is None else slopes
        write_effects(terms.doses(part), terms.user.traits(part), slopes * terms.scales, effects)
        return effects

    def unexplained(self, part: slice, slopes: Floats | None = None) -> Reals:
        """Returns these members' outcomes less what their predictors explain, which leaves effect plus residual."""
        explained = self._explained - self.terms.of_causes.slopes @ (self.fit.slopes if slopes is None else slopes)
        known = self.terms.user.known[:, part].astype(self._outcome.dtype, copy=False)
        return self._outcome[part] - combined(explained, known)

    def _errors(self, slopes: Floats) -> Floats:
        """Returns each unit's term in the error of each instrument's sum, if the effect is as `slopes` say."""
        terms, draw = self.terms, self.terms.exposure.draw
        own, others = np.zeros((draw.units, terms.own)), np.zeros((draw.units, terms.count - terms.own))
        for part in blocks(len(draw.unit)):
            rows = terms.weights(part, terms.user.traits(part))
            rows = rows * (self.unexplained(part, slopes) - self.effects(part, slopes))
            add_by(own, draw.unit[part], rows[: terms.own])
            terms.exposure.add_by_sending_unit(others, rows[terms.own :], part.start)
        return terms.user.widening * np.array([draw.errors(loads) for loads in (*own.T, *others.T)])

    def _test(self, no_spillover: Floats, errors: Floats) -> list[float]:
        """Returns the score of other clusters' arms, in standard errors, if any tie crosses clusters."""
        row = self.terms.own
        score = self._moments.outcome[row] - self._moments.causes[row] @ no_spillover
        return [float(score / np.linalg.norm(errors[row]))] if errors[row].any() else []

    def _belief(self, readout: float, errors: Floats, unaided: Average) -> Belief:
        """A weak prior, for when few ties cross clusters or few are treated, and the data say little of spillover.

        The readout is the direct effect plus the share κ of the spillover. The prior takes those two to be independent
        and of like size, so it is narrow for a large κ. It widens if the data alone clearly show more.
        """
        own = self._moments.causes[0, :DIRECT] @ DIRECT_PRIOR
        kappa = max(self._moments.causes[0, DIRECT:] @ self._prior / own, 0)
        mean = readout * kappa / (1 + kappa**2)
        width = np.hypot(readout, 2 * np.linalg.norm(errors) / own) / (kappa + 1 / WIDEST_BELIEF)
        shown = max((unaided.estimate[1] - mean) ** 2 - 4 * unaided.scatter_by(unaided.chances)[1, 1], 0)
        return Belief(float(mean), float(1 / (width**2 + shown)))
