"""Every metric's one definition: SQL for each user's measures over a span of days.

`members` is always a relation with one row a user and the columns `user_id` and `entry`. A user's events count from
their entry on, and a member with no events counts as zero.
"""

from collections.abc import Iterable, Mapping
from datetime import date

from spillover_assets.config.metrics import Formula, Measure
from spillover_assets.config.project import DAY
from spillover_assets.warehouse.engine import Engine

EXACT = "DECIMAL(38, 12)"
"""Sums of this type do not depend on the order of their terms, and so not on the number of threads."""

Caps = Mapping[Measure, float | None]


def measures_of(formulas: Iterable[Formula]) -> list[Measure]:
    return list(dict.fromkeys(measure for formula in formulas for measure in formula.measures))


def event_amount(engine: Engine, measure: Measure) -> str:
    """What one row of `interactions` adds to its source's total."""
    amount = f"CAST(coalesce(value, 0) AS {EXACT})" if measure.type == "sum" else "1"
    return f"CASE WHEN {engine.among('behavior', measure.behaviors)} THEN {amount} ELSE 0 END"


def total_through(engine: Engine, measure: Measure, amount: str, last: date) -> str:
    """An aggregate: one user's measure on the day `last`, from rows up to that day with `day` and an `amount`."""
    if measure.type in ("count", "sum"):
        return f"CAST(sum({amount}) AS {EXACT if measure.type == 'sum' else 'BIGINT'})"
    recent = f" AND day > {engine.bind(last - measure.days * DAY)}" if measure.days else ""
    return f"max(CASE WHEN {amount} > 0{recent} THEN 1 ELSE 0 END)"


def capped(engine: Engine, total: str, cap: float | None) -> str:
    if cap is None:
        return total
    limit = f"CAST({engine.bind(cap)} AS {EXACT})"
    return f"CASE WHEN {total} > {limit} THEN {limit} ELSE {total} END"


class UserMetrics:
    """The measures of `members` on any day from `first` to `last`, from one pass over their events."""

    def __init__(
        self,
        engine: Engine,
        members: str,
        measures: list[Measure],
        first: date,
        last: date,
        events: str = "interactions",
    ) -> None:
        self.engine, self.members, self.measures = engine, members, measures
        amounts = "".join(
            f", CAST(sum({event_amount(engine, measure)}) AS {EXACT if measure.type == 'sum' else 'BIGINT'})"
            f" AS {self.column(measure)}"
            for measure in measures
        )
        self.user_days = engine.scratch(
            f"""
            SELECT source AS user_id, day{amounts}
            FROM {events} AS events JOIN {members} AS members ON source = user_id AND day >= entry
            WHERE day BETWEEN $first AND $last
            GROUP BY source, day
            """,
            first=first,
            last=last,
        )

    def column(self, measure: Measure) -> str:
        return f"measure{self.measures.index(measure)}"

    def on(self, day: date) -> str:
        """SQL: the members who have entered by `day`, each with a `column` for every measure, not capped.

        A retention measure is NULL for a member who has not yet had all of its days.
        """
        bind = self.engine.bind
        totals, values = [], []
        for measure in self.measures:
            column = self.column(measure)
            totals.append(f", {total_through(self.engine, measure, column, day)} AS {column}")
            latest_entry = bind(day - ((measure.days or 1) - 1) * DAY)
            values.append(f", CASE WHEN entry <= {latest_entry} THEN coalesce(totals.{column}, 0) END AS {column}")
        return f"""
            SELECT members.*{"".join(values)}
            FROM {self.members} AS members LEFT JOIN (
                SELECT user_id{"".join(totals)} FROM {self.user_days} WHERE day <= {bind(day)} GROUP BY user_id
            ) AS totals ON members.user_id = totals.user_id
            WHERE entry <= {bind(day)}
        """

    def caps(self, values: str) -> dict[Measure, float | None]:
        """Each winsorised measure's percentile over all users in `values`. None where it is not above zero."""
        winsorised = [measure for measure in self.measures if measure.winsorize]
        if not winsorised:
            return {}
        percentiles = ", ".join(
            f"CAST(percentile_disc({measure.winsorize!r}) WITHIN GROUP (ORDER BY {self.column(measure)}) AS DOUBLE)"
            f" AS {self.column(measure)}"
            for measure in winsorised
        )
        [row] = self.engine.query(f"SELECT {percentiles} FROM {values}").to_pylist()
        return {measure: cap if (cap := row[self.column(measure)]) and cap > 0 else None for measure in winsorised}

    def terms(self, formula: Formula, caps: Caps) -> tuple[str, str]:
        """What a user of `on` adds to a metric's numerator and denominator. Both are NULL until it is defined."""
        defined = " AND ".join(f"{self.column(measure)} IS NOT NULL" for measure in formula.measures)
        parts = [capped(self.engine, self.column(measure), caps.get(measure)) for measure in formula.measures]
        numerator, denominator = (f"CASE WHEN {defined} THEN {part} END" for part in [*parts, "1"][:2])
        return numerator, denominator

    def close(self) -> None:
        self.engine.drop(self.user_days)
