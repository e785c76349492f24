"""Sums a table of users and their covariates by cluster, in the form that the readout methods take."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from spillover_assets.inference.estimate import Floats, linearise
from spillover_assets.inference.methods import Sums, add_up
from spillover_assets.inference.user_model import FOLDS

RIDGE = 1e-5


def shuffled_ranks(count: int, seed: int) -> NDArray[np.intp]:
    return np.random.default_rng(seed).permutation(count)


def cluster_sums(
    numerator: Floats, denominator: Floats, covariates: Floats, clusters: NDArray[np.intp], seed: int
) -> Sums:
    """Each cluster's sums. The arrays have a row per user, and `clusters` numbers the clusters from 0 without gaps."""
    count, ones = int(clusters.max()) + 1, np.ones(len(clusters))
    if not covariates.shape[1]:
        return Sums(numerator, denominator, ones).grouped(clusters, count)
    known = _independent(_filled(covariates))
    folds = (shuffled_ranks(count, seed) % FOLDS)[clusters]
    with_curve = np.column_stack([known, _curve(linearise(numerator, denominator), known, clusters, folds)])
    return Sums(numerator, denominator, ones, known, ones, known, with_curve).grouped(clusters, count)


def _curve(outcome: Floats, known: Floats, clusters: NDArray[np.intp], folds: NDArray[np.intp]) -> Floats:
    """Each user's cross-fitted prediction from linear splines of the covariates, with knots at their quartiles.

    It learns from differences within clusters, where arms cancel. A table may have few clusters and a large effect,
    which would otherwise be most of what the model saw.
    """
    bends = [np.maximum(known - knot, 0) for knot in np.quantile(known, (0.25, 0.5, 0.75), axis=0)]
    features, straight = np.hstack([known, *bends]), known.shape[1]
    sizes = np.bincount(clusters)
    within = features - (add_up(features, clusters, len(sizes)) / sizes[:, None])[clusters]
    lengths = np.linalg.norm(within, axis=0)
    scale = np.where(lengths > 1e-10 * np.linalg.norm(features, axis=0), lengths, np.inf)
    within, features = within / scale, (features - features.mean(axis=0)) / scale
    gram, moments = within.T @ within + RIDGE * np.eye(len(scale)), outcome @ within
    curve = np.zeros(len(outcome))
    for fold in range(FOLDS):
        held = folds == fold
        slopes = np.linalg.solve(gram - within[held].T @ within[held], moments - outcome[held] @ within[held])
        curve[held] = features[held, straight:] @ slopes[straight:]
    return curve


def _filled(covariates: Floats) -> Floats:
    """Replaces missing values with their column's mean, and adds an indicator column for them."""
    missing = np.isnan(covariates)
    means = np.nansum(covariates, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return np.hstack([np.where(missing, means, covariates), missing[:, missing.any(axis=0)]])


def _independent(columns: Floats) -> Floats:
    """Drops the columns that are constant or collinear with others, which would only use up degrees of freedom."""
    centred = linearise(columns, np.ones(len(columns)))
    lengths = np.linalg.norm(centred, axis=0)
    triangle, order = qr(centred / np.where(lengths == 0, 1, lengths), mode="raw", pivoting=True)[1:]
    rank = int((np.abs(np.diag(triangle)) > 1e-8).sum())
    return columns[:, np.sort(order[: max(rank, 1)])]
