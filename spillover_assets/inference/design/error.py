"""The root mean square error to expect of the effect at full rollout."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import hypot, inf, sqrt

from spillover_assets.inference.design.held_out import Measured

WEAKEST_TIES = 0.4
"""Below this `tie_strength`, the estimate is taken to be withheld. The estimator asks for less, but ties fade."""
FORM_BIAS = 0.2
"""The share of the spillover that the estimate misses in a design by user, since its form is not known."""
LEAST_GAIN, CLEAR_GAIN = 0.1, 0.25
"""The share of the error that clusters must remove. It is the larger if they cost the readout, which decides, its
power, or if ties are so weak that the clusters will soon contain less than they did on the held-out days."""
DIRECT_EFFECT, SPILLOVER_SHARE = 2.8, 0.7
"""Variance and bias are weighed against an assumed effect. Its direct part is what a readout by user detects with 80%
power, in that readout's standard errors. Spillover is this share of the total."""
TOTAL_EFFECT = DIRECT_EFFECT / (1 - SPILLOVER_SHARE)


@dataclass(frozen=True)
class ExpectedError:
    """Each figure is a share of the total effect."""

    noise: float
    bias: float
    withheld: bool
    """Whether the ties are too weak for an estimate, so that the figures are the readout's."""
    readout_signal: float = 1.0
    """The readout's effect in its own standard errors, as a multiple of that by user. Under 1, it has less power."""

    @property
    def error(self) -> float:
        return hypot(self.noise, self.bias)

    def is_worth_it(self, by_user: "ExpectedError") -> bool:
        """Whether clusters with this error gain enough on a design by user to be run in its place."""
        gain = CLEAR_GAIN if self.withheld or self.readout_signal < 1 else LEAST_GAIN
        return self.error <= (1 - gain) * by_user.error


def expected_error(measured: Measured, shares: Iterable[float]) -> ExpectedError:
    """The error in the smallest treatment arm. `shares` are the arms' shares of all traffic, control first."""
    if measured.containment is None:  # with no contact, nothing spills over
        return ExpectedError(sqrt(measured.design_effect) / TOTAL_EFFECT, 0.0, False, measured.design_effect**-0.5)
    kept, variance = measured.containment, measured.design_effect
    hidden = (1 - kept) * SPILLOVER_SHARE
    signal = (1 - hidden) / (1 - SPILLOVER_SHARE) / sqrt(variance)
    if kept < 1 and measured.tie_strength < WEAKEST_TIES:
        return ExpectedError(sqrt(variance) / TOTAL_EFFECT, hidden, True, signal)
    # The hidden part is estimated from contact across clusters, and by scaling up the part that the readout shows.
    from_across = (1 - kept) ** 2 * measured.slope_variance * _thinning(*shares) if kept < 1 else 0.0
    from_inside = variance * ((1 - hidden) ** -2 - 1) / kept if kept else inf
    if from_across and from_inside:
        precision = 1 / from_across + 1 / from_inside
        variance += 1 / precision if precision else inf
    bias = FORM_BIAS * SPILLOVER_SHARE * sqrt(1 - kept)
    return ExpectedError(sqrt(variance) / TOTAL_EFFECT, bias, False, signal)


def _thinning(control: float, *treatments: float) -> float:
    """How much faster than the readout's the slope's variance grows as the arms shrink. It is 1 for two halves.

    The slope needs both a member who is measured and a friend who is treated. The readout needs only the first.
    """
    treated = min(treatments)
    return 1 / ((control + sum(treatments)) * treated * (1 - treated)) / (1 / control + 1 / treated)
