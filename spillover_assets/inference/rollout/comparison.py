"""One metric in one arm against control, from the regression to the figures of a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import NO_VARIANCE, OK, ROUNDING, ZERO_DENOMINATOR, Floats
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.exposure import FEWEST_CLUSTERS, Exposure
from spillover_assets.inference.rollout.forms import FORMS
from spillover_assets.inference.rollout.outcome import Predictor, predictors
from spillover_assets.inference.rollout.regression import Regression, Terms
from spillover_assets.inference.rollout.response import Groups
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, TOO_FEW_EVENTS, LaunchEffect
from spillover_assets.inference.rollout.sums import Reals, blocks, dot, narrowed

FEWEST_CLUSTERS_THAT_VARY = 20
# A launch is taken to change a ratio's denominator by no more than this factor from what the experiment shows.
MOST_CHANGE_IN_DENOMINATOR = 2.0
ASSUMPTION = "Spillover reaches a user through the contact that they receive from treated users."
_NO_SPLIT = "No earlier tie crosses clusters, so spillover cannot be tested, and its share of the effect is a guess."


@dataclass(frozen=True)
class Metric:
    """One metric among the members of two arms. Its arrays are zero for a member who is not `counted`."""

    counted: NDArray[np.bool_]
    values: Reals
    sizes: Reals
    """The denominator, which for a mean is 1."""
    is_mean: bool
    covariates: Floats
    mean: float
    mean_size: float
    outcome: Reals
    """The numerator less the denominator times the pooled ratio, over the mean denominator, as by the delta method."""

    @classmethod
    def of(cls, draw: Draw, numerator: Floats, denominator: Floats | None, covariates: Floats) -> Self:
        counted = draw.compared & ~np.isnan(numerator)
        values = numerator if counted.all() else np.where(counted, numerator, 0)
        sizes = counted if denominator is None else np.where(counted, denominator, 0)
        total = float(np.count_nonzero(counted) if denominator is None else sizes.sum(dtype=float))
        mean, mean_size = (
            (float(values.sum(dtype=float)) / total, total / np.count_nonzero(counted)) if total else (0, 0)
        )
        outcome = np.empty(len(values))
        for part in blocks(len(values)):
            outcome[part] = (values[part] - np.float64(mean) * sizes[part]) / (mean_size or 1)
        sizes = counted if denominator is None else narrowed(sizes)
        return cls(
            counted, narrowed(values), sizes, denominator is None, covariates, mean, mean_size, narrowed(outcome)
        )


def why_no_figure(draw: Draw, metric: Metric) -> LaunchEffect | None:
    """Returns why a metric gets no figure, or None. The arms are pooled, so their difference plays no part."""
    counted, values = metric.counted, metric.values
    if draw.fewest_clusters(counted) < FEWEST_CLUSTERS:
        return LaunchEffect(
            TOO_FEW_CLUSTERS, f"One arm has fewer than {FEWEST_CLUSTERS} effective clusters that count."
        )
    if not metric.mean_size:
        return LaunchEffect(ZERO_DENOMINATOR, "The denominator is zero in both arms.")
    if abs(metric.mean_size) * np.abs(metric.outcome).sum() <= ROUNDING * np.abs(values).sum():
        return LaunchEffect(NO_VARIANCE, "The metric is the same for every user.")
    varied = min(_units_with(draw, values != usual) for usual in (0, metric.sizes))
    if varied < FEWEST_CLUSTERS_THAT_VARY and 2 * varied < np.count_nonzero(draw.sizes(counted)):
        return LaunchEffect(TOO_FEW_EVENTS, f"Only {varied} clusters or users differ from the rest on this metric.")
    return None


def _units_with(draw: Draw, chosen: NDArray[np.bool_]) -> int:
    """Returns how many units have a chosen member. It may stop counting once there are enough."""
    found = np.zeros(draw.units, bool)
    for part in blocks(len(chosen)):
        found[draw.unit[part].compress(chosen[part])] = True
        if np.count_nonzero(found) >= FEWEST_CLUSTERS_THAT_VARY:
            break
    return int(np.count_nonzero(found))


class Comparison:
    def __init__(self, exposure: Exposure, degrees: Reals, metric: Metric) -> None:
        draw, counted, values, sizes = exposure.draw, metric.counted, metric.values, metric.sizes
        self._control, self._mean = counted & ~draw.treated, metric.mean
        known = predictors(metric.covariates, [degrees, exposure.reach.total[None]], draw)
        yes_or_no = metric.is_mean and bool(((values == 0) | (values == 1)).all())
        self._user = Predictor(known, metric.outcome, np.abs(values if metric.is_mean else sizes), counted, yes_or_no)
        varies = not metric.is_mean and np.ptp(sizes[counted])
        terms = Terms(exposure, self._user, [metric.outcome, *([sizes / metric.mean_size - counted] if varies else [])])
        self._regression = Regression(terms, 0)
        self._sizes = _launch_sizes(Regression(terms, 1)) if varies else np.ones(2)
        """The mean denominator with nobody treated and with everyone, as multiples of the observed one."""

    def spillover_into_control(self) -> float:
        spilt = (dot(self._regression.effects(part), self._control[part]) for part in blocks(len(self._control)))
        return float(sum(spilt) / np.count_nonzero(self._control))

    def launch_effect(self, groups: Groups, from_other_arms: float, alpha: float) -> LaunchEffect:
        """Returns the arm's result. `from_other_arms` is what other treatment arms added to these two arms' outcome."""
        regression, fit, (before, after) = self._regression, self._regression.fit, self._sizes
        had = regression.realised @ fit.estimate + from_other_arms
        baseline = self._mean - had / before
        direct, spillover = fit.estimate / after
        shift = had * (1 / before - 1 / after)
        direct, effect = direct + shift, direct + spillover + shift
        low, high = (fit.quantile(each, regression.freedom) / after + shift for each in (alpha / 2, 1 - alpha / 2))
        ends = np.array([effect, min(low, effect), max(high, effect)])
        # If the effect is larger than estimated, more of the outcome is owed to it, and the baseline is lower.
        owed = regression.realised @ fit.scatter.sum(axis=1) / fit.scatter.sum()
        relative = _relative(ends, baseline - owed * (ends - effect))
        return LaunchEffect(
            OK,
            _NO_SPLIT if regression.spillover_p_value is None else None,
            _assumption(fit.chances),
            direct_effect=float(direct),
            spillover_effect=float(spillover),
            spillover_std_error=float(np.sqrt(fit.scatter[1, 1]) / after),
            spillover_p_value=regression.spillover_p_value,
            effect=float(effect),
            std_error=float(np.sqrt(fit.scatter.sum()) / after),
            ci_low=float(ends[1]),
            ci_high=float(ends[2]),
            relative_effect=relative[0],
            relative_ci_low=relative[1],
            relative_ci_high=relative[2],
            baseline=float(baseline),
            points=groups.points(self._user, regression, float(baseline), alpha),
        )


def _relative(effects: Floats, baselines: Floats) -> Sequence[float | None]:
    """Divides the effect and its interval's ends by their baselines. All are None if the baseline may be zero."""
    if baselines.min() <= 0 <= baselines.max():
        return [None] * 3
    lifts = effects / np.abs(baselines)
    return [float(lifts[0]), float(lifts.min()), float(lifts.max())]


def _launch_sizes(denominator: Regression) -> Floats:
    before = 1 - denominator.realised @ denominator.fit.estimate
    sizes = np.array([before, before + denominator.fit.estimate.sum()])
    return np.clip(sizes, 1 / MOST_CHANGE_IN_DENOMINATOR, MOST_CHANGE_IN_DENOMINATOR)


def _assumption(chances: Floats) -> str:
    likeliest = int(chances.argmax())
    return (
        f"{ASSUMPTION} The likeliest of {len(FORMS)} forms ({chances[likeliest]:.0%}) is that it "
        f"{FORMS[likeliest]}; the interval allows for all."
    )
