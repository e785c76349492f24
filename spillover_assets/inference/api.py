"""`analyze`: a readout from a table with one row per user."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.inference.estimate import FIGURES, Floats
from spillover_assets.inference.methods import CUPED, DIM, METHODS, USER_CUPAC, read_out
from spillover_assets.inference.user_table import cluster_sums, shuffled_ranks

COLUMNS = [
    *("design", "metric", "arm", "method"),
    *(name for name in FIGURES if not name.startswith("always_valid")),
    *("headline", "status", "note", "control_users", "treatment_users"),
]
LARGEST_VALUE = 1e60
MOST_CATEGORIES = 30
# A further covariate that turns out useless adds about 1 / buckets to the variance.
FEWEST_BUCKETS_FOR_A_MODEL = 60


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
    """Each arm against control, with a row per metric, arm and method, as in the `readouts` table.

    `users` is a DataFrame, an Arrow table or a mapping of columns. `cluster`, `arm`, `metric`, `covariates` and
    `denominator` name its columns, and `control` is a value of `arm`. Covariates must date from before the experiment,
    and may have gaps or be categories. With a `denominator`, each metric is a ratio of sums instead of a mean. Each
    cluster is a bucket unless `buckets` gives their number per arm.
    """
    metrics, covariates = _names(metric), _names(covariates)
    frame = _frame(users)
    _check_roles(metrics, covariates, cluster, arm, denominator)
    _check_settings(buckets, alpha, seed)
    clusters, cluster_names = _codes(frame, cluster)
    arms, arm_names = _codes(frame, arm)
    baseline = _control(arm_names, control, arm)
    arm_of = _arm_of_each_cluster(clusters, cluster_names, arms, arm_names)
    before = np.column_stack([np.empty((len(frame), 0)), *(_covariate(frame, name) for name in covariates)])
    sizes = np.ones(len(frame)) if denominator is None else _numbers(frame, denominator)
    bucket_of, arm_of_bucket = _buckets(arm_of, buckets, seed)
    methods = METHODS if covariates else (DIM,)
    headline = _headline(arm_of[np.unique(bucket_of, return_index=True)[1]]) if covariates else DIM
    counts, rows = np.bincount(arms), []
    for name in metrics:
        sums = cluster_sums(_numbers(frame, name), sizes, before, clusters, seed).grouped(bucket_of, len(arm_of_bucket))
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


def _headline(arm_of_bucket: NDArray[np.intp]) -> str:
    """Decided by the design alone, never by the outcomes."""
    smallest_pair = np.sort(np.bincount(arm_of_bucket))[:2].sum()
    return USER_CUPAC if smallest_pair >= FEWEST_BUCKETS_FOR_A_MODEL else CUPED


def _names(given: Any) -> list[Hashable]:
    if given is None:
        return []
    return list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]


def _frame(users: Any) -> pd.DataFrame:
    if hasattr(users, "to_pandas"):
        users = users.to_pandas()
    try:
        frame = users if isinstance(users, pd.DataFrame) else pd.DataFrame(users)
    except (TypeError, ValueError) as error:
        raise SpilloverError(f"users must be a DataFrame or a mapping of columns of one length: {error}") from None
    if not len(frame):
        raise SpilloverError("The table has no rows. Give one row per user.")
    return frame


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


def _check_settings(buckets: int | None, alpha: float, seed: int) -> None:
    if buckets is not None and not (isinstance(buckets, int | np.integer) and buckets >= 2):
        raise SpilloverError(f"buckets must be a whole number of at least 2, not {buckets}.")
    if not 0 < alpha <= 0.5:
        raise SpilloverError(f"alpha is the false-positive rate: above 0, and at most 0.5, not {alpha}.")
    if seed < 0:
        raise SpilloverError(f"seed must not be negative, and is {seed}.")


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    names = list(frame.columns)
    if name not in names and name is not None and name in frame.index.names:
        return frame.index.get_level_values(name).to_series(index=frame.index)
    if name not in names:
        hint = suggestion(str(name), map(str, names)) or f" It has: {', '.join(map(str, names[:20]))}."
        raise SpilloverError(f'The table has no column "{name}".{hint}')
    if names.count(name) > 1:
        raise SpilloverError(f'The table has more than one column "{name}". Rename or drop the others.')
    return frame[name]


def _codes(frame: pd.DataFrame, name: Hashable) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's value as a position among the distinct ones, which are in the order of their text."""
    codes, values = pd.factorize(_column(frame, name))
    if (codes < 0).any():
        raise SpilloverError(f'Column "{name}" is empty in row {frame.index[codes.argmin()]}. Fill it or drop the row.')
    distinct = values.tolist()
    order = sorted(range(len(distinct)), key=lambda index: str(distinct[index]))
    return np.argsort(order)[codes], [distinct[index] for index in order]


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


def is_text(column: pd.Series) -> bool:
    """Whether no cell is a number. A column that mixes numbers and words has a mistake in it."""
    distinct = column.dropna().unique()
    words = len(distinct) > 0 and all(isinstance(value, str) for value in distinct)
    return words and not any(re.fullmatch(r"\W*\d[\d\W]*(e[-+]?\d+)?", value, re.IGNORECASE) for value in distinct)


def _covariate(frame: pd.DataFrame, name: Hashable) -> Floats:
    """Numbers as they are, and text as an indicator for each value."""
    column = _column(frame, name)
    if not is_text(column):
        return _numbers(frame, name, gaps=True)
    if (count := column.nunique()) > MOST_CATEGORIES:
        raise SpilloverError(
            f'Covariate "{name}" is text with {count:,} values. Group them into at most {MOST_CATEGORIES}, '
            "or give a number instead."
        )
    return pd.get_dummies(column.astype(object), dtype=float).to_numpy()


def _numbers(frame: pd.DataFrame, name: Hashable, gaps: bool = False) -> Floats:
    column = _column(frame, name)
    if column.dtype.kind in "mMc":
        raise SpilloverError(f'Column "{name}" holds {column.dtype}, not numbers. Convert it first.')
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = column.isna().to_numpy()
    wrong = ~(np.abs(values) < LARGEST_VALUE) & ~(missing & gaps)
    if wrong.any():
        row = int(wrong.argmax())
        place = f'Column "{name}", row {frame.index[row]}'
        if missing[row]:
            raise SpilloverError(f"{place}: the outcome is missing. Write 0 if the user did nothing, or drop the row.")
        raise SpilloverError(f'{place}: "{column.iloc[row]}" is not a number that can be added up. Correct it.')
    return values


def _buckets(arm_of: NDArray[np.intp], per_arm: int | None, seed: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each cluster's bucket, and each bucket's arm."""
    if per_arm is None or per_arm >= len(arm_of):
        return np.arange(len(arm_of)), arm_of
    bucket_of = arm_of * per_arm
    for arm in np.unique(arm_of):
        bucket_of[arm_of == arm] += shuffled_ranks(int((arm_of == arm).sum()), seed + 1) % per_arm
    return bucket_of, np.arange((arm_of.max() + 1) * per_arm) // per_arm
