"""One metric in one arm against control, from the regression to the figures of a row."""

from dataclasses import dataclass

import numpy as np

from spillover_assets.inference.estimate import NO_VARIANCE, OK, ROUNDING, ZERO_DENOMINATOR, Floats
from spillover_assets.inference.rollout.draw import effective_count
from spillover_assets.inference.rollout.exposure import FEWEST_CLUSTERS, Exposure
from spillover_assets.inference.rollout.forms import FORMS
from spillover_assets.inference.rollout.outcome import Predictor, features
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


def why_no_figure(exposure: Exposure, metric: Metric) -> LaunchEffect | None:
    """These reasons pool the two arms, and so do not depend on the difference between them."""
    draw = exposure.draw
    counted = draw.compared & ~np.isnan(metric.numerator)
    if min(effective_count(draw.by_unit(counted & (draw.treated == side))) for side in (False, True)) < FEWEST_CLUSTERS:
        return LaunchEffect(
            TOO_FEW_CLUSTERS, f"One arm has fewer than {FEWEST_CLUSTERS} effective clusters that count."
        )
    values = metric.numerator[counted]
    sizes = np.ones(len(values)) if metric.denominator is None else metric.denominator[counted]
    if not sizes.sum():
        return LaunchEffect(ZERO_DENOMINATOR, "The denominator is zero in both arms.")
    if np.abs(values - sizes * values.sum() / sizes.sum()).sum() <= ROUNDING * np.abs(values).sum():
        return LaunchEffect(NO_VARIANCE, "The metric is the same for every user.")
    units = draw.unit[counted]
    varied = min(np.count_nonzero(np.bincount(units, values != usual * sizes)) for usual in (0, 1))
    if varied < min(FEWEST_CLUSTERS_THAT_VARY, np.count_nonzero(np.bincount(units)) / 2):
        return LaunchEffect(TOO_FEW_EVENTS, f"Only {varied} clusters differ from the rest on this metric.")
    return None


class Comparison:
    """A ratio is analysed as its numerator less its denominator times the pooled ratio, as by the delta method."""

    def __init__(self, exposure: Exposure, degrees: Floats, metric: Metric) -> None:
        counted = exposure.draw.compared & ~np.isnan(metric.numerator)
        self._control = counted & ~exposure.draw.treated
        values = np.where(counted, metric.numerator, 0)
        known = features(metric.covariates, np.vstack([degrees, exposure.reach.total]), exposure.draw.time)
        self._sizes = np.ones(2)
        """The mean denominator with nobody treated, and with everyone."""
        if metric.denominator is None:
            self._mean, size = float(values.sum() / counted.sum()), np.abs(values)
            self._user = Predictor(known, size, counted, yes_or_no=bool(((values == 0) | (values == 1)).all()))
            self._outcome = counted * (values - self._mean)
        else:
            sizes = np.where(counted, metric.denominator, 0)
            self._mean, mean_size = float(values.sum() / sizes.sum()), sizes.sum() / counted.sum()
            self._user = Predictor(known, np.abs(sizes), counted, yes_or_no=False)
            self._outcome = (values - self._mean * sizes) / mean_size
            if np.ptp(sizes[counted]):
                self._sizes = _launch_sizes(Regression(exposure, self._user, counted * (sizes / mean_size - 1)))
        self._regression = Regression(exposure, self._user, self._outcome)

    def spillover_into_control(self) -> float:
        return float(self._regression.effects[self._control].mean())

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
        baselines = baseline - owed * (ends - effect)
        relative = [
            float(end / abs(base)) if base * baseline > 0 else None for end, base in zip(ends, baselines, strict=True)
        ]
        added = regression.effects + self._user.residuals(self._outcome - regression.effects)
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
            points=groups.points(self._user, added, float(baseline), alpha),
        )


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
