"""One metric in one arm against control, from the regression to the figures of a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spillover_assets.inference.estimate import NO_VARIANCE, OK, ROUNDING, ZERO_DENOMINATOR, Floats
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.exposure import FEWEST_CLUSTERS, Exposure
from spillover_assets.inference.rollout.forms import FORMS, Doses
from spillover_assets.inference.rollout.outcome import Predictor, predictors
from spillover_assets.inference.rollout.regression import Regression
from spillover_assets.inference.rollout.response import Groups
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, TOO_FEW_EVENTS, LaunchEffect

FEWEST_CLUSTERS_THAT_VARY = 20
# A launch is taken to change a ratio's denominator by no more than this factor from what the experiment shows.
MOST_CHANGE_IN_DENOMINATOR = 2.0
ASSUMPTION = "Spillover reaches a user through the contact that they receive from treated users."
_NO_SPLIT = "No earlier tie crosses clusters, so spillover cannot be tested, and its share of the effect is a guess."


@dataclass(frozen=True)
class Metric:
    numerator: Floats
    """NaN for a member who does not count."""
    denominator: Floats | None
    covariates: Floats


def why_no_figure(draw: Draw, metric: Metric) -> LaunchEffect | None:
    """These reasons pool the two arms, and so do not depend on the difference between them."""
    counted = draw.compared & ~np.isnan(metric.numerator)
    if draw.fewest_clusters(counted) < FEWEST_CLUSTERS:
        return LaunchEffect(
            TOO_FEW_CLUSTERS, f"One arm has fewer than {FEWEST_CLUSTERS} effective clusters that count."
        )
    values = np.where(counted, metric.numerator, 0)
    sizes = counted * 1.0 if metric.denominator is None else np.where(counted, metric.denominator, 0)
    if not sizes.sum():
        return LaunchEffect(ZERO_DENOMINATOR, "The denominator is zero in both arms.")
    if np.abs(values - sizes * (values.sum() / sizes.sum())).sum() <= ROUNDING * np.abs(values).sum():
        return LaunchEffect(NO_VARIANCE, "The metric is the same for every user.")
    varied = min(np.count_nonzero(draw.by_unit(values != usual)) for usual in (0, sizes))
    if varied < FEWEST_CLUSTERS_THAT_VARY and 2 * varied < np.count_nonzero(draw.by_unit(counted)):
        return LaunchEffect(TOO_FEW_EVENTS, f"Only {varied} clusters or users differ from the rest on this metric.")
    return None


class Comparison:
    """A ratio is analysed as its numerator less its denominator times the pooled ratio, as by the delta method."""

    def __init__(self, exposure: Exposure, doses: Doses, degrees: Floats, metric: Metric) -> None:
        draw, is_mean = exposure.draw, metric.denominator is None
        counted = draw.compared & ~np.isnan(metric.numerator)
        self._control = counted & ~draw.treated
        values = np.where(counted, metric.numerator, 0)
        sizes = counted * 1.0 if metric.denominator is None else np.where(counted, metric.denominator, 0)
        self._mean, mean_size = float(values.sum() / sizes.sum()), sizes.sum() / np.count_nonzero(counted)
        self._outcome = (values - self._mean * sizes) / mean_size
        known = predictors(metric.covariates, [degrees, exposure.reach.total[None]], draw.time)
        yes_or_no = is_mean and bool(((values == 0) | (values == 1)).all())
        self._user = Predictor(known, self._outcome, np.abs(values if is_mean else sizes), counted, yes_or_no)
        fit = partial(Regression, exposure, doses.causes(self._user), self._user)
        self._regression = fit(self._outcome)
        varies = not is_mean and np.ptp(sizes[counted])
        self._sizes = _launch_sizes(fit(sizes / mean_size - counted)) if varies else np.ones(2)
        """The mean denominator with nobody treated and with everyone, as multiples of the observed one."""

    def spillover_into_control(self) -> float:
        return float(self._regression.effects @ self._control / np.count_nonzero(self._control))

    def launch_effect(self, groups: Groups, from_other_arms: float, alpha: float) -> LaunchEffect:
        """`from_other_arms` is what further treatment arms have added to the outcome of these two."""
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
        residuals = self._user.residuals(self._outcome - regression.effects)
        return LaunchEffect(
            OK,
            _NO_SPLIT if regression.spillover_p_value is None else None,
            _assumption(fit.chances),
            direct_effect=float(direct),
            spillover_effect=float(spillover),
            spillover_p_value=regression.spillover_p_value,
            effect=float(effect),
            std_error=float(np.sqrt(fit.scatter.sum()) / after),
            ci_low=float(ends[1]),
            ci_high=float(ends[2]),
            relative_effect=relative[0],
            relative_ci_low=relative[1],
            relative_ci_high=relative[2],
            baseline=float(baseline),
            points=groups.points(self._user, regression.effects, residuals, float(baseline), alpha),
        )


def _relative(effects: Floats, baselines: Floats) -> Sequence[float | None]:
    """The effect and its interval's two ends, each over its own baseline, unless the baseline may be zero."""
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
        f"{FORMS[likeliest].wording}; the interval allows for all."
    )
