"""Step 3 of the paper's CUPAC: predictions for buckets from models that saw only other control buckets."""

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats, linearise

FOLDS = 5
# Shrinks every slope but the first, as this many more buckets that showed no relation would.
RIDGE_BUCKETS = 3
# A tree's mean prediction depends on how noisy its inputs are, so on bucket size. Between unequal arms that is bias.
LARGEST_SIZE_RATIO_FOR_TREES = 1.5


def suits_trees(users: Floats, treated: NDArray[np.bool_]) -> bool:
    """Whether both arms' buckets are of about one size."""
    sizes = users[treated].mean(), users[~treated].mean()
    return bool(max(sizes) <= LARGEST_SIZE_RATIO_FOR_TREES * min(sizes))


def cross_fitted_prediction(
    numerator: Floats, denominator: Floats, users: Floats, covariates: Floats, treated: NDArray[np.bool_], trees: bool
) -> Floats:
    """Each bucket's predicted pseudo-outcome: out of fold in control, and the mean of all folds' models elsewhere."""
    control = np.flatnonzero(~treated)
    folds = min(FOLDS, len(control))
    training = np.arange(len(control)) % folds != np.arange(folds)[:, None]
    outcome = linearise(numerator[control], denominator[control])
    predict = _tree_predictions if trees else _linear_predictions
    by_fold = predict(outcome, covariates, users, control, training)
    prediction = by_fold.mean(axis=0)
    prediction[control] = by_fold[np.arange(len(control)) % folds, control]
    return prediction


def _linear_predictions(
    outcome: Floats, covariates: Floats, users: Floats, control: NDArray[np.intp], training: NDArray[np.bool_]
) -> Floats:
    # There is no intercept: a constant per bucket is a different amount per user when the arms differ in size.
    inputs = linearise(covariates[control], users[control])
    scale = np.sqrt((inputs**2).sum(axis=0))
    scale[scale == 0] = np.inf
    inputs = inputs / scale
    seen = (inputs * training[:, :, None]).transpose(0, 2, 1)
    ridge = np.diag([1e-8] + [RIDGE_BUCKETS / len(control)] * (len(scale) - 1))
    slopes = np.linalg.solve(seen @ inputs + ridge, (seen @ outcome)[:, :, None])[:, :, 0]
    return slopes @ (covariates / scale).T


def _tree_predictions(
    outcome: Floats, covariates: Floats, users: Floats, control: NDArray[np.intp], training: NDArray[np.bool_]
) -> Floats:
    from sklearn.tree import DecisionTreeRegressor

    per_user = covariates / users[:, None]
    inputs, target, weight = per_user[control], outcome / users[control], users[control]
    tree = DecisionTreeRegressor(max_depth=4, min_samples_leaf=2, random_state=0)
    return np.array([tree.fit(inputs[rows], target[rows], weight[rows]).predict(per_user) * users for rows in training])
