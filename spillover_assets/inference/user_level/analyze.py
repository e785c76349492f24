"""`analyze`: a readout from a table with one row per user."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.estimate import FIGURES
from spillover_assets.inference.methods import DIM, METHODS, read_out
from spillover_assets.inference.user_level.columns import as_covariate, as_frame, as_numbers, coded
from spillover_assets.inference.user_level.reduction import adjusted_sums
from spillover_assets.inference.user_level.table import shuffled_ranks

COLUMNS = [
    *("design", "metric", "arm", "method"),
    *(name for name in FIGURES if not name.startswith("always_valid")),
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
        buckets: The number of buckets per arm. Left out, each cluster is a bucket.
        alpha: The false-positive rate.
        seed: Seeds the division of clusters into buckets and cross-fitting folds.

    Returns:
        A row for each metric, arm and method, with the columns of the `readouts` table that apply to a single look.
        `headline` marks the method to decide on. `user_cupac` here fits another model than the pipeline's, since it
        has your covariates and not the users' history: docs/method.md compares the two.

    Example:
        >>> pupils = {"school": [1, 1, 2, 2, 3, 3, 4, 4], "arm": list("aaaabbbb"), "score": [1, 3, 2, 4, 4, 6, 5, 7]}
        >>> analyze(pupils, cluster="school", arm="arm", control="a", metric="score")[["method", "effect", "std_error"]]
          method  effect  std_error
        0    dim     3.0   0.707107
    """
    metrics, covariates = _names(metric, "metric"), sorted(_names(covariates, "covariates"), key=str)
    frame = as_frame(users)
    _check_single(cluster=cluster, arm=arm, control=control, denominator=denominator)
    _check_roles(metrics, covariates, cluster, arm, denominator)
    _check_settings(buckets, alpha, seed)
    clusters, cluster_names = coded(frame, cluster)
    arms, arm_names = coded(frame, arm)
    baseline = _control(arm_names, control, arm)
    arm_of = _arm_of_each_cluster(clusters, cluster_names, arms, arm_names)
    before = [as_covariate(frame, name) for name in covariates]
    sizes = np.ones(len(frame)) if denominator is None else as_numbers(frame, denominator)
    bucket_of, arm_of_bucket = _buckets(arm_of, buckets, seed)
    methods = METHODS if covariates else (DIM,)
    fewest = int(np.sort(np.bincount(arm_of[np.unique(bucket_of, return_index=True)[1]]))[:2].sum())
    counts, rows = np.bincount(arms), []
    for name in metrics:
        sums, headline = adjusted_sums(as_numbers(frame, name), sizes, before, clusters, arm_of, fewest, seed)
        sums = sums.grouped(bucket_of, len(arm_of_bucket))
        for other in np.setdiff1d(arm_of, baseline):
            pair = np.isin(arm_of_bucket, (baseline, other))
            estimates = read_out(sums.take(pair), arm_of_bucket[pair] == other, methods, alpha)
            rows += [
                asdict(estimate)
                | {"metric": name, "arm": arm_names[other], "method": method, "headline": method == headline}
                | {"control_users": counts[baseline], "treatment_users": counts[other]}
                for method, estimate in estimates.items()
            ]
    table = pd.DataFrame(rows).astype(dict.fromkeys(FIGURES, float))
    return table.assign(design="user" if len(cluster_names) == len(frame) else "cluster")[COLUMNS]


def _names(given: Any, argument: str) -> list[Hashable]:
    if given is None:
        return []
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(map(pd.api.types.is_hashable, names)):
        raise SpilloverError(f"{argument} must be the name of a column, or a flat list of names.")
    return list(dict.fromkeys(names))


def _check_single(**arguments: Any) -> None:
    for argument, value in arguments.items():
        if not pd.api.types.is_hashable(value) or value is pd.NA:
            wanted = "one value of the arm column" if argument == "control" else "the name of one column"
            raise SpilloverError(f"{argument} must be {wanted}, not of type {type(value).__name__}.")


def _check_roles(
    metrics: list[Hashable], covariates: list[Hashable], cluster: Hashable, arm: Hashable, denominator: Hashable
) -> None:
    if not metrics:
        raise SpilloverError("Name at least one metric.")
    for name in (cluster, arm):
        if name in metrics:
            raise SpilloverError(f'"{name}" is the cluster or the arm, so it cannot be a metric. Name an outcome.')
    for name in covariates:
        if name in (*metrics, arm, denominator):
            raise SpilloverError(
                f'"{name}" is part of the experiment, so adjusting for it would remove the effect. '
                "Use covariates from before the start."
            )


def _check_settings(buckets: Any, alpha: Any, seed: Any) -> None:
    if buckets is not None and not (isinstance(buckets, Integral) and int(buckets) >= 2):
        raise SpilloverError(f"buckets must be a whole number of at least 2, not {buckets!r}.")
    if not (isinstance(alpha, Real) and 0 < float(alpha) <= 0.5):
        raise SpilloverError(f"alpha is the false-positive rate: above 0, and at most 0.5, not {alpha!r}.")
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise SpilloverError(f"seed must be a whole number of at least 0, not {seed!r}.")


def _control(arm_names: list[Any], control: Any, column: Hashable) -> int:
    """The arm that equals `control`, or failing that the one that reads the same: 0 finds "0" and "0.0"."""
    listed = ", ".join(f'"{name}"' for name in arm_names[:10])
    if len(arm_names) < 2:
        raise SpilloverError(f'Column "{column}" has only the arm {listed}, so there is nothing to compare it with.')
    for spelling in (lambda value: value, str, lambda value: str(value).casefold().removesuffix(".0")):
        found = [index for index, name in enumerate(arm_names) if spelling(name) == spelling(control)]
        if len(found) == 1:
            return found[0]
    raise SpilloverError(f'Column "{column}" has no arm "{control}". Give one of {listed} as control.')


def _arm_of_each_cluster(
    clusters: NDArray[np.intp], cluster_names: list[Any], arms: NDArray[np.intp], arm_names: list[Any]
) -> NDArray[np.intp]:
    arm_of = np.empty(len(cluster_names), dtype=np.intp)
    arm_of[clusters] = arms
    split = np.unique(clusters[arm_of[clusters] != arms])
    if len(split):
        its_arms = " and ".join(f'"{arm_names[index]}"' for index in np.unique(arms[clusters == split[0]])[:5])
        examples = ", ".join(f'"{cluster_names[index]}"' for index in split[1:4])
        others = f" {len(split):,} clusters are split, also {examples}." if examples else ""
        raise SpilloverError(
            f'Cluster "{cluster_names[split[0]]}" is in arms {its_arms}.{others} '
            "A cluster is assigned whole: correct the rows, or name the column that was randomised."
        )
    return arm_of


def _buckets(arm_of: NDArray[np.intp], per_arm: int | None, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each cluster's bucket, and each bucket's arm."""
    if per_arm is None or per_arm >= len(arm_of):
        return np.arange(len(arm_of)), arm_of
    bucket_of = arm_of * per_arm
    for arm in np.unique(arm_of):
        bucket_of[arm_of == arm] += shuffled_ranks(int((arm_of == arm).sum()), seed + 1) % per_arm
    return bucket_of, np.arange((arm_of.max() + 1) * per_arm) // per_arm
