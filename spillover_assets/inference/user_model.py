"""A predictor that learns from users: ridge regression, cross-fitted by cluster and blind to arms.

A cluster's slopes come from outcomes in other folds. Only the few weights that mix the settings come from all.
The model is linear in its features, so a bucket's prediction needs only their sums.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats

FOLDS = 8
# Per user, on standardised features. At the largest, only the unpenalised features are left, which is CUPED.
PENALTIES = (0.001, 0.01, 0.1, 1.0, 10.0, 1e4)
# The variance of an effect comes from clusters' summed errors, but there are far more users to learn from.
CLUSTER_WEIGHTS = (0.0, 0.2, 0.7)
UNPENALISED = 1e-6
# Weighing settings by clusters' totals takes about 1 / effective clusters of a real effect for noise.
FEWEST_EFFECTIVE_CLUSTERS = 25


@dataclass(frozen=True)
class Predictor:
    """A linear model for each fold, on features in their own units."""

    slopes: Floats
    centre: Floats

    def predict(self, feature_sums: Floats, users: Floats, folds: NDArray[np.intp]) -> Floats:
        """The predicted total, about the mean, of groups of users that each lie in one fold."""
        return ((feature_sums - users[:, None] * self.centre) * self.slopes[folds]).sum(axis=1)


class UserModel:
    """Precomputes the parts of the regression that do not depend on the outcome, so that each day's fit is cheap.

    `features` has a row per user, and `clusters` and `folds` a number per user. The first feature is CUPED's
    covariate. `weights` lets the users whose outcomes are noisiest count less.
    """

    def __init__(self, features: Floats, clusters: NDArray[np.intp], folds: NDArray[np.intp], weights: Floats) -> None:
        users = len(features)
        self._centre, spread = features.mean(axis=0), features.std(axis=0)
        self._scale = np.where(spread > 1e-10 * np.abs(self._centre), spread, np.inf)
        standard = (features - self._centre) / self._scale
        _, first, numbers = np.unique(clusters, return_index=True, return_inverse=True)
        self._effective_clusters = users**2 / (np.bincount(numbers) ** 2).sum()
        self._to_clusters = csr_array((np.ones(users), (numbers, np.arange(users))))
        cluster_sums = self._to_clusters @ standard
        self._user_rows = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
        self._cluster_rows = [np.flatnonzero(folds[first] == fold) for fold in range(FOLDS)]
        self._by_user = [standard[rows] * (weights[rows, None] / weights.mean()) for rows in self._user_rows]
        self._by_cluster = [cluster_sums[rows] for rows in self._cluster_rows]
        user_grams = np.array(
            [block.T @ standard[rows] for block, rows in zip(self._by_user, self._user_rows, strict=True)]
        )
        self._cluster_grams = np.array([block.T @ block for block in self._by_cluster])
        self._cluster_scale = np.trace(user_grams.sum(axis=0)) / (np.trace(self._cluster_grams.sum(axis=0)) or 1)
        penalised = np.arange(features.shape[1]) > 0
        ridges = np.array([np.diag(np.maximum(penalised * penalty, UNPENALISED) * users) for penalty in PENALTIES])
        self._inverses = np.linalg.inv(self._training(user_grams, self._cluster_grams)[:, None] + ridges[:, None])

    def _training(self, by_user: Floats, by_cluster: Floats) -> Floats:
        """Each fold's training sums, which are those of the other folds, for each weight in `CLUSTER_WEIGHTS`."""
        mixed = np.array([(1 - w) * by_user + w * self._cluster_scale * by_cluster for w in CLUSTER_WEIGHTS])
        return mixed.sum(axis=1, keepdims=True) - mixed

    def fit(self, outcome: Floats) -> Predictor:
        """Averages the ridge settings by how well they predict held-out clusters' totals. `outcome` sums to 0."""
        totals = self._to_clusters @ outcome
        by_user = np.array([outcome[rows] @ block for block, rows in zip(self._by_user, self._user_rows, strict=True)])
        by_cluster = np.array(
            [totals[rows] @ block for block, rows in zip(self._by_cluster, self._cluster_rows, strict=True)]
        )
        slopes = self._inverses @ self._training(by_user, by_cluster)[:, None, :, :, None]
        slopes = slopes.reshape(-1, FOLDS, len(self._centre))
        agreement = (slopes * by_cluster).sum(axis=(1, 2))
        size = ((self._cluster_grams @ slopes[..., None])[..., 0] * slopes).sum(axis=(1, 2))
        explained = np.maximum(agreement, 0) ** 2 / np.where(size > 0, size, np.inf)
        # Each setting's weight is the square root of its out-of-fold likelihood. Taking only the best setting would
        # mistake more of a real effect for noise.
        unexplained = np.maximum(1 - explained / (totals @ totals or 1), 1e-12)
        votes = (unexplained.min() / unexplained) ** (self._effective_clusters / 4)
        best = np.average(slopes, axis=0, weights=votes) * (self._effective_clusters >= FEWEST_EFFECTIVE_CLUSTERS)
        return Predictor(self._blended(best, totals) / self._scale, self._centre)

    def _blended(self, slopes: Floats, totals: Floats) -> Floats:
        """The best mix of the model and the first feature alone, so that the model never does worse than CUPED."""
        from scipy.optimize import nnls  # slow to import, and every command loads this module

        first = np.broadcast_to(np.arange(slopes.shape[1]) == 0, slopes.shape)
        columns = np.vstack([np.column_stack([x[:, 0], x @ b]) for x, b in zip(self._by_cluster, slopes, strict=True)])
        ordered = totals[np.concatenate(self._cluster_rows)]
        columns[:, 0] *= (sign := -1 if columns[:, 0] @ ordered < 0 else 1)
        on_first, on_model = nnls(columns, ordered)[0]
        return sign * on_first * first + on_model * slopes


def noise_weights(history: Floats) -> Floats:
    """Weights that count heavy users less. Their outcomes vary most, so a few of them would decide every slope."""
    size = np.abs(history)
    return (1 + size / (size.mean() or 1)) ** -1.5
