"""The effect at full rollout of every arm of an experiment, on any day and for any metric."""

from dataclasses import replace

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.comparison import Comparison, Metric, why_no_figure
from spillover_assets.inference.rollout.count import Count
from spillover_assets.inference.rollout.draw import Draw
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.inputs import Contacts, Members
from spillover_assets.inference.rollout.instrument import Instrument
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.regression import ASSUMPTION
from spillover_assets.inference.rollout.response import Groups
from spillover_assets.inference.rollout.result import LaunchEffect
from spillover_assets.inference.rollout.sums import Reals


class Trial:
    """An experiment's members and their earlier ties. `arms` counts control."""

    def __init__(self, members: Members, network: Network, arms: int) -> None:
        self._members, self._network, self._arms = members, network, range(1, arms)
        self._is_ramped = members.entry.min() < members.entry.max()
        self._instruments: list[Instrument] = []

    def after(self, days: int, contacts: Contacts | None) -> "Look":
        """Returns the experiment as it is after this many days. Without `contacts`, the ties stand in for them."""
        if self._is_ramped or not self._instruments:
            self._instruments.clear()
            self._instruments += [Instrument(self._network, Draw(self._members, arm, days)) for arm in self._arms]
        arms = zip(self._arms, self._instruments, strict=True)
        exposures = [Exposure(self._members, instrument, contacts, arm) for arm, instrument in arms]
        return Look(exposures, self._network.features)


class Look:
    """The experiment on one day: each arm's exposure, which all metrics share."""

    def __init__(self, exposures: list[Exposure], degrees: Reals) -> None:
        self._exposures, self._degrees = exposures, degrees
        self._weak_ties = [each.why_ties_fail() for each in exposures]
        self._groups = {arm: Groups(each) for arm, each in enumerate(exposures) if not self._weak_ties[arm]}

    def estimate(
        self, numerator: Floats, denominator: Floats | None, covariates: Floats, count: Count | None, alpha: float
    ) -> list[LaunchEffect]:
        """Returns one metric's effect in each treatment arm. Each array has a row for each member.

        A NaN in `numerator` marks a member who does not count. `denominator` is None for a mean. `covariates` holds
        what was known before the start, with NaN for gaps. A metric that is a `count` needs no earlier ties.
        """
        metrics = [Metric.of(each.draw, numerator, denominator, covariates) for each in self._exposures]
        reasons = [
            why_no_figure(each.draw, metric, None if count else why)
            for why, each, metric in zip(self._weak_ties, self._exposures, metrics, strict=True)
        ]
        fitted = {
            arm: Comparison(self._exposures[arm], self._degrees, metrics[arm], count, has_ties=arm in self._groups)
            for arm, reason in enumerate(reasons)
            if not reason
        }
        spilt = {arm: each.model.into_control if len(fitted) > 1 else 0.0 for arm, each in fitted.items()}
        return [
            replace(reason, assumption=ASSUMPTION)
            if reason
            else fitted[arm].launch_effect(self._groups.get(arm), sum(spilt.values()) - spilt[arm], alpha)
            for arm, reason in enumerate(reasons)
        ]
