"""The root mean square error to expect of the effect at full rollout."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import hypot, sqrt

from spillover_assets.inference.design.held_out import Measured

WEAKEST_TIES = 0.3
"""Below this `tie_strength`, the effect at full rollout is expected to be withheld."""
EXTRAPOLATION_BIAS = 0.25
"""The share of the spillover across clusters that the estimate misses, since its form is not known."""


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

    @property
    def error(self) -> float:
        return hypot(self.noise, self.bias)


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
    return ExpectedError(sqrt(variance) / effect.total, bias, withheld)
