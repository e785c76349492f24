"""What is known of each user from before an experiment, as SQL that takes one pass over the events.

A metric's features depend on no other metric, so adding one leaves the others' readouts as they were. Each feature is
a whole number or an exact decimal, so that its sum is the same on any number of threads.
"""

from collections.abc import Iterable, Sequence
from datetime import date
from math import ceil

import pyarrow as pa

from spillover_assets.config.project import days_between
from spillover_assets.inference.adjustment import CLUSTER_FEATURES, HISTORY
from spillover_assets.metrics.base import Formula, Measure, Total
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.events import CountedEvents
from spillover_assets.metrics.per_user import as_measured, capped, refuse_huge_values, takes_one_event
from spillover_assets.metrics.totals import Count
from spillover_assets.warehouse.engine import Engine

ANY_EVENT = Count()

Features = dict[str, str]
"""The SQL expression of each feature, by its name."""


class UserHistory:
    """The features of `members`, a relation with `user_id` and `unit_size`, from the days of `window`.

    A user's active days are the bits of one BIGINT, so the window has at most 63.

    `behaviors` are counted for every metric. Features are expressions over `table`, which has the members' columns.
    """

    def __init__(
        self,
        engine: Engine,
        members: str,
        formulas: Iterable[Formula],
        behaviors: Sequence[str],
        window: tuple[date, date],
        events: str = "interactions",
    ) -> None:
        self._engine, self._behaviors = engine, behaviors
        days = days_between(*window)[::-1]
        self._days = len(days)
        self._spans = {"last half": ceil(len(days) / 2), "last quarter": ceil(len(days) / 4), "last day": 1}
        self._aggregates: dict[str, str] = {}
        self._caps: dict[tuple[Measure, int | None], float | None] = {}
        formulas = list(formulas)
        measures = measures_of(formulas)
        refuse_huge_values(engine, measures, *window)
        counts = [ANY_EVENT, *measures, *map(_events_of, measures)]
        self._counted = CountedEvents(engine, counts, *window, events, before=True)
        for formula in formulas:
            self.features(formula)  # for the aggregates that they name
        calendar = engine.upload(pa.table({"calendar_day": days, "day_bit": [1 << age for age in range(len(days))]}))
        totals = ", ".join(f"{sql} AS {name}" for sql, name in self._aggregates.items())
        filled = ", ".join(f"coalesce({name}, 0) AS {name}" for name in self._aggregates.values())
        self.table = engine.scratch(
            f"""
            SELECT members.*, {filled} FROM {members} AS members LEFT JOIN (
                SELECT source, {totals}
                FROM ({self._counted.sql}) AS events JOIN {calendar} AS calendar ON day = calendar_day GROUP BY source
            ) AS totals ON user_id = source
            """
        )
        engine.drop(calendar)
        to_cap = {(each, days) for each in measures if each.percentile for days in (each.span_days, None)}
        self._caps = {key: self._cap(*key) for key in to_cap}

    def features(self, formula: Formula) -> Features:
        """A metric's candidate covariates, in the order that `inference.adjustment` expects."""
        parts = [self._value(measure) for measure in formula.measures]
        features = dict(zip(HISTORY, [*parts, "1"], strict=False))
        for part, measure in zip(("", "denominator: "), formula.measures, strict=False):
            features |= {part + name: sql for name, sql in (self._amounts(measure) | self._activity(measure)).items()}
        general = {} if ANY_EVENT in map(_events_of, formula.measures) else self._activity(ANY_EVENT)
        if formula.unbounded:
            general |= {
                "events": self._total(ANY_EVENT),
                "events, last quarter": self._total(ANY_EVENT, self._spans["last quarter"]),
            }
        for behavior in self._behaviors:
            features[f"log events of {behavior}"] = _logarithm(self._total(Count(behavior=(behavior,))))
        features |= {f"any behavior: {name}": sql for name, sql in general.items()}
        return features | dict(zip(CLUSTER_FEATURES, (_whole("1000000.0 / unit_size"), "unit_size"), strict=True))

    def _amounts(self, measure: Measure) -> Features:
        if not isinstance(measure, Total):
            return {}
        totals = {span: self._capped(measure, days) for span, days in self._spans.items()}
        totals |= {"all days": self._capped(measure)} if measure.span_days else {}
        roots = {"root of total": _root(self._capped(measure)), "root of last quarter": _root(totals["last quarter"])}
        return {f"total, {span}": sql for span, sql in totals.items()} | roots

    def _activity(self, measure: Measure) -> Features:
        events, quarter = _events_of(measure), self._spans["last quarter"]
        active_days = f"bit_count({self._active_bits(events, self._days)})"
        return {
            "log events": _logarithm(self._total(events)),
            "log events, last quarter": _logarithm(self._total(events, quarter)),
            "active": self._active(events, self._days),
            **{f"active, {span}": self._active(events, days) for span, days in self._spans.items()},
            "active days": active_days,
            "active days, last quarter": f"bit_count({self._active_bits(events, quarter)})",
            "active on two days": f"CASE WHEN {active_days} > 1 THEN 1 ELSE 0 END",
        }

    def _value(self, measure: Measure) -> str:
        """The measure itself, as it stood on the last day. One over a user's first days is over as many last ones."""
        days = measure.span_days
        if takes_one_event(measure):
            return self._active(measure, days or self._days)
        return capped(self._engine, as_measured(measure, self._total(measure, days)), self._caps.get((measure, days)))

    def _capped(self, measure: Total, days: int | None = None) -> str:
        return capped(self._engine, self._total(measure, days), self._caps.get((measure, None)))

    def _total(self, measure: Measure, days: int | None = None) -> str:
        """Over the last `days`, or all."""
        recent = f"day_bit < {1 << min(days, self._days)}" if days else "true"
        return self._aggregate(measure.aggregate(f"{recent} AND {self._counted.matches(measure)}"))

    def _active(self, measure: Measure, days: int) -> str:
        return f"CASE WHEN {self._active_bits(measure, days)} > 0 THEN 1 ELSE 0 END"

    def _active_bits(self, measure: Measure, days: int) -> str:
        bits = self._aggregate(f"bit_or(CASE WHEN {self._counted.matches(measure)} THEN day_bit ELSE 0 END)")
        return f"({bits} & {(1 << min(days, self._days)) - 1})"

    def _aggregate(self, sql: str) -> str:
        return self._aggregates.setdefault(sql, f"total{len(self._aggregates)}")

    def _cap(self, measure: Measure, days: int | None) -> float | None:
        percentile = f"percentile_disc({measure.percentile!r}) WITHIN GROUP (ORDER BY {self._total(measure, days)})"
        cap = self._engine.query(f"SELECT CAST({percentile} AS DOUBLE) AS cap FROM {self.table}")["cap"][0].as_py()
        return cap if cap and cap > 0 else None


def _events_of(measure: Measure) -> Count:
    """The plain count of the events that a measure is made from."""
    return Count(behavior=measure.behaviors, where=measure.where, role=measure.role)


def _whole(number: str) -> str:
    return f"CAST(floor({number}) AS BIGINT)"


def _logarithm(count: str) -> str:
    return _whole(f"1000 * ln(1 + {count})")


def _root(amount: str) -> str:
    return _whole(f"1000 * sqrt(abs(CAST({amount} AS DOUBLE)))")
