"""The effect at full rollout of every arm of an experiment, on any day and for any metric."""

from dataclasses import replace
from functools import partial

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.comparison import ASSUMPTION, Comparison, Metric, why_no_figure
from spillover_assets.inference.rollout.exposure import Exposure
from spillover_assets.inference.rollout.forms import Doses
from spillover_assets.inference.rollout.inputs import Contacts, Members, Ties
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.response import Groups
from spillover_assets.inference.rollout.result import LaunchEffect


class Trial:
    """An experiment's members and their earlier ties. `arms` counts control."""

    def __init__(self, members: Members, ties: Ties, arms: int) -> None:
        self._members, self._network, self._arms = members, Network(members, ties), range(1, arms)

    def after(self, days: int, contacts: Contacts | None) -> "Look":
        """The experiment once this many days have passed. Without `contacts`, spillover flows along the ties."""
        exposures = [Exposure(self._members, self._network, contacts, arm, days) for arm in self._arms]
        return Look(exposures, self._network.features)


class Look:
    def __init__(self, exposures: list[Exposure], degrees: Floats) -> None:
        self._exposures, self._withheld = exposures, [each.why_withheld() for each in exposures]
        given = {arm: each for arm, each in enumerate(exposures) if not self._withheld[arm]}
        self._groups = {arm: Groups(each) for arm, each in given.items()}
        self._compare = {arm: partial(Comparison, each, Doses(each), degrees) for arm, each in given.items()}

    def estimate(
        self, numerator: Floats, denominator: Floats | None, covariates: Floats, alpha: float
    ) -> list[LaunchEffect]:
        """One metric's effect in each treatment arm. A NaN in `numerator` marks a member who does not count.

        `covariates` has a row for each member, with what was known before the start. It may have gaps.
        """
        metric = Metric(numerator, denominator, covariates)
        reasons = [
            why or why_no_figure(each.draw, metric) for why, each in zip(self._withheld, self._exposures, strict=True)
        ]
        fitted = {arm: compare(metric) for arm, compare in self._compare.items() if not reasons[arm]}
        spilt = {arm: each.spillover_into_control() for arm, each in fitted.items()}
        return [
            replace(reason, assumption=ASSUMPTION)
            if reason
            else fitted[arm].launch_effect(self._groups[arm], sum(spilt.values()) - spilt[arm], alpha)
            for arm, reason in enumerate(reasons)
        ]
