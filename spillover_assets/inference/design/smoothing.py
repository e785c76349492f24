"""Lets clusterings of about one size share their estimates of the design effect, each of which is noisy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spillover_assets.inference.design.held_out import Measured

_DRIFT = 0.05
"""How far the exponent is expected to move when clusters grow by a factor of e."""


def smoothed(measured: Sequence[Measured], users: float) -> list[Measured]:
    """The same clusterings of this many users, with steadier design effects.

    A design effect is written as a power of the average user's cluster size. The exponents are averaged, each weighted
    by its precision as an estimate of the one in question. With many clusters, each keeps its own.
    """
    found = list(measured)
    clustered = [place for place, each in enumerate(found) if 0 < each.effective_clusters < 0.99 * users]
    clusters = np.array([found[place].effective_clusters for place in clustered])
    sizes = np.log(users / clusters)
    exponents = np.log([found[place].design_effect for place in clustered]) / sizes
    # A variance from k normal terms has a relative variance of 2 / k. Heavy tails about double it.
    weights = 1 / (4 / clusters / sizes**2 + np.square(_DRIFT * (sizes[:, None] - sizes)))
    for place, effect in zip(clustered, np.exp(sizes * (weights @ exponents) / weights.sum(axis=1)), strict=True):
        found[place] = replace(found[place], design_effect=float(effect))
    return found
