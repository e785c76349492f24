"""`analyze`: a readout from a table with one row per user."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.estimate import FIGURES
from spillover_assets.inference.methods import DIM, METHODS, read_out
from spillover_assets.inference.user_level.arguments import check_alpha, check_single, named_roles, read_draw
from spillover_assets.inference.user_level.columns import as_covariate, as_frame, as_numbers
from spillover_assets.inference.user_level.reduction import adjusted_sums
from spillover_assets.inference.user_level.table import shuffled_ranks
from spillover_assets.inference.user_level.within_strata import read_out_within_strata

COLUMNS = [
    *("design", "metric", "arm", "method"),
    *FIGURES,
    *("headline", "status", "note", "control_users", "treatment_users"),
]


def analyze(
    users: Any,
    cluster: Hashable,
    arm: Hashable,
    control: Any,
    metric: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    *,
    denominator: Hashable | None = None,
    buckets: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    strata: Hashable | Sequence[Hashable] = (),
) -> pd.DataFrame:
    """Estimates the effect of each arm against control, in an experiment that was randomised by cluster.

    Args:
        users: A DataFrame, an Arrow table or a mapping of columns, with one row per user.
        cluster: The column of the unit that was randomised.
        arm: The column of each user's arm.
        control: The value of `arm` that the other arms are compared with.
        metric: The column of an outcome, or a list of such columns.
        covariates: Columns from before the experiment. They may have gaps, or be categories (text, or the `category`
            dtype). Without any, only the unadjusted method `dim` is given.
        denominator: A column that makes each metric a ratio of two sums instead of a mean.
        buckets: The number of buckets per arm, in each stratum if there are any. Left out, each cluster is a bucket.
        alpha: The false-positive rate.
        seed: Seeds the division of clusters into buckets and cross-fitting folds.
        strata: The columns within whose values the clusters were randomised, such as blocks or matched pairs. Every
            method then compares the arms within them. Left out, a category among `covariates` is taken for the strata
            if the arms' shares in it look planned, and `note` says so.

    Returns:
        A row for each metric, arm and method, with the columns of the `readouts` table that apply to a single look.
        `headline` marks the method to decide on. `user_cupac` here fits another model than the pipeline's, since it
        has your covariates and not the users' history: docs/reference/method.md compares the two.

    Example:
        >>> pupils = {"school": [1, 1, 2, 2, 3, 3, 4, 4], "arm": list("aaaabbbb"), "score": [1, 3, 2, 4, 4, 6, 5, 7]}
        >>> analyze(pupils, cluster="school", arm="arm", control="a", metric="score")[["method", "effect", "std_error"]]
          method  effect  std_error
        0    dim     3.0   0.707107
    """
    frame = as_frame(users)
    check_single(cluster=cluster, arm=arm, control=control, denominator=denominator)
    metrics, covariates, strata = named_roles(metric, covariates, strata, cluster, arm, denominator)
    _check_settings(buckets, seed)
    check_alpha(alpha)
    draw = read_draw(frame, cluster, arm, control, covariates, strata)
    clusters, arm_of, stratum_of, arm_names = draw.clusters, draw.arm_of, draw.stratum_of, draw.arm_names
    baseline, before = draw.control, [as_covariate(frame, name) for name in covariates if name not in draw.strata]
    sizes = np.ones(len(frame)) if denominator is None else as_numbers(frame, denominator)
    bucket_of = _buckets(stratum_of * len(arm_names) + arm_of, buckets, seed)
    _, first, clusters_in = np.unique(bucket_of, return_index=True, return_counts=True)
    arm_of_bucket, stratum_of_bucket = arm_of[first], stratum_of[first]
    methods = METHODS if covariates else (DIM,)
    fewest = int(np.sort(np.bincount(arm_of_bucket))[:2].sum() - stratum_of.max())
    counts, rows = np.bincount(arm_of[clusters]), []
    for name in metrics:
        sums, headline = adjusted_sums(as_numbers(frame, name), sizes, before, clusters, arm_of, fewest, seed)
        sums = sums.grouped(bucket_of, len(arm_of_bucket))
        for other in np.setdiff1d(arm_of, baseline):
            pair = np.isin(arm_of_bucket, (baseline, other))
            both, treated = sums.take(pair), arm_of_bucket[pair] == other
            if draw.strata:
                estimates = read_out_within_strata(
                    both, treated, stratum_of_bucket[pair], clusters_in[pair], methods, alpha
                )
            else:
                estimates = read_out(both, treated, methods, alpha)
            rows += [
                estimate.noting(draw.note).columns()
                | {"metric": name, "arm": arm_names[other], "method": method, "headline": method == headline}
                | {"control_users": counts[baseline], "treatment_users": counts[other]}
                for method, estimate in estimates.items()
            ]
    table = pd.DataFrame(rows).astype(dict.fromkeys(FIGURES, float))
    return table.assign(design="user" if len(arm_of) == len(frame) else "cluster")[COLUMNS]


def _check_settings(buckets: Any, seed: Any) -> None:
    if buckets is not None and not (isinstance(buckets, Integral) and int(buckets) >= 2):
        raise SpilloverError(f"buckets must be a whole number of at least 2, not {buckets!r}.")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise SpilloverError(f"seed must be a whole number of at least 0, not {seed!r}.")


def _buckets(groups: NDArray[np.intp], per_group: int | None, seed: int) -> NDArray[np.intp]:
    """Each cluster's bucket, numbered from 0 without gaps. A bucket's clusters are all of one group."""
    if per_group is None or per_group >= len(groups):
        return np.arange(len(groups))
    bucket_of = groups * per_group
    for group in np.unique(groups):
        bucket_of[groups == group] += shuffled_ranks(int((groups == group).sum()), seed + 1) % per_group
    return np.unique(bucket_of, return_inverse=True)[1]
