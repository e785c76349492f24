"""Each comparison week by week: whether its effect changes, and whether the latest week contradicts the total."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cached_property

from spillover_assets.inference.corrections import GUARDRAIL, PRIMARY, correct_family
from spillover_assets.inference.estimate import OK
from spillover_assets.stages.decision.facts.result import Result
from spillover_assets.stages.results.verdicts import judged
from spillover_assets.warehouse.engine import Engine, Row

FADES, GROWS, REVERSES = "fades", "grows", "reverses"

_LEAST_KEPT = 0.5
"""A gain is gone if the latest week does not show it clearly, and has less than this share of it."""


@dataclass(frozen=True)
class Periods:
    """One arm against control on one metric, in each week since a user's entry."""

    total: Result
    rows: list[Row]
    """Its rows of `period_readouts`, in order of period. One whose `status` is not ok has no figures."""
    level: float
    """A period clearly differs if its `differs_p_value` is at most this, which allows for the number of metrics."""

    @cached_property
    def latest(self) -> Row | None:
        """The row of the last whole week, or of a later one that clearly differs. None in the first week."""
        recent = [row for row in self.rows if row["recent"] and row["status"] == OK]
        if len(self.rows) < 2 or not recent:
            return None
        return next(filter(self._differs, reversed(recent)), recent[0])

    @cached_property
    def change(self) -> Row | None:
        """The row of the last period that clearly differs from those before, unless the latest has gone back since."""
        if self.latest is None:
            return None
        for row in filter(self._differs, reversed(self.rows[: self.rows.index(self.latest) + 1])):
            before, then, now = self._sizes(row)
            if abs(now - then) < abs(now - before):
                return row
        return None

    @property
    def trend(self) -> str | None:
        """Whether the effect clearly `fades`, `grows` or `reverses`. It is of the effect's size, be it gain or harm."""
        if not (self.change and self.latest):
            return None
        before, _, now = self._sizes(self.change)
        if before * now < 0 and max(self.change["earlier_p_value"], self.latest["p_value"]) < self.total.row["alpha"]:
            return REVERSES
        return GROWS if abs(now) > abs(before) else FADES

    @property
    def contradicts(self) -> bool:
        """Whether the effect has clearly changed, so that the latest week calls for another decision than the total."""
        if not (self.change and self.latest):
            return False
        total, test = self.total, self.total.prefix
        bounds = {f"{test}relative_ci_{side}": self.latest[f"relative_ci_{side}"] for side in ("low", "high")}
        week = judged(total.row | bounds | {"effect": self.latest["effect"]}, test, self.latest["p_value"])
        verdict, is_tolerable = week[f"{test}verdict"], week[f"{test}margin_verdict"] == "within"
        if total.verdict == "worse" and total.margin_verdict != "within":
            return bool(verdict == "better")
        before, _, now = (size * (1 if total.row["direction"] == "up" else -1) for size in self._sizes(self.change))
        is_gone = total.is_win and now < _LEAST_KEPT * before
        return now < before and verdict != "better" and (is_gone or (verdict == "worse" and not is_tolerable))

    def _differs(self, row: Row) -> bool:
        return row["differs_p_value"] is not None and row["differs_p_value"] <= self.level

    def _sizes(self, row: Row) -> tuple[float, float, float]:
        """Returns the lift before a period, in it and in the latest. Where one has no lift, all three are effects."""
        assert self.latest is not None
        lifts = row["earlier_relative_effect"], row["relative_effect"], self.latest["relative_effect"]
        return (row["earlier_effect"], row["effect"], self.latest["effect"]) if None in lifts else lifts


def periods_of(results: list[Result], rows: list[Row]) -> dict[tuple[str, str], Periods]:
    """Returns the periods of each of one design's `results` that has some among the `rows`, which are in order.

    The primary metrics are one family, the guardrails another and all the rest a third, each with Holm's correction.
    """
    weeks, families = defaultdict(list), defaultdict(list)
    found: dict[tuple[str, str], Periods] = {}
    for row in rows:
        weeks[row["metric"], row["arm"]].append(row)
    for result in (result for result in results if result.key in weeks):
        families[result.row["role"] if result.row["role"] in (PRIMARY, GUARDRAIL) else None].append(result)
    for family in families.values():
        tests = ([row["differs_p_value"] for row in weeks[result.key]] for result in family)
        least = [min((p_value for p_value in each if p_value is not None), default=None) for each in tests]
        alpha = family[0].row["alpha"]
        kept = sum(p_value is not None and p_value >= alpha for p_value in correct_family(least, "holm"))
        found |= {result.key: Periods(result, weeks[result.key], alpha / max(kept, 1)) for result in family}
    return found


def read_periods(engine: Engine, name: str, day: date | None, results: list[Result]) -> dict[tuple[str, str], Periods]:
    """Returns the day's periods of one design's `results`, by metric and arm."""
    sql = "FROM period_readouts WHERE experiment = $name AND day = $day AND design = $design ORDER BY period"
    design = results[0].row["design"] if results else None
    return periods_of(results, engine.read(sql, name=name, day=day, design=design))
