"""Turns sums of users' pre-period features into what each method adjusts by.

A metric's features always start with its own history, numerator then denominator, and end with the
`CLUSTER_FEATURES`. Everything here is linear in them, so only a sample of users is ever held one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.arm_effects import within_arms
from spillover_assets.inference.estimate import Floats, linearise
from spillover_assets.inference.methods import Sums, add_up
from spillover_assets.inference.selection import SelectionPeriod
from spillover_assets.inference.user_model import Roles, UserModel, noise_weights

HISTORY = ("history", "history_denominator")
CLUSTER_FEATURES = ("clusters", "cluster_size")
REHEARSAL_GROUPS = 200
# A wave's level is hardly penalised, and slopes that differ between waves must earn their place.
WAVE_LEVEL_SCALE, WAVE_SLOPE_SCALE = 3.0, 0.3


@dataclass(frozen=True)
class Cells:
    """Sums of features over groups of users with the same cross-fitting fold and the same (numbered) day of entry."""

    features: Floats
    users: Floats
    folds: NDArray[np.intp]
    entries: NDArray[np.intp]


@dataclass(frozen=True)
class Accrual:
    """How a user's outcome builds up over their days in the experiment."""

    numerator: bool = False
    """Whether it is a count or a sum, which grows with the days, and not 0 or 1."""
    denominator: bool = False
    window: float = np.inf
    """The most days that it looks back."""


class Adjustment:
    """Builds the covariates of one metric in one design. `sample` has a cell per user; `units` are their clusters.

    `chosen` are the positions of CUPAC's covariates among the features. `unbounded` says that a user's outcome is a
    count or a sum, not 0 or 1. Without an `accrual`, the metric is taken for a mean of such outcomes.
    """

    def __init__(
        self,
        sample: Cells,
        units: NDArray[np.intp],
        chosen: Sequence[int],
        unbounded: bool,
        accrual: Accrual | None = None,
    ) -> None:
        self._sample, self._units, self._chosen, self._unbounded = sample, units, list(chosen), unbounded
        self._level, self._accrual = _level(sample.features), accrual or Accrual(unbounded)
        self._prepared: _Prepared | None = None

    def covariates(
        self,
        cells: Cells,
        numerator: Floats,
        denominator: Floats,
        arms: NDArray[np.intp] | None = None,
        day: int | None = None,
    ) -> Sums:
        """Fits the user model to the sample's outcomes, and returns each cell's covariates as sums with zero outcomes.

        The denominator is NaN for users who do not count yet. `arms` numbers the sample's arms, and may be left out
        only if nobody was treated. `day` is numbered like the entries, and is by default the last of them.
        """
        counted, nothing = ~np.isnan(denominator), np.zeros(len(cells.users))
        prediction = nothing
        if counted.any():
            arms = np.zeros(int(counted.sum()), np.intp) if arms is None else arms[counted]
            prepared = self._prepare(cells, counted, int(self._sample.entries.max()) if day is None else day)
            predictor = prepared.model.fit(within_arms(numerator[counted], denominator[counted], arms), arms)
            prediction = predictor.predict(prepared.inputs, cells.users, cells.folds)
        history, sizes = cells.features[:, 0], cells.features[:, 1]
        chosen = np.column_stack([history - self._level * sizes, cells.features[:, self._chosen]])
        return Sums(nothing, nothing, cells.users, history, sizes, chosen, prediction)

    def _prepare(self, cells: Cells, counted: NDArray[np.bool_], day: int) -> "_Prepared":
        """Returns the model for this day. The last one is kept, since it serves each day of one wave and every draw."""
        days = _days(self._sample, day, self._accrual)
        shape = counted * days / days[counted].max()
        last = self._prepared if self._prepared and np.array_equal(self._prepared.shape, shape) else None
        if last and last.cells is cells:
            return last
        sample = Cells(*(column[counted] for column in vars(self._sample).values()))
        inputs = _Inputs(sample, day, self._accrual)
        model = last.model if last else self._model(sample, counted, inputs)
        self._prepared = _Prepared(cells, shape, model, inputs.of(cells))
        return self._prepared

    def _model(self, sample: Cells, counted: NDArray[np.bool_], inputs: "_Inputs") -> UserModel:
        weights = noise_weights(inputs.volume) if self._unbounded else sample.users
        return UserModel(inputs.of(sample), self._units[counted], sample.folds, weights, inputs.roles)


@dataclass(frozen=True)
class _Prepared:
    cells: Cells
    shape: Floats
    """The sample's days in the experiment, as shares of the most. They are 0 for users who do not count."""
    model: UserModel
    inputs: Floats
    """The model's inputs for each of `cells`."""


class _Inputs:
    """The user model's inputs on one day. All waves share one model, in which a user's days so far are an input.

    A wave of a few clusters could not have its own: its mean would be little but its own outcomes, effect included.
    """

    def __init__(self, sample: Cells, day: int, accrual: Accrual) -> None:
        self._day, self._accrual, self._level = day, accrual, _level(sample.features)
        days, history, sizes = _days(sample, day, accrual), sample.features[:, 0], sample.features[:, 1]
        self._in_waves = bool(np.ptp(days))
        self._mean_days, self._log_mean, self._log_spread = days.mean(), np.log(days).mean(), np.log(days).std()
        self._means = self._plain(sample).mean(axis=0)
        self.volume = (np.abs(history) + np.abs(self._level * (sizes - sizes.min()))) * (days / self._mean_days)
        self.roles = Roles()
        if self._in_waves:
            scales = np.repeat([1, WAVE_LEVEL_SCALE, 1, WAVE_SLOPE_SCALE], [2, 2, len(self._means), len(self._means)])
            self.roles = Roles(cuped=1, baseline=(0, 2), scales=scales)

    def _plain(self, cells: Cells) -> Floats:
        excess = cells.features[:, 0] - self._level * cells.features[:, 1]
        return np.column_stack([excess, cells.features[:, 1 : -len(CLUSTER_FEATURES)]])

    def of(self, cells: Cells) -> Floats:
        """Returns the model's inputs for these cells. With a single day of entry, they are the plain features.

        With several, they are the history scaled to a cell's days, CUPED's covariate, the days and their logarithm, the
        features scaled to the days, and those times the logarithm.
        """
        plain = self._plain(cells)
        if not self._in_waves:
            return plain
        days = _days(cells, self._day, self._accrual)
        length, log_length = days / self._mean_days, (np.log(days) - self._log_mean) / self._log_spread
        top, bottom = self._accrual.numerator, self._accrual.denominator
        expected = length**top * cells.features[:, 0] - self._level * length**bottom * cells.features[:, 1]
        scaled = (plain - np.outer(cells.users, self._means)) * (length ** (top or bottom))[:, None]
        levels = cells.users * length, cells.users * log_length
        return np.column_stack([expected, plain[:, 0], *levels, scaled, scaled * log_length[:, None]])


def _level(features: Floats) -> float:
    return float(features[:, 0].sum() / (features[:, 1].sum() or np.inf))


def _days(cells: Cells, day: int, accrual: Accrual) -> Floats:
    """The days that each cell's outcome covers. A cell that is yet to enter gets 1."""
    return np.clip(day + 1.0 - cells.entries, 1, accrual.window)


def rehearsal(features: Floats, units: NDArray[np.intp], numerator: Floats, denominator: Floats) -> SelectionPeriod:
    """Sums an earlier period's users into groups for selection. The candidates are the features after `HISTORY`."""
    count = min(REHEARSAL_GROUPS, int(units.max()) + 1)
    columns = np.column_stack([numerator, denominator, np.ones(len(units)), features])
    sums = add_up(columns, units % count, count)
    outcome, sizes, users, history, history_sizes = sums[:, :5].T
    return SelectionPeriod(linearise(outcome, sizes), linearise(history, history_sizes), linearise(sums[:, 5:], users))
