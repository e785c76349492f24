"""One metric in one arm against control, from the regression to the figures of a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from spillover_assets.inference.estimate import NO_VARIANCE, OK, ROUNDING, ZERO_DENOMINATOR, Floats
from spillover_assets.inference.rollout.count import Count
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.ends import BothEnds
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.outcome import Predictor, predictors
from spillover_assets.inference.rollout.regression import Regression, Terms
from spillover_assets.inference.rollout.response import Groups
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, TOO_FEW_EVENTS, LaunchEffect
from spillover_assets.inference.rollout.sums import Reals, blocks, narrowed

FEWEST_CLUSTERS = 6
FEWEST_CLUSTERS_THAT_VARY = 20
# A launch is taken to change a ratio's denominator by no more than this factor from what the experiment shows.
MOST_CHANGE_IN_DENOMINATOR = 2.0
_NO_SPLIT = "No tie crosses clusters, so spillover cannot be tested, and its share of the effect is a guess."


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


def why_no_figure(draw: Draw, metric: Metric, weak_ties: LaunchEffect | None) -> LaunchEffect | None:
    """Returns why a metric gets no figure, or None. The arms are pooled, so their difference plays no part."""
    counted, values = metric.counted, metric.values
    if (clusters := draw.fewest_clusters(counted)) < FEWEST_CLUSTERS:
        note = f"One arm has only {clusters:.1f} effective clusters, and {FEWEST_CLUSTERS} are needed."
        return LaunchEffect(TOO_FEW_CLUSTERS, note)
    if weak_ties:
        return weak_ties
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
    """One metric's fit: by both ends of its events if it is a `count` of those, and otherwise by exposure alone."""

    def __init__(self, exposure: Exposure, degrees: Reals, metric: Metric, count: Count | None, has_ties: bool) -> None:
        counted, values, sizes = metric.counted, metric.values, metric.sizes
        self._mean, self._sizes = metric.mean, np.ones(2)
        """The mean denominator with nobody treated and with everyone, as multiples of the observed one."""
        self.model: Regression | BothEnds
        if count:
            self.model = BothEnds(exposure, degrees, count, counted, metric.covariates, has_ties)
            self._mean = self.model.mean
            return
        known = predictors(metric.covariates, [degrees, exposure.reach.total[None]], exposure.draw)
        yes_or_no = metric.is_mean and bool(((values == 0) | (values == 1)).all())
        user = Predictor(known, metric.outcome, np.abs(values if metric.is_mean else sizes), counted, yes_or_no)
        varies = not metric.is_mean and np.ptp(sizes[counted])
        terms = Terms(exposure, user, [metric.outcome, *([sizes / metric.mean_size - counted] if varies else [])])
        self.model = Regression(terms, 0)
        if varies:
            self._sizes = _launch_sizes(Regression(terms, 1))

    def launch_effect(self, groups: Groups | None, from_other_arms: float, alpha: float) -> LaunchEffect:
        """Returns the arm's result. `from_other_arms` is what other treatment arms added to these two arms' outcome."""
        model, fit, (before, after) = self.model, self.model.fit, self._sizes
        had = model.had + from_other_arms
        baseline = self._mean - had / before
        direct, spillover = fit.estimate / after
        shift = had * (1 / before - 1 / after)
        direct, effect = direct + shift, direct + spillover + shift
        low, high = (fit.quantile(each, model.freedom) / after + shift for each in (alpha / 2, 1 - alpha / 2))
        ends = np.array([effect, min(low, effect), max(high, effect)])
        # If the effect is larger than estimated, more of the outcome is owed to it, and the baseline is lower.
        relative = _relative(ends, baseline - model.owed * (ends - effect))
        score = max(map(abs, model.scores), default=0.0)
        return LaunchEffect(
            OK,
            None if model.scores else _NO_SPLIT,
            model.assumption,
            direct_effect=float(direct),
            spillover_effect=float(spillover),
            spillover_std_error=float(np.sqrt(model.scatter[1, 1]) / after),
            spillover_p_value=min(2 * len(model.scores) * float(ndtr(-score)), 1.0) if model.scores else None,
            evidence=score**2,
            effect=float(effect),
            std_error=float(np.sqrt(model.scatter.sum()) / after),
            ci_low=float(ends[1]),
            ci_high=float(ends[2]),
            relative_effect=relative[0],
            relative_ci_low=relative[1],
            relative_ci_high=relative[2],
            baseline=float(baseline),
            at_others_cost=model.at_others_cost if isinstance(model, BothEnds) else None,
            points=groups.points(model, float(baseline), alpha) if groups else (),
        )


def _relative(effects: Floats, baselines: Floats) -> Sequence[float | None]:
    """Divides the effect and its interval's ends by their baselines. All are None if the baseline may be zero."""
    if baselines.min() <= 0 <= baselines.max():
        return [None] * 3
    lifts = effects / np.abs(baselines)
    return [float(lifts[0]), float(lifts.min()), float(lifts.max())]


def _launch_sizes(denominator: Regression) -> Floats:
    before = 1 - denominator.had
    sizes = np.array([before, before + denominator.fit.estimate.sum()])
    return np.clip(sizes, 1 / MOST_CHANGE_IN_DENOMINATOR, MOST_CHANGE_IN_DENOMINATOR)
