"""Degrees of freedom for the t-test on buckets. With equal buckets and arms within 60/40, they are exactly Welch's."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtridf, stdtrit

# (a − b)² / ab for arms of 60 and 40, up to which their skews nearly cancel.
HARMLESS_IMBALANCE = 1 / 6
MOST_POOLED = 0.5
FEWEST_FOR_SKEW = 1.5


def welch(
    variances: NDArray[np.float64],
    expected: NDArray[np.float64],
    leverage: NDArray[np.float64],
    arms: NDArray[np.float64],
) -> float:
    """Welch–Satterthwaite degrees of freedom, from each bucket's observed and expected variance, less its leverage.

    On uneven buckets, counting each as one rejects too often, and counting each by its expected share (as Bell and
    McCaffrey do) too seldom, so this lies halfway between.
    """
    counts = np.array([(expected > 0) @ arms, (expected @ arms) ** 2 / (expected**2 @ arms)])
    by_arm = variances @ arms / variances.sum()
    return float(2 / (by_arm**2 / np.maximum(counts - 1 - leverage @ arms, 1)).sum())


def allow_for_skew(
    freedom: float, residuals: NDArray[np.float64], arms: NDArray[np.float64], sizes: NDArray[np.float64]
) -> float:
    """Fewer degrees of freedom when a skewed metric meets unequal arms, of total denominators `sizes`.

    A small arm that misses the heavy users has both a low mean and a low variance, so its t is large. The 95% interval
    is widened as if the variance were moved toward the pooled one, by the estimate's squared skew: the order of the
    error in the test's Edgeworth expansion. The skew is of both arms' residuals, as one cannot show what it missed.
    """
    imbalance = (sizes[0] - sizes[1]) ** 2 / sizes.prod() - HARMLESS_IMBALANCE
    if imbalance <= 0:
        return freedom
    standard = residuals / np.linalg.norm(residuals)
    shortfall = 1 / sizes.prod() / (standard**2 @ arms / sizes**2).sum() - 1
    widening = min(imbalance * (standard**3).sum() ** 2, MOST_POOLED) * shortfall
    if widening <= 1e-9:
        return freedom
    widened = float(stdtridf(0.975, stdtrit(freedom, 0.975) * np.sqrt(1 + widening)))
    return min(max(widened, FEWEST_FOR_SKEW), freedom)
