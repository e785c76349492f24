"""Turns sums of users' pre-period features into what each method adjusts by.

A metric's features always start with its own history, numerator then denominator, and end with the
`CLUSTER_FEATURES`. Everything here is linear in them, so only a sample of users is ever held one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats, linearise
from spillover_assets.inference.methods import Sums, add_up
from spillover_assets.inference.selection import SelectionPeriod
from spillover_assets.inference.user_model import UserModel, noise_weights

HISTORY = ("history", "history_denominator")
CLUSTER_FEATURES = ("clusters", "cluster_size")
REHEARSAL_GROUPS = 200


@dataclass(frozen=True)
class Cells:
    """Sums of features over groups of users with the same cross-fitting fold and the same (numbered) day of entry."""

    features: Floats
    users: Floats
    folds: NDArray[np.intp]
    entries: NDArray[np.intp]


class Adjustment:
    """Builds the covariates of one metric in one design. `sample` has a cell per user; `units` are their clusters.

    `chosen` are the positions of CUPAC's covariates among the features. `unbounded` says that a user's outcome is a
    count or a sum, not 0 or 1.
    """

    def __init__(self, sample: Cells, units: NDArray[np.intp], chosen: Sequence[int], unbounded: bool) -> None:
        self._chosen = list(chosen)
        history, sizes = sample.features[:, 0], sample.features[:, 1]
        self._level = float(history.sum() / (sizes.sum() or np.inf))
        self._waves: dict[int, tuple[NDArray[np.bool_], UserModel]] = {}
        # Users who entered on different days have been measured for different lengths of time.
        for entry in np.unique(sample.entries):
            rows = sample.entries == entry
            volume = np.abs(history[rows]) + np.abs(self._level * (sizes[rows] - sizes.min()))
            weights = noise_weights(volume) if unbounded else np.ones(len(volume))
            model = UserModel(self._inputs(sample.features[rows]), units[rows], sample.folds[rows], weights)
            self._waves[int(entry)] = rows, model

    def _inputs(self, features: Floats) -> Floats:
        excess = features[:, 0] - self._level * features[:, 1]
        return np.column_stack([excess, features[:, 1 : -len(CLUSTER_FEATURES)]])

    def covariates(self, cells: Cells, numerator: Floats, denominator: Floats) -> Sums:
        """Fits the user model to the sample's outcomes, and returns each cell's covariates as sums with zero outcomes.

        The outcomes are NaN for users who do not count yet.
        """
        counted = ~np.isnan(numerator)
        outcome = np.zeros(len(numerator))
        outcome[counted] = linearise(numerator[counted], denominator[counted])
        inputs, prediction = self._inputs(cells.features), np.zeros(len(cells.users))
        for entry, (rows, model) in self._waves.items():
            mean, wave = outcome[rows].mean(), cells.entries == entry
            predictor = model.fit(outcome[rows] - mean)
            prediction[wave] = predictor.predict(inputs[wave], cells.users[wave], cells.folds[wave])
            prediction[wave] += mean * cells.users[wave]
        nothing = np.zeros(len(cells.users))
        chosen = np.column_stack([inputs[:, 0], cells.features[:, self._chosen]])
        return Sums(nothing, nothing, cells.users, cells.features[:, 0], cells.features[:, 1], chosen, prediction)


def rehearsal(features: Floats, units: NDArray[np.intp], numerator: Floats, denominator: Floats) -> SelectionPeriod:
    """Sums an earlier period's users into groups for selection. The candidates are the features after `HISTORY`."""
    count = min(REHEARSAL_GROUPS, int(units.max()) + 1)
    columns = np.column_stack([numerator, denominator, np.ones(len(units)), features])
    sums = add_up(columns, units % count, count)
    outcome, sizes, users, history, history_sizes = sums[:, :5].T
    return SelectionPeriod(linearise(outcome, sizes), linearise(history, history_sizes), linearise(sums[:, 5:], users))
