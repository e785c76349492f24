"""Compares the arms of one design on one metric and one day, unless that must wait or is withheld."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.cohorts import EVERYONE, MEMBERS, NEWCOMERS, Buckets
from spillover_assets.inference.corrections import correct_family
from spillover_assets.inference.estimate import BLOCKED, NOT_YET, Estimate
from spillover_assets.inference.methods import read_out
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.stages.results.cohorts import Pair
from spillover_assets.stages.results.containment import containment, observed_wgsr
from spillover_assets.stages.results.looks import MetricLooks
from spillover_assets.stages.results.sums import ArmBuckets, Segment
from spillover_assets.warehouse.engine import Engine, Row


def blocking_settings(scope: Scope) -> dict[str, object]:
    """Returns the settings that `Withheld` depends on."""
    checks = scope.project.checks
    # min_wgsr has a part only where it blocks. Elsewhere a constant stands in for it, the one in stored fingerprints.
    return {"min_wgsr": checks.min_wgsr if observed_wgsr.name in checks.block_on else 0.85, "block_on": checks.block_on}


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
    looks: MetricLooks | None = None
    """Without it, the rows have no sequential figures."""

    def rows(self, segment: Segment, buckets: ArmBuckets, methods: Iterable[str]) -> Iterator[Row]:
        """Yields the members' rows of `readouts`, for each arm and method."""
        experiment = self.scope.experiment
        for arm in self.arms[1:]:
            pair = buckets.of_arms(self.arms[0], arm)
            treated, users = pair.arms == arm, pair.sums.users
            estimates = dict.fromkeys(methods, self.withheld) if self.withheld else None
            trees, counts = experiment.cupac_model == "trees", (int(users @ ~treated), int(users @ treated))
            for method, each in (estimates or read_out(pair.sums, treated, methods, experiment.alpha, trees)).items():
                yield self._row(segment, arm, method, each, pair.identities(arm), counts)

    def estimate(self, buckets: Buckets, cohort: str) -> tuple[Estimate, NDArray[np.bool_]]:
        """Returns a cohort's headline estimate, and the buckets that its errors are of."""
        if self.withheld:
            return self.withheld, buckets.members.users > 0
        experiment = self.scope.experiment
        return buckets.estimate(cohort, experiment.headline, experiment.alpha, experiment.cupac_model == "trees")

    def cohort_row(self, pair: Pair, arm: str, cohort: str, found: tuple[Estimate, NDArray[np.bool_]]) -> Row:
        """Returns the row of what `estimate` found, with the columns of `readouts`."""
        members, treated = pair.buckets.members.users * (cohort != NEWCOMERS), pair.buckets.treated
        control, other = np.array([members @ ~treated, members @ treated]) + np.multiply(
            pair.newcomers, cohort != MEMBERS
        )
        estimate, rows = found
        segment = (None, cohort)
        return self._row(
            segment, arm, self.scope.experiment.headline, estimate, pair.identities[rows], (int(control), int(other))
        )

    def cohort_rows(self, pair: Pair, arm: str) -> Iterator[Row]:
        """Yields an arm's rows of `cohort_readouts`."""
        whole = pair.buckets.totals(EVERYONE)
        for cohort in NEWCOMERS, EVERYONE:
            part = pair.buckets.totals(cohort)
            shares = {
                f"{name}_share": getattr(part, name) / total if (total := getattr(whole, name)) else None
                for name in ("numerator", "denominator")
            }
            yield self.cohort_row(pair, arm, cohort, self.estimate(pair.buckets, cohort)) | {"cohort": cohort} | shares

    def _row(
        self,
        segment: Segment,
        arm: str,
        method: str,
        estimate: Estimate,
        buckets: NDArray[np.int64],
        users: tuple[int, int],
    ) -> Row:
        """Returns the estimate's row, which counts as a look. `users` are those in control and in the arm."""
        names = {"arm": arm, "method": method, "headline": method == self.scope.experiment.headline}
        sequential = self.looks.add(self.key["day"], (*segment, arm, method), buckets, estimate) if self.looks else {}
        counts = dict(zip(("control_users", "treatment_users"), users, strict=True))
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
