"""The regression of one outcome on each member's own arm and exposure, with the draw as the instrument."""

import numpy as np
from scipy.special import ndtr

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.averaging import DIRECT, Average, Belief, Moments, average
from spillover_assets.inference.rollout.draw import effective_count
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.forms import DIRECT_PRIOR, FORMS, PRIOR, PRIOR_IF_YES_OR_NO
from spillover_assets.inference.rollout.outcome import Predictor

FEWEST_DEGREES_OF_FREEDOM = 4.0
# In a design by user, the prior's standard deviation is this many times the readout.
WIDEST_BELIEF = 6.0


class Regression:
    """Each instrument is a member's own arm, or the arms of their ties in other clusters, times a weight.

    The first is the plain comparison of the arms, so the sum of the two effects is a readout plus the spillover that
    the readout hides. By cluster, the next compares members by the share of their ties that their cluster holds.
    The last two stress quiet members and active ones, which tells the forms apart. The weights follow from what was
    known before the start, so their constants affect precision, and whom the estimate stresses, but not its validity.
    """

    def __init__(self, exposure: Exposure, causes: Floats, user: Predictor, outcome: Floats) -> None:
        self._exposure, self._user, self._outcome = exposure, user, outcome
        draw, reach, counted = exposure.draw, exposure.reach, user.counted
        self._own = [counted / draw.spread]
        if reach.inside.any():
            self._own.append(counted * draw.time * reach.inside / (reach.total + 0.3 * user.variance))
        busy = reach.total + user.variance
        self._others = [
            counted / (busy * np.sqrt(np.sqrt(busy))),
            counted / user.variance,
            counted * np.sqrt(user.level) / (reach.total + 0.3),
        ]
        self._causes, instruments = causes, np.array(self._own + self._others)
        instruments[: len(self._own)] *= draw.shock
        instruments[len(self._own) :] *= exposure.by_chance
        products = user.products(instruments, causes, outcome)
        self._moments = moments = Moments(products[:, -1], products[:, :-1], len(self._own) + 1)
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
        means = causes.sum(axis=1) / user.users
        self.realised: Floats = np.array([means[:DIRECT] @ DIRECT_PRIOR, means[DIRECT:] @ self.fit.weights])
        """The shares of the direct effect and of the spillover at full rollout that the members have had."""
        self.effects: Floats = self.fit.slopes @ self._causes
        """What the arm has added to each member's outcome."""

    def _errors(self, slopes: Floats) -> Floats:
        """Each unit's contribution to each moment's error, if the effect is as `slopes` say."""
        exposure, left = self._exposure, self._user.residuals(self._outcome - slopes @ self._causes)
        loads = [exposure.draw.by_unit(left * each) for each in self._own]
        loads += [exposure.by_sending_unit(left * each) for each in self._others]
        return self._user.widening * np.array([exposure.draw.errors(each) for each in loads])

    def _test(self, no_spillover: Floats, errors: Floats) -> float | None:
        """A score test on the arms of other clusters alone, which no direct effect can mimic, however uneven."""
        row = len(self._own)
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
