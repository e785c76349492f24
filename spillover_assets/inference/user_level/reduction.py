"""Reduces many covariates to one prediction, for a table with too few buckets to fit a slope to each column.

A covariate has a row per user: one column if it is a number, and a column per value if it is a category.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.arm_effects import within_arms
from spillover_assets.inference.estimate import Floats, linearise
from spillover_assets.inference.methods import CUPED, DIM, USER_CUPAC, Sums, add_up
from spillover_assets.inference.user_level.table import cluster_sums, shuffled_ranks
from spillover_assets.inference.user_model import FOLDS

# Slopes that turn out useless add about this share to the variance: one for every ten buckets.
LARGEST_COST = 0.1
# A further covariate that turns out useless adds about 1 / buckets to the variance.
FEWEST_BUCKETS_FOR_A_MODEL = 60


def adjusted_sums(
    numerator: Floats,
    denominator: Floats,
    covariates: Sequence[Floats],
    clusters: NDArray[np.intp],
    arm_of: NDArray[np.intp],
    buckets: int,
    seed: int,
) -> tuple[Sums, str]:
    """Returns each cluster's sums, and the headline method, which is chosen without looking at the outcomes.

    `buckets` is the number of buckets in the two smallest arms together.
    """
    columns = np.hstack([np.empty((len(clusters), 0)), *covariates])
    sums = cluster_sums(numerator, denominator, columns, clusters, seed)
    if sums.history is None:
        return sums, DIM
    headline, slopes = USER_CUPAC if buckets >= FEWEST_BUCKETS_FOR_A_MODEL else CUPED, sums.history.shape[1]
    if columns.shape[1] == 1:
        return sums, headline
    strata, others = _split_strata(covariates, clusters, arm_of, buckets)
    predict = partial(_predicted_totals, numerator, denominator, clusters, arm_of, seed)
    from_all = predict(covariates, strata[:, :0])[:, None]
    if slopes - strata.shape[1] <= max(1, LARGEST_COST * buckets):
        return replace(sums, covariates=from_all), headline
    reduced = np.column_stack([predict(others, strata), strata * sums.users[:, None]]) if strata.size else from_all
    return replace(sums, covariates=from_all, prediction=reduced), USER_CUPAC


def _split_strata(
    covariates: Sequence[Floats], clusters: NDArray[np.intp], arm_of: NDArray[np.intp], buckets: int
) -> tuple[Floats, list[Floats]]:
    """Splits the covariates into strata (the finest category in which the arms are balanced) and all the others.

    The slopes of such strata or matched pairs add no variance, however many there are.
    """
    sizes, arms = np.bincount(clusters), np.eye(arm_of.max() + 1)[arm_of]
    for index in sorted(range(len(covariates)), key=lambda index: -covariates[index].shape[1]):
        if not 1 < covariates[index].shape[1] <= buckets / 2 + 1:
            continue
        strata = add_up(covariates[index], clusters, len(sizes)) / sizes[:, None]
        expected = np.outer(strata.sum(axis=0), arms.mean(axis=0))
        imbalance = ((strata.T @ arms - expected) ** 2 / expected).sum() / len(sizes)
        if (strata.max(axis=1) == 1).all() and imbalance <= LARGEST_COST:
            return strata[:, 1:], [*covariates[:index], *covariates[index + 1 :]]
    return np.empty((len(sizes), 0)), list(covariates)


def _predicted_totals(
    numerator: Floats,
    denominator: Floats,
    clusters: NDArray[np.intp],
    arm_of: NDArray[np.intp],
    seed: int,
    covariates: Sequence[Floats],
    strata: Floats,
) -> Floats:
    """Predicts each cluster's total by cross-fitted ridge regressions, within clusters and then between them.

    Both compare only within an arm and a stratum, so an effect does not move the prediction.
    """
    sizes, outcome = np.bincount(clusters), within_arms(numerator, denominator, arm_of[clusters])
    straight = [part for covariate in covariates for part in _filled(covariate)]
    bends = [_bends(part) for part in straight if part.shape[1] == 1 and len(np.unique(part)) > 2]
    columns = np.column_stack([outcome, *(_scaled(part, clusters, sizes) for part in (*straight, *bends))])
    means = add_up(columns, clusters, len(sizes)) / sizes[:, None]
    within = (columns - means[clusters]) / np.sqrt(sizes.mean())
    folds = shuffled_ranks(len(sizes), seed) % FOLDS
    grams = np.array([(block := within[folds[clusters] == fold]).T @ block for fold in range(FOLDS)])
    lines = means[:, 1 : 1 + sum(part.shape[1] for part in straight)]
    weights = np.sqrt(sizes / sizes.mean())[:, None]
    levels = np.hstack([np.eye(arm_of.max() + 1)[arm_of], strata]) * weights
    predicted = np.zeros(len(sizes))
    for fold in np.unique(folds):
        held = folds == fold
        from_users = means[:, 1:] @ _ridge(grams.sum(axis=0) - grams[fold], len(straight))
        between = (np.column_stack([means[:, 0] - from_users, lines]) * weights)[~held]
        between -= levels[~held] @ np.linalg.lstsq(levels[~held], between, rcond=None)[0]
        predicted[held] = from_users[held] + lines[held] @ _ridge(between.T @ between, len(straight))
    return predicted * sizes


def _ridge(gram: Floats, covariates: int) -> Floats:
    """Ridge slopes of the first column on the rest, with a prior that the covariates explain half of the variance."""
    return np.linalg.solve(gram[1:, 1:] + covariates * np.eye(len(gram) - 1), gram[1:, 0]).astype(float)


def _filled(covariate: Floats) -> list[Floats]:
    missing = np.isnan(covariate)
    if not missing.any():
        return [covariate]
    return [np.where(missing, np.nansum(covariate) / max((~missing).sum(), 1), covariate), missing.astype(float)]


def _bends(column: Floats) -> Floats:
    return np.maximum(column - np.quantile(column, (0.25, 0.5, 0.75)), 0)


def _scaled(columns: Floats, clusters: NDArray[np.intp], sizes: NDArray[np.intp]) -> Floats:
    """Centres columns and scales their cluster means to a total variance of 1, so a category weighs as one number."""
    centred = linearise(columns, np.ones(len(columns)))
    spread = np.sqrt((add_up(centred, clusters, len(sizes)) ** 2 / sizes[:, None]).sum())
    return centred * np.sqrt(len(columns)) / (spread if spread > 1e-6 * np.linalg.norm(centred) else np.inf)
