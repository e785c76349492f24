"""The arguments that `analyze` and `full_rollout` share: the columns' roles, and how the arms were drawn."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.user_level.columns import coded
from spillover_assets.inference.user_level.strata import Codes, named_strata, strata_among


@dataclass(frozen=True)
class Draw:
    """How a table's users came to be in their arms. Clusters and arms are numbered in the order of their text."""

    clusters: Codes
    """Each row's cluster."""
    arm_of: Codes
    """Each cluster's arm."""
    stratum_of: Codes
    """Each cluster's stratum."""
    arm_names: list[Any]
    control: int
    strata: list[Hashable]
    """The columns that make the strata."""
    note: str | None
    """Names the strata, if they were found among the covariates."""


def read_draw(
    frame: pd.DataFrame,
    cluster: Hashable,
    arm: Hashable,
    control: Any,
    covariates: list[Hashable],
    strata: list[Hashable],
) -> Draw:
    clusters, cluster_names = coded(frame, cluster)
    arms, arm_names = coded(frame, arm)
    baseline = _control(arm_names, control, arm)
    arm_of = _arm_of_each_cluster(clusters, cluster_names, arms, arm_names)
    if strata:
        stratum_of, note = named_strata(frame, strata, clusters, cluster_names), None
    else:
        strata, stratum_of = strata_among(frame, covariates, clusters, arm_of)
        note = f"The arms are compared within the strata of {' and '.join(map(str, strata))}." if strata else None
    return Draw(clusters, arm_of, stratum_of, arm_names, baseline, strata, note)


def named_roles(
    metric: Any, covariates: Any, strata: Any, cluster: Hashable, arm: Hashable, denominator: Hashable
) -> tuple[list[Hashable], list[Hashable], list[Hashable]]:
    """The metrics, covariates and strata, each as a list. No column may have two roles that exclude each other."""
    metrics, covariates = _names(metric, "metric"), sorted(_names(covariates, "covariates"), key=str)
    strata = _names(strata, "strata")
    _check_roles(metrics, [*covariates, *strata], cluster, arm, denominator)
    return metrics, covariates, strata


def check_alpha(alpha: Any) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) <= 0.5):
        raise SpilloverError(f"alpha is the false-positive rate: above 0, and at most 0.5, not {alpha!r}.")


def check_single(**arguments: Any) -> None:
    for argument, value in arguments.items():
        if not pd.api.types.is_hashable(value) or value is pd.NA:
            wanted = "one value of the arm column" if argument == "control" else "the name of one column"
            raise SpilloverError(f"{argument} must be {wanted}, not of type {type(value).__name__}.")


def _names(given: Any, argument: str) -> list[Hashable]:
    if given is None:
        return []
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(map(pd.api.types.is_hashable, names)):
        raise SpilloverError(f"{argument} must be the name of a column, or a flat list of names.")
    return list(dict.fromkeys(names))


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
