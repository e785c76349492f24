"""Compares the arms of one design on one metric and one day, unless that must wait or is withheld."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date

from spillover_assets.inference.corrections import correct_family
from spillover_assets.inference.estimate import BLOCKED, NOT_YET, Estimate
from spillover_assets.inference.methods import read_out
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.looks import MetricLooks
from spillover_assets.stages.results.sums import ArmBuckets, Segment
from spillover_assets.warehouse.engine import Engine, Row


class Withheld:
    """The days and metrics of one design that get no figure, whatever their sums."""

    def __init__(self, engine: Engine, scope: Scope, design: str) -> None:
        self._scope, self._gaps = scope, metric_gaps(engine, scope.formulas, scope.experiment.start, scope.day)
        days = (Scope(scope.project, scope.name, (day,)) for day in scope.days if design == "cluster")
        self._leaky = {one.day: failed.description for one in days for failed in containment.blockers(engine, one)}

    def on(self, day: date, metric: str) -> Estimate | None:
        """What stands in for the estimate, if anything does."""
        needed, gap = self._scope.formulas[metric].days_needed, self._gaps.get(metric)
        if (day - self._scope.experiment.start).days + 1 < needed:
            return Estimate(NOT_YET, f"This metric has no value before day {needed}.")
        reason = gap.reason if gap and gap.day <= day else self._leaky.get(day)
        return Estimate(BLOCKED, reason) if reason else None


@dataclass(frozen=True)
class Comparison:
    """`key` has the experiment, design, metric and day. Control is the first of `arms`."""

    scope: Scope
    key: Row
    arms: list[str]
    withheld: Estimate | None
    looks: MetricLooks

    def rows(self, segment: Segment, buckets: ArmBuckets, methods: Iterable[str]) -> Iterator[Row]:
        for arm in self.arms[1:]:
            pair = buckets.of_arms(self.arms[0], arm)
            for method, estimate in self.estimates(pair, arm, methods).items():
                yield self.row(segment, pair, arm, method, estimate)

    def estimates(self, pair: ArmBuckets, arm: str, methods: Iterable[str]) -> dict[str, Estimate]:
        """By method. `pair` has the buckets of this arm and of control."""
        if self.withheld:
            return dict.fromkeys(methods, self.withheld)
        experiment = self.scope.experiment
        return read_out(pair.sums, pair.arms == arm, methods, experiment.alpha, trees=experiment.cupac_model == "trees")

    def row(self, segment: Segment, pair: ArmBuckets, arm: str, method: str, estimate: Estimate) -> Row:
        """The estimate's row of `readouts`. It counts as a look."""
        treated, users = pair.arms == arm, pair.sums.users
        names = {"arm": arm, "method": method, "headline": method == self.scope.experiment.headline}
        sequential = self.looks.add(self.key["day"], (*segment, arm, method), pair.identities(arm), estimate)
        counts = {"control_users": int(users @ ~treated), "treatment_users": int(users @ treated)}
        return self.key | names | estimate.columns() | sequential | counts

    def segment_rows(self, segments: dict[Segment, ArmBuckets]) -> list[Row]:
        """All segments and arms are one family, since whoever slices a readout looks at all the slices."""
        experiment = self.scope.experiment
        rows: list[Row] = [
            row | {"attribute": attribute, "segment": segment}
            for (attribute, segment), buckets in segments.items()
            for row in self.rows((attribute, segment), buckets, [experiment.headline])
        ]
        corrected = correct_family([row["p_value"] for row in rows], experiment.correction)
        return [row | {"corrected_p_value": p_value} for row, p_value in zip(rows, corrected, strict=True)]
