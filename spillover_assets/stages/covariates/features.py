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
from spillover_assets.metrics.events import CountedEvents, is_plain, is_tallied
from spillover_assets.metrics.per_user import as_measured, capped, refuse_huge_values, takes_one_event
from spillover_assets.metrics.totals import Count
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Tally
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
        self._latest_first = days = days_between(*window)[::-1]
        self._days = len(days)
        self._spans = {"last half": ceil(len(days) / 2), "last quarter": ceil(len(days) / 4), "last day": 1}
        self._aggregates: dict[tuple[Measure, int | None], str] = {}
        """The column of a measure's total over its last days, or for None of the bits of its active days."""
        self._caps: dict[tuple[Measure, int | None], float | None] = {}
        formulas = list(formulas)
        measures = measures_of(formulas)
        refuse_huge_values(engine, measures, *window)
        for formula in formulas:
            self.features(formula)  # for the aggregates that they name
        in_sql = {key: name for key, name in self._aggregates.items() if not is_tallied(key[0], events, before=True)}
        totals = {name: self._by_day(*key) for key, name in self._aggregates.items() if key not in in_sql}
        if totals:
            self.table = members = counts_of(engine, *window).totals(members, totals)
        if in_sql or not totals:
            counted = CountedEvents(engine, [measure for measure, _ in in_sql], *window, events, before=True)
            self.table = self._with_sql_totals(members, counted, in_sql)
            engine.drop(*[members] * bool(totals))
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
        return self._aggregate(measure, min(days or self._days, self._days))

    def _active(self, measure: Measure, days: int) -> str:
        return f"CASE WHEN {self._active_bits(measure, days)} > 0 THEN 1 ELSE 0 END"

    def _active_bits(self, measure: Measure, days: int) -> str:
        return f"({self._aggregate(measure, None)} & {(1 << min(days, self._days)) - 1})"

    def _aggregate(self, measure: Measure, days: int | None) -> str:
        if is_plain(measure) and (days is None or type(measure).aggregate is Measure.aggregate):
            measure = _events_of(measure)  # so that measures of the same events share their totals
        return self._aggregates.setdefault((measure, days), f"total{len(self._aggregates)}")

    def _by_day(self, measure: Measure, days: int | None) -> Tally:
        worth = {day: 1 if days else 1 << age for age, day in enumerate(self._latest_first[:days])}
        return Tally(measure.behaviors, worth, as_bits=days is None)

    def _with_sql_totals(
        self, members: str, counted: CountedEvents, names: dict[tuple[Measure, int | None], str]
    ) -> str:
        engine, totals = self._engine, []
        for (measure, days), name in names.items():
            matches = counted.matches(measure)
            bits = f"bit_or(CASE WHEN {matches} THEN day_bit ELSE 0 END)"
            totals.append(f", {measure.aggregate(f'day_bit < {1 << days} AND {matches}') if days else bits} AS {name}")
        bit_of_day = [1 << age for age in range(self._days)]
        calendar = engine.upload(pa.table({"calendar_day": self._latest_first, "day_bit": bit_of_day}))
        table = engine.scratch(f"""
            SELECT members.*{"".join(f", coalesce({name}, 0) AS {name}" for name in names.values())}
            FROM {members} AS members LEFT JOIN (
                SELECT source{"".join(totals)}
                FROM ({counted.sql}) AS events JOIN {calendar} AS calendar ON day = calendar_day GROUP BY source
            ) AS totals ON user_id = source
        """)
        engine.drop(calendar)
        return table

    def _cap(self, measure: Measure, days: int | None) -> float | None:
        percentile = f"percentile_disc({measure.percentile!r}) WITHIN GROUP (ORDER BY {self._total(measure, days)})"
        cap = self._engine.query(f"SELECT CAST({percentile} AS DOUBLE) AS cap FROM {self.table}")["cap"][0].as_py()
        return cap if cap and cap > 0 else None


def _events_of(measure: Measure) -> Count:
    """The plain count of the events that a measure is made from."""
    per = "recipient" if measure.reads_value else measure.per
    return Count(behavior=measure.behaviors, where=measure.where, role=measure.role, per=per)


def _whole(number: str) -> str:
    return f"CAST(floor({number}) AS BIGINT)"


def _logarithm(count: str) -> str:
    return _whole(f"1000 * ln(1 + {count})")


def _root(amount: str) -> str:
    return _whole(f"1000 * sqrt(abs(CAST({amount} AS DOUBLE)))")
