"""The methods of a readout. The pipeline, `aa`, `plan` and `analyze` all come through `read_out`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.inference.cupac import cross_fitted_prediction, suits_trees
from spillover_assets.inference.estimate import Estimate, Floats, compare_each, linearise

DIM, CUPED, CUPAC, USER_CUPAC = "dim", "cuped", "cupac", "user_cupac"
BUCKETS_PER_COVARIATE = 4

NotedCovariate = tuple[Floats | None, str | None]
"""The covariate to adjust by, or None for no adjustment, and a note for the reader of the estimate."""


@dataclass(frozen=True)
class Sums:
    """One metric's sums, with a row for each cluster or bucket. Rows can be added to form larger groups.

    The last four are None when nothing is known from before the experiment. `history` over `history_denominator` is
    CUPED's covariate, `covariates` are CUPAC's, most important first, and `prediction` is the user model's.
    """

    numerator: Floats
    denominator: Floats
    users: Floats
    history: Floats | None = None
    history_denominator: Floats | None = None
    covariates: Floats | None = None
    prediction: Floats | None = None

    def _each(self, change: Callable[[Floats], Floats]) -> "Sums":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Sums(**{name: change(values) for name, values in columns.items() if values is not None})

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Sums":
        return self._each(lambda values: values[rows])

    def grouped(self, groups: NDArray[np.intp], count: int) -> "Sums":
        """Adds up the rows that have the same number in `groups`. The numbers are below `count`."""
        return self._each(lambda values: add_up(values, groups, count))

    def plus_shares(self, shares: Floats) -> "Sums":
        """Adds to each row this share of all rows' total."""
        return self._each(lambda values: values + np.multiply.outer(shares, values.sum(axis=0)))

    def adjusted_by(self, parts: "Sums", rows: NDArray[np.intp]) -> "Sums":
        """Takes the covariates from `parts`. Part i is added to row `rows[i]`, or dropped if that is past the end."""
        count = len(self.users)
        covariates = parts.grouped(rows, count + 1).take(np.arange(count))
        return replace(covariates, numerator=self.numerator, denominator=self.denominator, users=self.users)


def add_up(values: Floats, groups: NDArray[np.intp], count: int) -> Floats:
    """Sums by group, in the order of the rows, so that the last digit is the same on every run."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float, copy=False)
    return np.array([np.bincount(groups, column, count) for column in values.T], dtype=float).reshape(-1, count).T


def _cupac(buckets: Sums, covariates: Floats, treated: NDArray[np.bool_], trees: bool) -> NotedCovariate:
    controls = int((~treated).sum())
    if controls < BUCKETS_PER_COVARIATE or not treated.any():
        return None, "Too few control buckets to train on, so this is the unadjusted estimate."
    note = None
    if trees and not suits_trees(buckets.users, treated):
        trees, note = False, "The arms' buckets differ in size, which would bias a tree, so the predictor is linear."
    inputs = linearise(covariates[:, : controls // BUCKETS_PER_COVARIATE], buckets.users)
    prediction = cross_fitted_prediction(buckets.numerator, buckets.denominator, buckets.users, inputs, treated, trees)
    return linearise(prediction, buckets.users), note


@dataclass(frozen=True)
class ReadoutMethod:
    """A way to estimate an effect. Methods differ only in the covariate that they adjust by."""

    name: str
    label: str
    ratio: Callable[[Sums], tuple[Floats | None, Floats | None]] | None = None
    """Picks the covariates' numerators and their denominator from the sums. A method without it does not adjust."""
    model: Callable[[Sums, Floats, NDArray[np.bool_], bool], NotedCovariate] | None = None
    """Reduces the numerators to one prediction, for a method that trains on the control arm."""

    def covariates(self, sums: Sums) -> Floats | None:
        """The linearised covariates before any model, or None if the method or the sums have none."""
        top, bottom = self.ratio(sums) if self.ratio else (None, None)
        return None if top is None or bottom is None else linearise(top, bottom)

    def adjustment(self, buckets: Sums, treated: NDArray[np.bool_], trees: bool) -> NotedCovariate:
        """The covariate that a readout of these arms adjusts by."""
        if self.ratio is None:
            return None, None
        top, bottom = self.ratio(buckets)
        if top is None or bottom is None:
            return None, "Nothing is known from before the experiment, so this is the unadjusted estimate."
        return self.model(buckets, top, treated, trees) if self.model else (linearise(top, bottom), None)


METHODS = {
    method.name: method
    for method in (
        ReadoutMethod(DIM, "Plain difference"),
        ReadoutMethod(CUPED, "CUPED", lambda sums: (sums.history, sums.history_denominator)),
        ReadoutMethod(CUPAC, "CUPAC", lambda sums: (sums.covariates, sums.users), _cupac),
        ReadoutMethod(USER_CUPAC, "Per-user CUPAC model", lambda sums: (sums.prediction, sums.users)),
    )
}


def method_named(name: str) -> ReadoutMethod:
    if name not in METHODS:
        raise SpilloverError(f'"{name}" is not a method. Give one of {", ".join(METHODS)}.{suggestion(name, METHODS)}')
    return METHODS[name]


def read_out(
    buckets: Sums,
    treated: NDArray[np.bool_],
    methods: Iterable[str] = METHODS,
    alpha: float = 0.05,
    trees: bool = False,
) -> dict[str, Estimate]:
    """Compares one arm with control by each method."""
    if not (occupied := buckets.users > 0).all():
        buckets, treated = buckets.take(occupied), treated[occupied]
    adjustments = {name: method_named(name).adjustment(buckets, treated, trees) for name in methods}
    covariates, notes = zip(*adjustments.values(), strict=True)
    results = compare_each(buckets.numerator, buckets.denominator, treated, covariates, alpha)
    return {
        name: result if result.effect is None else result.noting(note)
        for name, result, note in zip(adjustments, results, notes, strict=True)
    }
