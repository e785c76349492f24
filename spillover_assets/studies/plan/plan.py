"""What is asked of a plan, and all that it says."""

from collections.abc import Sequence
from dataclasses import dataclass

from spillover_assets.studies.plan.caps import AutoChoice
from spillover_assets.studies.plan.designs import Design, Question
from spillover_assets.studies.plan.periods import Rehearsal
from spillover_assets.studies.plan.recommend import Recommendation
from spillover_assets.studies.plan.weights import BehaviorScore


@dataclass(frozen=True)
class Request:
    """What a plan is asked to try. It adds the experiment's own cap, traffic and duration, auto's cap and none."""

    effect: float = 0.05
    power: float = 0.8
    caps: Sequence[str] = ()
    """As in the project file. Without any, a quarter to four times the experiment's own."""
    traffics: Sequence[float] = (0.2, 0.5, 1.0)
    durations: Sequence[int] = (7, 14, 28)


@dataclass(frozen=True)
class Plan:
    experiment: str
    question: Question
    adjusted_by: str
    rehearsals: list[Rehearsal]
    """The periods that were rehearsed. The first gives the containment for the experiment's own duration."""
    configured: Design
    """The design that the project file now has."""
    recommendation: Recommendation
    designs: list[Design]
    behaviors: list[BehaviorScore]
    contrast_with_weights: float | None
    """The exposure contrast in the rehearsal's first week, at the experiment's cap. None under a forecast."""
    contrast_with_suggested_weights: float | None
    notes: list[str]
    settings: dict[str, object]
    """The keys of the project file that must change to run the recommended design."""
    auto: AutoChoice | None = None
    left_out: Sequence[str] = ()
    """The metrics that did not vary in the rehearsal, or need more days than it has."""
    cautions: Sequence[str] = ()
    """The first of the `notes`, which may keep the recommended design from running as planned, the gravest first."""

    def by_cap(self) -> list[Design]:
        """Every cap, and the design by user, at the experiment's own traffic and duration.

        Auto's cap comes with a balance of its own, so it stands where its exposure contrast puts it.
        """
        own = self.configured
        found = [design for design in self.designs if (design.traffic, design.days) == (own.traffic, own.days)]
        if auto := next((design for design in found if design.auto and design.design == "cluster"), None):
            found.remove(auto)
            found.insert(sum((one.exposure_contrast or 0) <= (auto.exposure_contrast or 0) for one in found), auto)
        return found

    def by_size(self) -> list[tuple[Design, Design]]:
        """Every traffic and duration, by cluster and by user.

        The cap is the one recommended, or else the experiment's, or else that with the least error.
        """
        ranked = sorted(self.by_cap(), key=lambda one: (not one.enough_clusters, one.launch_error or 0))
        shown = next(one for one in (self.recommendation.design, self.configured, *ranked) if one.design == "cluster")
        by_user = {(design.traffic, design.days): design for design in self.designs if design.design == "user"}
        return [(one, by_user[one.traffic, one.days]) for one in self.designs if one.has_units_of(shown)]
