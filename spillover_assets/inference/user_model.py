"""A predictor that learns from users: ridge regression, cross-fitted by cluster, on outcomes without the effects.

A cluster's slopes come from outcomes in other folds. Only the few weights that mix the settings come from all, and
they compare clusters only within an arm. The model is linear in its features, so a bucket's prediction needs only their
sums.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spillover_assets.inference.arm_effects import within_arms, without_effects
from spillover_assets.inference.estimate import Floats

FOLDS = 8
# Per user, on standardised features. At the largest, only the unpenalised features are left, which is CUPED.
PENALTIES = (0.001, 0.01, 0.1, 1.0, 10.0, 1e4)
# The variance of an effect comes from clusters' summed errors, but there are far more users to learn from.
CLUSTER_WEIGHTS = (0.0, 0.2, 0.7)
UNPENALISED = 1e-6
# With fewer, the weights of the settings fit the clusters' noise, and the interval comes out too narrow.
FEWEST_EFFECTIVE_CLUSTERS = 25
# The `slope_bias` allowed beyond CUPED's, as a share of the users' absolute deviations. For a skewed count those add up
# to about 1.5 times its total, so this is about 1% of a proportional effect.
MOST_FURTHER_BIAS = 0.007


@dataclass(frozen=True)
class Predictor:
    """A linear model for each fold, on features in their own units."""

    slopes: Floats
    centre: Floats

    def predict(self, feature_sums: Floats, users: Floats, folds: NDArray[np.intp]) -> Floats:
        """The predicted total, about the mean, of groups of users that each lie in one fold."""
        return ((feature_sums - users[:, None] * self.centre) * self.slopes[folds]).sum(axis=1)


@dataclass(frozen=True)
class Roles:
    """What the features are for. The first is always the metric's history, and is not penalised."""

    cuped: int = 0
    """The position of CUPED's covariate."""
    baseline: tuple[int, ...] = (0,)
    """The positions of the features that an effect may grow with."""
    scales: Floats | float = 1.0
    """The standard deviation of each feature when it is penalised. A smaller one shrinks its slope more."""


class UserModel:
    """Precomputes the parts of the regression that do not depend on the outcome, so that each day's fit is cheap.

    `features` has a row per user, and `clusters` and `folds` a number per user. `weights` lets the users whose
    outcomes are noisiest count less.
    """

    def __init__(
        self,
        features: Floats,
        clusters: NDArray[np.intp],
        folds: NDArray[np.intp],
        weights: Floats,
        roles: Roles | None = None,
    ) -> None:
        users, roles = len(features), roles or Roles()
        self._centre, spread = features.mean(axis=0), features.std(axis=0)
        self._scale = np.where(spread > 1e-10 * np.abs(self._centre), spread, np.inf) / roles.scales
        standard = (features - self._centre) / self._scale
        self._cuped, self._baseline, self._weights = roles.cuped, standard[:, roles.baseline], weights
        _, self._first_users, numbers = np.unique(clusters, return_index=True, return_inverse=True)
        self._sizes, self._folds = np.bincount(numbers).astype(float), folds[self._first_users]
        self._effective_clusters = users**2 / (self._sizes**2).sum()
        self._to_clusters = csr_array((np.ones(users), (numbers, np.arange(users))))
        self._cluster_sums = cluster_sums = self._to_clusters @ standard
        self._user_rows = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
        self._cluster_rows = [np.flatnonzero(self._folds == fold) for fold in range(FOLDS)]
        self._by_user = [standard[rows] * (weights[rows, None] / weights.mean()) for rows in self._user_rows]
        self._by_cluster = [cluster_sums[rows] for rows in self._cluster_rows]
        user_grams = np.array(
            [block.T @ standard[rows] for block, rows in zip(self._by_user, self._user_rows, strict=True)]
        )
        cluster_grams = np.array([block.T @ block for block in self._by_cluster])
        self._cluster_scale = np.trace(user_grams.sum(axis=0)) / (np.trace(cluster_grams.sum(axis=0)) or 1)
        penalised = np.arange(features.shape[1]) > 0
        ridges = np.array([np.diag(np.maximum(penalised * penalty, UNPENALISED) * users) for penalty in PENALTIES])
        self._inverses = np.linalg.inv(self._training(user_grams, cluster_grams)[:, None] + ridges[:, None])

    def _training(self, by_user: Floats, by_cluster: Floats) -> Floats:
        """Each fold's training sums, which are those of the other folds, for each weight in `CLUSTER_WEIGHTS`."""
        mixed = np.array([(1 - w) * by_user + w * self._cluster_scale * by_cluster for w in CLUSTER_WEIGHTS])
        return mixed.sum(axis=1, keepdims=True) - mixed

    def fit(self, outcome: Floats, arms: NDArray[np.intp] | None = None) -> Predictor:
        """Learns from the users' outcomes. Adding a constant to those of one of the `arms` changes nothing."""
        arms = np.zeros(len(outcome), np.intp) if arms is None else np.unique(arms, return_inverse=True)[1]
        outcome = without_effects(outcome, arms, self._baseline, self._weights)
        totals = self._to_clusters @ outcome
        slopes = self._blended(self._ridge_slopes(outcome, totals), totals, arms[self._first_users])
        return Predictor(self._tempered(slopes, totals, np.abs(outcome).sum()) / self._scale, self._centre)

    def _ridge_slopes(self, outcome: Floats, totals: Floats) -> Floats:
        """The slopes by setting, fold and feature."""
        by_user = np.array([outcome[rows] @ block for block, rows in zip(self._by_user, self._user_rows, strict=True)])
        by_cluster = np.array(
            [totals[rows] @ block for block, rows in zip(self._by_cluster, self._cluster_rows, strict=True)]
        )
        slopes = self._inverses @ self._training(by_user, by_cluster)[:, None, :, :, None]
        return slopes.reshape(-1, FOLDS, len(self._centre))

    def _predicted(self, slopes: Floats) -> Floats:
        """Each cluster's total by its own fold's slopes, with a column for each setting if `slopes` has several."""
        totals = np.empty((len(self._sizes), *slopes.shape[:-2]))
        for fold, (block, rows) in enumerate(zip(self._by_cluster, self._cluster_rows, strict=True)):
            totals[rows] = block @ slopes[..., fold, :].T
        return totals

    def _blended(self, by_setting: Floats, totals: Floats, arms: NDArray[np.intp]) -> Floats:
        """Averages the settings by how well they predict held-out clusters' totals, then mixes in the history alone."""
        from scipy.optimize import nnls  # slow to import, and every command loads this module

        columns = np.column_stack([totals, self._cluster_sums[:, 0], self._predicted(by_setting)])
        columns = within_arms(columns, self._sizes, arms)
        totals, history, predicted = columns[:, 0], columns[:, 1], columns[:, 2:]
        votes = _votes(predicted, totals, self._effective_clusters)
        sign = -1 if history @ totals < 0 else 1
        on_history, on_model = nnls(np.column_stack([sign * history, predicted @ votes]), totals)[0]
        if not on_model:
            return self._alone(0)
        return sign * on_history * self._alone(0) + on_model * np.tensordot(votes, by_setting, 1)

    def _tempered(self, slopes: Floats, totals: Floats, volume: float) -> Floats:
        """Moves the prediction toward CUPED's covariate, no further than keeps its `slope_bias` near CUPED's."""
        predicted, cuped = self._predicted(slopes), self._cluster_sums[:, self._cuped]
        if not (cuped.any() and predicted.any() and volume):
            return slopes
        size = np.copysign(np.linalg.norm(predicted) / np.linalg.norm(cuped), predicted @ cuped)
        shares = np.linspace(0, 1, 41)
        bias = np.abs(slope_bias(np.outer(1 - shares, predicted) + np.outer(shares, size * cuped), totals)) / volume
        share = shares[np.argmax(bias <= bias[-1] + MOST_FURTHER_BIAS)]
        return (1 - share) * slopes + share * size * self._alone(self._cuped)

    def _alone(self, feature: int) -> Floats:
        """The slopes of a prediction that is one feature."""
        return np.tile(np.eye(len(self._centre))[feature], (FOLDS, 1))


def _votes(predicted: Floats, totals: Floats, effective_clusters: float) -> Floats:
    """A weight for each setting: the square root of its out-of-fold likelihood. All are 0 with too few clusters.

    Taking only the best setting would fit more of the clusters' noise.
    """
    size = (predicted**2).sum(axis=0)
    explained = np.maximum(totals @ predicted, 0) ** 2 / np.where(size > 0, size, np.inf)
    unexplained = np.maximum(1 - explained / (totals @ totals or 1), 1e-12)
    votes = (unexplained.min() / unexplained) ** (effective_clusters / 4)
    return votes / votes.sum() * (effective_clusters >= FEWEST_EFFECTIVE_CLUSTERS)


def slope_bias(covariates: Floats, totals: Floats) -> Floats:
    """For each row of `covariates`: how much of the clusters' total outcome a proportional effect seems not to reach.

    A readout fits one slope to both arms. A cluster that dominates the covariate sets that slope, and so hides its own
    effect. This is the leading term of that bias: the clusters' centred `totals`, weighted by their leverages.
    """
    squares = covariates**2
    return squares @ totals / squares.sum(axis=-1)


def noise_weights(history: Floats) -> Floats:
    """Weights that count heavy users less. Their outcomes vary most, so a few of them would decide every slope."""
    size = np.abs(history)
    return (1 + size / (size.mean() or 1)) ** -1.5
