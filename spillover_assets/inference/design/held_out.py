"""Measures a clustering on days that it did not see."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spillover_assets.inference.estimate import Floats

Integers = NDArray[np.integer]


@dataclass(frozen=True)
class Pairs:
    """A weight for each ordered pair of different users. A pair that is listed twice adds up."""

    source: Integers
    target: Integers
    weight: Floats


@dataclass(frozen=True)
class Measured:
    """What decides the error of the launch effect under one clustering, whatever the arms' shares."""

    effective_clusters: float
    containment: float | None
    """κ: the share of the contact between clustered users that stayed in its cluster. None with no contact."""
    design_effect: float
    """The variance of the adjusted readout, as a multiple of that of a design by user."""
    slope_variance: float
    """The variance of the whole spillover as estimated from contact across clusters, with half of all users in each
    arm, as a multiple of the variance of the readout by user. It is infinite if no tie predicted any such contact."""
    tie_strength: float
    """The correlation of the treated share of a user's contact with what the earlier ties predicted."""


class HeldOut:
    """Users numbered from 0, with their ties on earlier days, and their contacts and outcomes on later days.

    Args:
        ties: The contact that carries spillover, on the days that the clustering saw.
        contacts: The same on the held-out days.
        residuals: A row for each user and a column for each metric, as from `adjusted`. There may be no column.
        sampled: The share of all users that `residuals` holds, if they are a random sample. The sample has the lowest
            numbers and every `target`, and users with higher numbers only send.
    """

    def __init__(self, ties: Pairs, contacts: Pairs, residuals: Floats, sampled: float = 1.0) -> None:
        self._users, self._sampled = len(residuals), sampled
        self._ties, self._contacts = ties, contacts
        spread = np.sqrt(np.square(residuals).sum(axis=0) / max(self._users, 1))
        self._residuals = residuals[:, spread > 0] / spread[spread > 0]
        degree = np.bincount(ties.target, ties.weight, self._users)
        self._degree = degree / degree.mean() if degree.any() else np.zeros(self._users)

    def measure(self, labels: Integers | None = None) -> Measured:
        """Measures a clustering. `labels` has each user's cluster, numbered from 0, or is None for a design by user."""
        if labels is None:
            senders = max(pairs.source.max(initial=0) for pairs in (self._ties, self._contacts))
            labels = np.arange(max(self._users, senders + 1))
        own, total = labels[: self._users], self._contacts.weight.sum()
        ties, contacts = (self._by_cluster(pairs, labels) for pairs in (self._ties, self._contacts))
        ties_across, contacts_across = (_across(each, own) for each in (ties, contacts))
        mean_size = self._in_population(np.square(np.bincount(own)).sum() / max(self._users, 1))
        return Measured(
            self._users / self._sampled / mean_size if self._users else 0.0,
            max(0.0, float(1 - contacts_across.sum() / total)) if total else None,
            self._design_effect(own),
            self._slope_variance(ties_across, contacts_across),
            self._tie_strength(ties, contacts),
        )

    def _in_population(self, ratio: float) -> float:
        """Scales a ratio of a sum over pairs of users to a sum over users, from the sample up to all users."""
        return float(1 + (ratio - 1) / self._sampled)

    def _by_cluster(self, pairs: Pairs, labels: Integers) -> csr_array:
        """Returns a matrix of the weight that each user received from each cluster."""
        cells = pairs.target, labels[pairs.source]
        return csr_array((pairs.weight.astype(float), cells), shape=(self._users, labels.max(initial=0) + 1))

    def _design_effect(self, own: Integers) -> float:
        ratios = [np.square(np.bincount(own, column)).sum() / self._users for column in self._residuals.T]
        return max(1.0, self._in_population(np.mean(ratios))) if ratios else 1.0

    def _slope_variance(self, ties: csr_array, contacts: csr_array) -> float:
        """The shift-share variance of the slope on exposure, with the ties as its instrument."""
        weight = 1 / (
            1 + self._degree
        )  # users with much contact have noisy outcomes, so the estimator counts them less
        if not (first_stage := weight @ (ties * contacts).sum(axis=1)):
            return np.inf
        noise = np.square(self._residuals).mean(axis=1) if self._residuals.size else 1.0
        variance = np.sum(weight**2 * (ties * ties).sum(axis=1) * noise) / first_stage**2
        return float(variance * self._contacts.weight.sum() ** 2 / self._users)

    def _tie_strength(self, ties: csr_array, contacts: csr_array) -> float:
        """The correlation on which the estimator decides to withhold, averaged over all draws of the arms."""
        received = contacts.sum(axis=1)
        foreseen, shares = 1 / (self._degree + 0.2), 1 / np.where(received > 0, received, 1)
        spreads = (foreseen**2 @ (ties * ties).sum(axis=1)) * (shares**2 @ (contacts * contacts).sum(axis=1))
        return float((foreseen * shares) @ (ties * contacts).sum(axis=1) / np.sqrt(spreads or np.inf))


def _across(received: csr_array, own: Integers) -> csr_array:
    """Returns the matrix without what each user received from their own cluster."""
    crosses = received.indices != own.repeat(np.diff(received.indptr))
    return csr_array((received.data * crosses, received.indices, received.indptr), shape=received.shape)


def adjusted(numerator: Floats, denominator: Floats | None, covariates: Floats) -> Floats:
    """Returns each user's residual, which is what they add to the error of a readout adjusted for the covariates.

    `denominator` is None for a mean. A user whose numerator is NaN does not count, and adds nothing.
    """
    residuals, counts = np.zeros(len(numerator)), ~np.isnan(numerator)
    sizes = np.ones(counts.sum()) if denominator is None else denominator[counts]
    if sizes.sum():
        outcome = numerator[counts] - numerator[counts].sum() / sizes.sum() * sizes
        design = np.column_stack([np.ones(len(outcome)), np.nan_to_num(covariates[counts])])
        left = outcome - design @ np.linalg.lstsq(design, outcome)[0]
        # What a perfect fit leaves is rounding, which must not be scaled up into noise.
        residuals[counts] = left if np.abs(left).max() > 1e-9 * np.abs(numerator[counts]).max() else 0.0
    return residuals
