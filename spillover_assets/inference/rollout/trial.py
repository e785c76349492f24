"""Regresses the outcome on each user's own arm and exposure, with the arms of earlier contacts as the instrument."""

import numpy as np
import scipy.sparse
from scipy.special import ndtr, ndtri

from spillover_assets.inference.estimate import NO_VARIANCE, ZERO_DENOMINATOR, Floats
from spillover_assets.inference.rollout.inputs import Contacts, Members, Ties
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, WEAK_TIES, LaunchEffect, Point

ASSUMPTION = "Spillover grows with the contact that a user receives from treated users."


class Trial:
    def __init__(self, members: Members, ties: Ties, arms: int) -> None:
        self.members, self.arms, users = members, arms, len(members.arm)
        inside = (ties.source < users) & (ties.target < users)
        weight = ties.weights[inside, min(1, ties.weights.shape[1] - 1)] ** 0.8
        self.ties = scipy.sparse.csr_array((weight, (ties.target[inside], ties.source[inside])), (users, users))

    def after(self, days: int, contacts: Contacts | None) -> "Look":
        entered = self.members.entry < days
        arm = np.eye(self.arms)[self.members.arm * entered]
        return Look(self, entered, self.ties @ arm if contacts is None else contacts.received)


class Look:
    def __init__(self, trial: Trial, entered: Floats, received: Floats) -> None:
        self._trial, self._entered, self._received = trial, entered, received

    def estimate(
        self, numerator: Floats, denominator: Floats | None, covariates: Floats, alpha: float
    ) -> list[LaunchEffect]:
        sizes = np.ones(len(numerator)) if denominator is None else denominator
        return [
            self._one(arm, numerator, sizes, np.nan_to_num(covariates), alpha) for arm in range(1, self._trial.arms)
        ]

    def _one(self, arm: int, numerator: Floats, sizes: Floats, covariates: Floats, alpha: float) -> LaunchEffect:
        members, ties = self._trial.members, self._trial.ties
        drawn = self._entered & np.isin(members.arm, (0, arm))
        counted, treated = drawn & ~np.isnan(numerator), members.arm == arm
        if min(len(np.unique(members.unit[counted & side])) for side in (treated, ~treated)) < 5:
            return LaunchEffect(TOO_FEW_CLUSTERS, "An arm has fewer than 5 clusters.", ASSUMPTION)
        if not sizes[counted].sum():
            return LaunchEffect(ZERO_DENOMINATOR, "The denominator is zero.", ASSUMPTION)
        degree, received = ties.sum(axis=1), self._received[counted].sum(axis=1)
        if not (degree[counted].any() and received.any()):
            return LaunchEffect(WEAK_TIES, "Earlier ties say too little of who then met whom.", ASSUMPTION)
        mean = numerator[counted].sum() / sizes[counted].sum()
        outcome = (numerator - mean * sizes)[counted] / sizes[counted].mean()
        if not outcome.std():
            return LaunchEffect(NO_VARIANCE, "The metric is the same for everyone.", ASSUMPTION)
        shock, weight = drawn * (treated - treated[drawn].mean()), 1 / (degree + degree.mean())
        known = np.column_stack([np.ones(len(degree)), covariates, degree])[counted]
        exposure = self._received[counted, arm] / received.mean()
        causes = np.column_stack([treated[counted], exposure, known])
        instruments = np.column_stack([shock[counted], (weight * (ties @ shock))[counted], known])
        inverse = np.linalg.pinv(instruments.T @ causes)
        slopes = inverse @ (instruments.T @ outcome)
        residual = np.zeros(len(degree))
        residual[counted] = outcome - causes @ slopes
        moments = [np.bincount(members.unit, shock * each) for each in (residual, ties.T @ (weight * residual))]
        errors = inverse[:2, :2] @ np.array(moments)
        effect, error = slopes[:2].sum(), np.linalg.norm(errors.sum(axis=0))
        interval = effect + np.array([0, -1, 1]) * ndtri(1 - alpha / 2) * error
        baseline = mean - slopes[0] * treated[counted].mean() - slopes[1] * exposure.mean()
        share, adjusted = self._received[counted, arm] / np.maximum(received, 1e-9), mean + outcome - known @ slopes[2:]
        order = np.argsort(instruments[:, 1])
        points = [
            Point(
                side,
                share[rows].mean(),
                *(adjusted[rows].mean() + k * adjusted[rows].std() / len(rows) ** 0.5 for k in (0, -2, 2)),
                len(rows),
            )
            for side in (False, True)
            for rows in np.array_split(order[treated[counted][order] == side], 4)
        ]
        p_value = 2 * ndtr(-abs(slopes[1]) / max(np.linalg.norm(errors[1]), 1e-300))
        figures = *slopes[:2], p_value, effect, error, *interval[1:], *(interval / baseline), baseline
        return LaunchEffect("ok", None, ASSUMPTION, *map(float, figures), tuple(points))
