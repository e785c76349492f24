"""Lets clusterings share their estimates of the design effect, each of which is noisy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spillover_assets.inference.design.held_out import Measured

_SLOPE, _BEND = 0.5, 0.15
"""The prior's standard deviations: of the curve's first slope, and of its change as clusters grow by a factor of e."""


def smoothed(measured: Sequence[Measured], users: float) -> list[Measured]:
    """Returns the measures of several clusterings of this many users, with their design effects smoothed.

    The log design effect is fitted as a cubic smoothing spline in the log of the average user's cluster size. It starts
    at zero for a design by user, and keeps closest to the estimates that rest on most clusters. Half a standard
    error is then added, so that of two designs that seem alike, the one with more clusters wins.
    """
    clusters = np.clip([each.effective_clusters for each in measured], 1, users)
    sizes = np.log(users / clusters)
    lesser, greater = np.minimum.outer(sizes, sizes), np.maximum.outer(sizes, sizes)
    prior = _SLOPE**2 * lesser * greater + _BEND**2 * lesser**2 * (3 * greater - lesser) / 6
    # A variance from k normal terms has a relative variance of 2 / k. Heavy tails about double it.
    fitted = prior @ np.linalg.solve(prior + np.diag(4 / clusters), np.log([each.design_effect for each in measured]))
    effects = np.exp(np.maximum(fitted, 0) + clusters**-0.5 - users**-0.5).tolist()
    return [replace(each, design_effect=effect) for each, effect in zip(measured, effects, strict=True)]
