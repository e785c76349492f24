"""The regression of one outcome on each member's own arm and exposure, with the draw as the instrument."""

import numpy as np
from scipy.special import ndtr

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.averaging import DIRECT, Average, Belief, Moments, average
from spillover_assets.inference.rollout.draw import effective_count
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.forms import DIRECT_PRIOR, FORMS, PRIOR, PRIOR_IF_YES_OR_NO, write_causes
from spillover_assets.inference.rollout.outcome import Predictor, inverse
from spillover_assets.inference.rollout.sums import Reals, add_by, blocks, combined

FEWEST_DEGREES_OF_FREEDOM = 4.0
# In a design by user, the prior's standard deviation is this many times the readout.
WIDEST_BELIEF = 6.0


class Terms:
    """The causes and the instruments, which any outcome of these members is regressed on.

    Each instrument is a member's own arm, or the arms of their ties in other clusters, times a weight.

    The first is the plain comparison of the arms, so the sum of the two effects is a readout plus the spillover that
    the readout hides. By cluster, the next compares members by the share of their ties that their cluster holds.
    The last two stress quiet members and active ones, which tells the forms apart. The weights follow from what was
    known before the start, so their constants affect precision, and whom the estimate stresses, but not its validity.
    """

    def __init__(self, exposure: Exposure, user: Predictor) -> None:
        self.exposure, self.user = exposure, user
        draw, reach = exposure.draw, exposure.reach
        self.own = own = 1 + bool(reach.inside.any())
        """How many of the first instruments take the member's own arm."""
        self.causes: Reals = np.empty((DIRECT + len(FORMS), len(draw.unit)), draw.time.dtype)
        self.weights: Reals = np.empty((own + 3, len(draw.unit)), draw.time.dtype)
        """The instruments, before they are multiplied by the arms."""
        at_launch, sums = np.zeros((2, len(self.causes)))
        on_causes, on_known = (np.zeros((own + 3 + len(user.known), len(each))) for each in (self.causes, user.known))
        for part in blocks(len(draw.unit)):
            traits, total, weights = user.traits(part), reach.total[part], self.weights[:, part]
            at_launch += write_causes(exposure, traits, part, self.causes[:, part])
            counted, variance, busy = traits.counted, traits.variance, total + traits.variance
            np.divide(counted, draw.spread[part], out=weights[0])
            if own > 1:
                np.divide(counted * draw.time[part] * reach.inside[part], total + 0.3 * variance, out=weights[1])
            np.divide(counted, busy * np.sqrt(np.sqrt(busy)), out=weights[own])
            np.divide(counted, variance, out=weights[own + 1])
            np.divide(counted * np.sqrt(traits.level), total + 0.3, out=weights[own + 2])
            rows = self._rows(part)
            on_causes += rows @ self.causes[:, part].T
            on_known += rows @ user.known[:, part].T
            sums += self.causes[:, part] @ counted
        self.scales: Floats = user.users / np.where(at_launch != 0, at_launch, 1)
        """What makes each cause add 1 to the mean outcome at full rollout."""
        self.means: Floats = sums * self.scales / user.users
        self._on_known, self._inverse = on_known[: own + 3], inverse(on_known[own + 3 :])
        self.of_causes = self._less_known(on_causes * self.scales)

    def _rows(self, part: slice) -> Reals:
        """The instruments, and then the weighted predictors."""
        weights, own, known = self.weights[:, part], self.own, self.user.known[:, part]
        rows = np.empty((len(weights) + len(known), weights.shape[1]), weights.dtype)
        np.multiply(weights[:own], self.exposure.draw.shock[part], out=rows[:own])
        np.multiply(weights[own:], self.exposure.by_chance[part], out=rows[own : len(weights)])
        np.multiply(known, weights[own + 1], out=rows[len(weights) :])
        return rows

    def of_outcome(self, outcome: Reals) -> tuple[Floats, Floats]:
        """Each instrument's sum with what the predictors leave of the outcome, and the outcome's slopes on those."""
        sums = sum((self._rows(part) @ outcome[part]).astype(float) for part in blocks(len(outcome)))
        return self._less_known(np.asarray(sums))

    def _less_known(self, products: Floats) -> tuple[Floats, Floats]:
        instruments, known = np.split(products, [len(self.weights)])
        slopes = self._inverse @ known
        return instruments - self._on_known @ slopes, slopes


class Regression:
    def __init__(self, terms: Terms, outcome: Reals) -> None:
        self._terms, self._outcome, user = terms, outcome, terms.user
        products, self._explained = terms.of_outcome(outcome)
        self._moments = moments = Moments(products, terms.of_causes[0], terms.own + 1)
        self._prior = PRIOR_IF_YES_OR_NO if user.yes_or_no else PRIOR

        readout = moments.outcome[0] / (moments.causes[0, :DIRECT] @ DIRECT_PRIOR)
        no_spillover = np.concatenate([readout * DIRECT_PRIOR, np.zeros(len(FORMS))])
        errors = self._errors(no_spillover)
        self.spillover_p_value = self._test(no_spillover, errors)
        fit = average(moments, errors @ errors.T, self._prior, np.array([readout, readout]) / 2, Belief())
        belief = self._belief(readout, errors[0], fit)
        errors = self._errors(fit.slopes)
        self.fit = average(moments, errors @ errors.T, self._prior, fit.estimate, belief)
        shares = (self.fit.weights @ self.fit.gains.sum(axis=1) @ errors[: moments.estimating]) ** 2
        self.freedom = max(3 * effective_count(shares), FEWEST_DEGREES_OF_FREEDOM)
        means = terms.means
        self.realised: Floats = np.array([means[:DIRECT] @ DIRECT_PRIOR, means[DIRECT:] @ self.fit.weights])
        """The shares of the direct effect and of the spillover at full rollout that the members have had."""

    def effects(self, part: slice, slopes: Floats | None = None) -> Reals:
        """What the arm has added to these members' outcomes: as fitted, or if the effect is as `slopes` say."""
        slopes, causes = self.fit.slopes if slopes is None else slopes, self._terms.causes[:, part]
        return combined(slopes * self._terms.scales, causes.astype(self._outcome.dtype, copy=False))

    def unexplained(self, part: slice, slopes: Floats | None = None) -> Reals:
        """These members' outcomes less their predictors' part. That leaves their `effects` and their residuals."""
        explained = self._explained - self._terms.of_causes[1] @ (self.fit.slopes if slopes is None else slopes)
        known = self._terms.user.known[:, part].astype(self._outcome.dtype, copy=False)
        return self._outcome[part] - combined(explained, known)

    def _errors(self, slopes: Floats) -> Floats:
        """Each unit's contribution to each moment's error, if the effect is as `slopes` say."""
        terms, draw = self._terms, self._terms.exposure.draw
        own, others = np.zeros((draw.units, terms.own)), np.zeros((draw.units, len(terms.weights) - terms.own))
        for part in blocks(len(draw.unit)):
            rows = terms.weights[:, part] * (self.unexplained(part, slopes) - self.effects(part, slopes))
            add_by(own, draw.unit[part], rows[: terms.own])
            terms.exposure.add_by_sending_unit(others, rows[terms.own :], part.start)
        return terms.user.widening * np.array([draw.errors(loads) for loads in (*own.T, *others.T)])

    def _test(self, no_spillover: Floats, errors: Floats) -> float | None:
        """A score test on the arms of other clusters alone, which no direct effect can mimic, however uneven."""
        row = self._terms.own
        if not errors[row].any():
            return None
        score = self._moments.outcome[row] - self._moments.causes[row] @ no_spillover
        return float(2 * ndtr(-abs(score) / np.linalg.norm(errors[row])))

    def _belief(self, readout: float, errors: Floats, unaided: Average) -> Belief:
        """A weak prior, for when few ties cross clusters or few are treated, and the data say little of spillover.

        The readout is the direct effect plus the share κ of the spillover. The prior takes those two to be independent
        and of like size, so it is narrow for a large κ. It widens if the data alone clearly show more.
        """
        own = self._moments.causes[0, :DIRECT] @ DIRECT_PRIOR
        kappa = max(self._moments.causes[0, DIRECT:] @ self._prior / own, 0)
        mean = readout * kappa / (1 + kappa**2)
        width = np.hypot(readout, 2 * np.linalg.norm(errors) / own) / (kappa + 1 / WIDEST_BELIEF)
        shown = max((unaided.estimate[1] - mean) ** 2 - 4 * unaided.scatter[1, 1], 0)
        return Belief(float(mean), float(1 / (width**2 + shown)))
