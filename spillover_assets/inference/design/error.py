"""The root mean square error to expect of the effect at full rollout."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import hypot, sqrt

from spillover_assets.inference.design.held_out import Measured

WEAKEST_TIES = 0.3
"""Below this `tie_strength`, the effect at full rollout is expected to be withheld."""
EXTRAPOLATION_BIAS = 0.25
"""The share of the spillover across clusters that the estimate misses, since its form is not known."""
LEAST_GAIN, LEAST_GAIN_FOR_POWER = 0.1, 0.25
"""The share of the error that clusters must remove: at all, and if they cost the readout, which decides, its power."""


@dataclass(frozen=True)
class AssumedEffect:
    """The effect against which variance and bias are weighed."""

    direct: float = 2.8
    """In standard errors of the readout by user. The default is what that readout detects with 80% power."""
    spillover_share: float = 0.7
    """Of the total effect, from 0 to below 1."""

    @property
    def total(self) -> float:
        return self.direct / (1 - self.spillover_share)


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
        return self.error <= (1 - (LEAST_GAIN if self.readout_signal >= 1 else LEAST_GAIN_FOR_POWER)) * by_user.error


def expected_error(measured: Measured, shares: Iterable[float], effect: AssumedEffect | None = None) -> ExpectedError:
    """The error in the smallest treatment arm. `shares` are the arms' shares of all traffic, control first."""
    effect = effect or AssumedEffect()
    control, *treatments = shares
    treated = min(treatments)
    crossing = 0.0 if measured.containment is None else 1 - measured.containment
    variance, bias = measured.design_effect, crossing * effect.spillover_share
    withheld = crossing > 0 and measured.tie_strength < WEAKEST_TIES
    if crossing and not withheld:
        # The slope needs both a member who is measured and a friend who is treated. The readout needs only the first.
        slope = 1 / ((control + sum(treatments)) * treated * (1 - treated))
        variance += crossing**2 * measured.slope_variance * slope / (1 / control + 1 / treated)
        bias *= EXTRAPOLATION_BIAS
    shown = (1 - crossing * effect.spillover_share) / (1 - effect.spillover_share) if measured.containment else 1
    return ExpectedError(sqrt(variance) / effect.total, bias, withheld, shown / sqrt(measured.design_effect))
