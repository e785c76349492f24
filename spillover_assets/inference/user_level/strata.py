"""Finds the strata or matched pairs within which a table's clusters were randomised."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.sample_ratio import strata_p_value
from spillover_assets.inference.user_level.columns import category_codes, coded

Codes = NDArray[np.intp]

SIMPLE_DRAW = (0.1, 0.99)
"""Outside these p-values, the arms' shares differ between a category's values too much or too little for chance.
They are lenient, since the comparison is right even within a category that played no part in the draw."""
CLUSTERS_PER_SLOPE = 10
"""With fewer, a category's slopes would be shrunk, which leaves in the effect some of the difference between strata."""
MOST_STEPS = 6
"""More days of entry than this are not the steps of a ramp, but the days on which users happened to arrive."""
UNEVEN_ENTRY = 0.01


def named_strata(frame: pd.DataFrame, names: Sequence[Hashable], clusters: Codes, cluster_names: list[object]) -> Codes:
    """Each cluster's stratum: its combination of the named columns."""
    strata = np.zeros(len(cluster_names), dtype=np.intp)
    for name in names:
        codes = coded(frame, name)[0]
        of_cluster = _of_each_cluster(codes, clusters)
        if len(split := clusters[of_cluster[clusters] != codes]):
            raise SpilloverError(
                f'Cluster "{cluster_names[split[0]]}" has more than one "{name}". A cluster lies in one stratum: '
                "correct the rows, or give the column as a covariate."
            )
        strata = _crossed(strata, of_cluster)
    return strata


def strata_among(
    frame: pd.DataFrame, covariates: Sequence[Hashable], clusters: Codes, arm_of: Codes
) -> tuple[list[Hashable], Codes]:
    """The covariates that look like strata, and each cluster's combination of them. Outcomes play no part."""
    candidates = {}
    for name in covariates:
        if (codes := category_codes(frame, name)) is not None:
            of_cluster = _of_each_cluster(codes, clusters)
            if (of_cluster[clusters] == codes).all() and _looks_like_strata(of_cluster, arm_of):
                candidates[name] = of_cluster
    names: list[Hashable] = []
    strata = np.zeros(len(arm_of), dtype=np.intp)
    for name in sorted(candidates, key=lambda name: -candidates[name].max()):
        finer = _crossed(strata, candidates[name])
        if not names or _in_mixed_strata(finer, arm_of) == _in_mixed_strata(strata, arm_of):
            names, strata = [*names, name], finer
    return names, strata


def with_entry(strata: Codes, entry: Codes, arm_of: Codes) -> Codes:
    """Each cluster's stratum, split by entry if the entries are a ramp's steps or the arms' shares differ by them."""
    steps = np.unique(entry, return_inverse=True)[1]
    counts = _counts(steps, np.unique(arm_of, return_inverse=True)[1])
    return _crossed(strata, steps) if len(counts) <= MOST_STEPS or strata_p_value(counts) < UNEVEN_ENTRY else strata


def _looks_like_strata(strata: Codes, arm_of: Codes) -> bool:
    counts, mixed = _counts(strata, arm_of), _in_mixed_strata(strata, arm_of)
    if len(counts) < 2 or mixed < len(arm_of) / 2:
        return False
    if mixed == len(arm_of) and len(counts) - 1 > max(1, len(arm_of) / CLUSTERS_PER_SLOPE):
        return True
    return not SIMPLE_DRAW[0] < strata_p_value(counts) < SIMPLE_DRAW[1]


def _of_each_cluster(codes: Codes, clusters: Codes) -> Codes:
    of_cluster = np.empty(clusters.max() + 1, dtype=np.intp)
    of_cluster[clusters] = codes
    return of_cluster


def _crossed(one: Codes, other: Codes) -> Codes:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def _counts(strata: Codes, arm_of: Codes) -> Codes:
    """Clusters, with a row for each stratum and a column for each arm."""
    arms = arm_of.max() + 1
    return np.bincount(strata * arms + arm_of, minlength=(strata.max() + 1) * arms).reshape(-1, arms)


def _in_mixed_strata(strata: Codes, arm_of: Codes) -> int:
    """How many clusters are in strata that have more than one arm."""
    counts = _counts(strata, arm_of)
    return int(counts[np.count_nonzero(counts, axis=1) > 1].sum())
