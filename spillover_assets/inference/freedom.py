"""Degrees of freedom for the t-test on buckets. With equal buckets and arms within 60/40, they are exactly Welch's."""

import numpy as np
from numpy.typing import NDArray

# (a − b)² / ab for arms of 60 and 40, up to which their skews nearly cancel.
HARMLESS_IMBALANCE = 1 / 6
FEWEST_FOR_SKEW = 1.5


def welch(
    variances: NDArray[np.float64],
    expected: NDArray[np.float64],
    leverage: NDArray[np.float64],
    arms: NDArray[np.float64],
) -> float:
    """Welch–Satterthwaite, from each bucket's observed and expected share of the variance, less the covariates' cost.

    On uneven buckets, counting each as one rejects too often, and counting each by its expected share (as Bell and
    McCaffrey do) too seldom, so this lies halfway between.
    """
    counts = np.array([(expected > 0) @ arms, (expected @ arms) ** 2 / (expected**2 @ arms)])
    by_arm = variances @ arms / variances.sum()
    return float(2 / (by_arm**2 / np.maximum(counts - 1 - leverage @ arms, 1)).sum())


def allow_for_skew(freedom: float, residuals: NDArray[np.float64], arm_sizes: NDArray[np.float64]) -> float:
    """Fewer degrees of freedom when a skewed metric meets unequal arms.

    A small arm that misses the heavy users has both a low mean and a low variance, so its t is large. In the Edgeworth
    expansion of a two-sided t-test, an estimate's skew γ costs about as much as adding γ² to 1 / freedom. The skew
    comes from both arms' residuals, since the small arm cannot show what it missed.
    """
    imbalance = (arm_sizes[0] - arm_sizes[1]) ** 2 / arm_sizes.prod() - HARMLESS_IMBALANCE
    if imbalance <= 0:
        return freedom
    skew = ((residuals / np.linalg.norm(residuals)) ** 3).sum()
    return max(float(1 / (1 / freedom + imbalance * skew**2)), min(freedom, FEWEST_FOR_SKEW))
