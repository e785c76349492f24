"""Takes the arms' effects out of users' outcomes, so that a model fitted to them cannot mistake an effect for noise."""

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats, linearise

# Pulls an arm's slopes toward the common ones as this share of all users would, so that a tiny arm has none of its own.
SLOPE_RIDGE = 0.003


def within_arms(values: Floats, sizes: Floats, arms: NDArray[np.intp]) -> Floats:
    """Each row's excess over what its size predicts in its own arm."""
    excess = np.empty(values.shape)
    for arm in np.unique(arms):
        rows = arms == arm
        excess[rows] = linearise(values[rows], sizes[rows])
    return excess


def without_effects(outcome: Floats, arms: NDArray[np.intp], baseline: Floats, weights: Floats) -> Floats:
    """The outcomes about their mean, as if every user were in the average arm.

    Each arm has its own weighted regression on the standardised columns of `baseline`, and loses what that differs by
    from the mean one. The intercept takes out a constant effect exactly. The slopes take out an effect that grows with
    a user's activity or days in the experiment. `arms` are numbered from 0 without gaps.
    """
    rows = np.array([np.ones(len(outcome)), *baseline.T, outcome])
    shares = np.bincount(arms) / len(arms)
    grams = np.array([rows * (weights * (arms == arm)) @ rows.T for arm in range(len(shares))])
    centred = (grams - grams[:, :, :1] * grams[:, :1] / grams[:, :1, :1]).sum(axis=0)
    ridge = np.diag([0] + [SLOPE_RIDGE * weights.sum()] * baseline.shape[1])
    common = np.r_[0, np.linalg.solve(centred[1:-1, 1:-1] + 1e-3 * ridge[1:, 1:], centred[1:-1, -1])]
    by_arm = np.linalg.solve(grams[:, :-1, :-1] + ridge, (grams[:, :-1, -1] + ridge @ common)[..., None])[..., 0]
    left = outcome - ((by_arm - shares @ by_arm) @ rows[:-1])[arms, np.arange(len(arms))]
    return left - left.mean()
