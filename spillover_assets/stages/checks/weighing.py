"""Weighs what a fault does to the arms' sums beside each effect, and says what that does to the decision."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from spillover_assets.inference.corrections import EXPLORATORY, GUARDRAIL, PRIMARY, SECONDARY
from spillover_assets.inference.tipping import Gain
from spillover_assets.pipeline.checks import Consequence
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import read_plan
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.results.newcomer_metrics import deciding_sums
from spillover_assets.stages.results.verdicts import deciding_test
from spillover_assets.warehouse.engine import Engine, Row


@dataclass(frozen=True)
class Weight:
    """What a fault does to the decision, and the comparison that shows it, as a sentence."""

    consequence: Consequence = Consequence.UNCHANGED
    reason: str = "That is too little to change the decision."


class Scales:
    """One day's comparisons in the design that decides, on which faults are weighed."""

    def __init__(self, engine: Engine, scope: Scope) -> None:
        self.design, self._control = next(iter(read_frozen(engine, scope.name).designs)), scope.experiment.control
        self._plan = read_plan(engine, scope.name)
        of_day = "WHERE experiment = $name AND day = $day AND design = $design"
        key = {"name": scope.name, "day": scope.day, "design": self.design}
        sql = f"""
            SELECT metric, arm, sum(numerator ORDER BY bucket, numerator) AS numerator,
                sum(denominator ORDER BY bucket, denominator) AS denominator
            FROM {deciding_sums(engine, scope)} {of_day} GROUP BY ALL
        """
        self.totals = {(row["metric"], row["arm"]): row for row in engine.read(sql, **key)}
        sql = f"FROM bookkeeping.judged {of_day} AND role <> $role ORDER BY metric, arm"
        self.results = engine.read(sql, role=EXPLORATORY, **key)

    def weigh(self, changes: list[Row]) -> Weight:
        """Returns the gravest weight that these rows of `faults` have on any comparison."""
        return max([Weight(), *(self._weight(result, changes) for result in self.results)], key=_rank)

    def explains(self, changes: list[Row]) -> Weight:
        """Weighs a loss that is only suspected: it is invalid if it explains all of an arm's wins, or harms."""
        findings = defaultdict(list)
        for result in self.results:
            gain = self._gain(result)
            if (gain.low > 0 and result["role"] == PRIMARY) or (gain.high < 0 and result["role"] != SECONDARY):
                lower = self._control if result["effect"] > 0 else result["arm"]  # the other's loss understates it
                against = [each for each in changes if each["arm"] == lower]
                findings[result["arm"], gain.low > 0].append(self._weight(result, against))
        weakest = (min(weights, key=_rank) for weights in findings.values())
        return next((each for each in weakest if each.consequence is Consequence.INVALID), Weight())

    def _weight(self, result: Row, changes: list[Row]) -> Weight:
        """Weighs the changes on one comparison. On a secondary metric they are at most a reservation."""
        if any((result["metric"], arm) not in self.totals for arm in (self._control, result["arm"])):
            return Weight()
        own = [each for each in changes if each["metric"] == result["metric"]]
        weight = max([Weight(), *(Weight(*each) for each in self._on(result, own))], key=_rank)
        is_capped = result["role"] == SECONDARY and weight.consequence is Consequence.INVALID
        return Weight(Consequence.RESERVATION, weight.reason) if is_capped else weight

    def _gain(self, result: Row) -> Gain:
        """Returns a comparison's effect, signed so that more is better. One without a figure is zero, with no error."""
        test, good = deciding_test(self._plan, result["day"]), _good(result)
        low, high = sorted(good * (result[f"{test}ci_{end}"] or 0) for end in ("low", "high"))
        tolerable = (result["margin"] or 0) * abs(result["control_mean"] or 0) if result["role"] == GUARDRAIL else None
        return Gain(good * (result["effect"] or 0), low, high, result["std_error"] or 0, tolerable)

    def _moves(self, metric: str, arm: str, changes: list[Row]) -> tuple[float, float]:
        """Returns an arm's level of the metric, and how far these changes to its sums would move it."""
        total = self.totals[metric, arm]
        top, bottom = (total[part] + sum(each[part] for each in changes) for part in ("numerator", "denominator"))
        level = total["numerator"] / total["denominator"] if total["denominator"] else 0
        return level, (top / bottom if bottom else 0) - level

    def _on(self, result: Row, changes: list[Row]) -> Iterator[tuple[Consequence, str]]:
        metric, gain, arms = result["metric"], self._gain(result), (self._control, result["arm"])
        moves = [self._moves(metric, arm, [each for each in changes if each["arm"] == arm]) for arm in arms]
        shift = moves[1][1] - moves[0][1]
        effect = f"the effect of {result['arm']} on {metric}, {result['effect'] or 0:+.3g},"
        is_half_lost = abs(shift) > abs(gain.size) / 3 and any(abs(move) > abs(level) for level, move in moves)
        has_figure = result["effect"] is not None
        if is_half_lost or (has_figure and (gain.tips(_good(result) * shift) or gain.is_swamped_by(shift))):
            yield Consequence.INVALID, f"Put right, that would move {effect} by {shift:+.3g}."
        if not has_figure:
            return
        if gain.is_blurred_by(shift):
            yield Consequence.RESERVATION, f"Put right, that would move {effect} by {shift:+.3g}, to the same verdict."
        # Rows of no known arm may all be either's. They may belong to one part of a ratio, and not to the other.
        unplaced = [each for each in changes if each["arm"] is None]
        most = max(
            abs(self._moves(metric, arm, [each | {other: 0} for each in unplaced])[1])
            for arm in arms
            for other in ("numerator", "denominator")
        )
        if gain.tips(most) or gain.tips(-most) or gain.is_swamped_by(most):
            yield Consequence.INVALID, f"If they are one arm's, they move {effect} by up to {most:.3g}."
        elif gain.is_blurred_by(most):
            reason = f"If they are one arm's, they move {effect} by up to {most:.3g}, to the same verdict."
            yield Consequence.RESERVATION, reason


def _good(result: Row) -> int:
    return -1 if result["direction"] == "down" else 1


def _rank(weight: Weight) -> int:
    return weight.consequence.rank
