"""Step 2 of the paper's CUPAC: covariates that LASSO finds predictive in every one of several earlier periods."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spillover_assets.inference.estimate import Floats

FEWEST_GROUPS = 20


@dataclass(frozen=True)
class SelectionPeriod:
    """One earlier period's outcome and candidate covariates, all linearised, with a row for each group of clusters."""

    outcome: Floats
    own_history: Floats
    candidates: Floats


def lasso_weights(period: SelectionPeriod) -> Floats:
    """Standardised LASSO coefficients for the part of the outcome that its history leaves. BIC sets the penalty."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path

    columns = np.column_stack([period.outcome, period.candidates])
    groups, history = len(columns), period.own_history
    left = columns - np.outer(history, history @ columns) / (history @ history or 1)
    lengths = np.linalg.norm(left, axis=0)
    varies = lengths > 1e-8 * np.linalg.norm(columns, axis=0)
    left = left / np.where(varies, lengths, np.inf)
    if groups < FEWEST_GROUPS or not varies[0] or not varies[1:].any():
        return np.zeros(period.candidates.shape[1])
    with warnings.catch_warnings():
        # Candidates that repeat each other are expected, and the path drops them.
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = lars_path(left[:, 1:], left[:, 0], method="lasso", max_iter=min(groups // 4, 15))[2]
    unexplained = np.maximum(((left[:, :1] - left[:, 1:] @ path) ** 2).sum(axis=0), 1e-12)
    return path[:, np.argmin(groups * np.log(unexplained) + np.log(groups) * np.count_nonzero(path, axis=0))]


def stable_choice(weights: Sequence[Floats], most: int) -> list[int]:
    """The candidates with one sign in every period, strongest first by their weakest weight. It needs two periods."""
    if len(weights) < 2:
        return []
    by_period = np.array(weights)
    stable = np.flatnonzero((by_period > 0).all(axis=0) | (by_period < 0).all(axis=0))
    strength = np.abs(by_period[:, stable]).min(axis=0)
    return [int(index) for index in stable[np.argsort(-strength, kind="stable")][:most]]
