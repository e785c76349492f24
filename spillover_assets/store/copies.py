"""Finds the events that several parts hold. They count once where it is plain that they are copies, or the run stops.

Rows that are equal within one part, or within one source with an event_id, are real repeats, and always stay.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from datetime import date
from operator import attrgetter

import pyarrow as pa
from scipy.special import bdtrc

from spillover_assets.store.doubled import refuse_doubled
from spillover_assets.store.pieces import Tally, grouped, of_days, rows_by_day, rows_in
from spillover_assets.store.questions import Question, ask_about_copies
from spillover_assets.store.rewrite import COLUMNS, EVENT, batches, replace_days
from spillover_assets.store.twins import refuse_twins
from spillover_assets.warehouse.engine import EVENTS, Engine, Row

_SECOND, _MINUTE, _QUARTER_HOUR, _DAY = 10**6, 60 * 10**6, 900 * 10**6, 86_400 * 10**6
_STEPS = 1, 1000, _SECOND, _MINUTE, _QUARTER_HOUR, 4 * _QUARTER_HOUR
"""What times are rounded to, in microseconds. Each is a multiple of the one before."""
_BY_CHANCE = 1e-6
"""Nothing is set aside if real repeats are more likely than this to give so many matches."""

Units = list[list[Tally]]
"""The sets of pieces that are compared with each other, each of one day. A unit's number is its place in the list."""


def count_once(engine: Engine, counted: list[Tally], with_ids: Collection[str], kept: Collection[str]) -> Counter[date]:
    """Sets aside the copies among the stored events of these pieces: first within each source, then between sources.

    `with_ids` has the keys of the sources with an event_id, and `kept` the parts that the user has said are no copies
    of each other. Returns each day's number of events that still look like one of another part.
    """

    def part(each: Tally) -> Hashable:
        return each.source_key if each.source_key in with_ids else each.piece

    shared, questions, on = Counter[date](), [], grouped(counted, attrgetter("day"))
    for days in batches(rows_by_day(counted)):
        some = [each for day in days for each in on[day]]
        refuse_doubled(engine, some, kept)
        for of_source in grouped(some, attrgetter("source_key")).values():
            _set_aside_copies(engine, _units(of_source, part))
        _set_aside_copies(engine, _units(some, attrgetter("source_key")))
        units = _units(some, lambda each: "kept" if each.file in kept else part(each))
        by_day = defaultdict(list)
        for row in _look_alike(engine, units):
            by_day[units[row["unit"]][0].day].append((units[row["unit"]], row))
        for day, alike in by_day.items():
            shared[day] = sum(row["matched"] for _, row in alike) // 2
            questions += _questions(alike)
        if not questions:
            refuse_twins(engine, some)
    if questions:
        how = "are no exact copy: their values or times differ, or their times are too round to tell"
        raise ask_about_copies(questions, how)
    return shared


def _questions(alike: list[tuple[list[Tally], Row]]) -> list[Question]:
    """Returns a question for each of a day's units that look alike, if one mostly does. The smallest is the suspect.

    One row alone may be a real repeat, unless it is all that is left of a copy.
    """
    mostly = [
        unit for unit, row in alike if _mostly_matches(row) and (row["matched"] > 1 or row["events"] < rows_in(unit))
    ]
    suspect = min(mostly, key=lambda unit: (unit[0].expired, rows_in(unit), -unit[0].piece), default=None)
    return [Question(each, False, is_suspect=unit is suspect) for unit, _ in alike for each in unit if suspect]


def _units(some: list[Tally], unit_of: Callable[[Tally], Hashable]) -> Units:
    """Returns the units that share a behavior with another of their day."""
    units = list(grouped(some, lambda each: (each.day, unit_of(each))).values())
    holders = Counter(key for unit in units for key in {(each.day, each.behavior) for each in unit})
    return [unit for unit in units if any(holders[each.day, each.behavior] > 1 for each in unit)]


@contextmanager
def _rows_of(engine: Engine, units: Units) -> Iterator[str]:
    """Yields a relation of the units' events, each with its `unit` and its time in `micros`."""
    numbers = {each.piece: number for number, unit in enumerate(units) for each in unit}
    table = engine.upload(pa.table({"piece": list(numbers), "unit": list(numbers.values())}))
    yield f"""(
        SELECT {EVENT}, unit, {engine.micros} AS micros FROM {engine.stored_events} JOIN {table} USING (piece)
        WHERE {of_days(engine, {unit[0].day for unit in units})}
    )"""
    engine.drop(table)


def _matches(engine: Engine, rows: str, moment: str, also: str, with_one: str = "true") -> list[Row]:
    """Compares each unit with the rest of its day, by the SQL `moment`, the source, and the columns `also`.

    Events match only if one of those with their moment and source meets the condition `with_one`.
    Returns, for each unit that matches another, its `events`, how many are `matched`, at how many `moments`, the
    last such `moment`, and how many matches lie `outside` the time from its first unmatched event to its last.

    Real repeats would leave `spared` of its events unmatched. A chat log in whole minutes is full of them: if a third
    of a shard's events have an equal within it, then it has a third of any other shard's events by chance.
    """
    key, rows = "day, moment, source", f"(SELECT *, {moment} AS moment FROM {rows} AS timed) AS events"
    is_met = f"min(unit) <> max(unit) AND bool_or({with_one})"
    met = engine.scratch(f"SELECT {key}, true AS is_met FROM {rows} GROUP BY {key} HAVING {is_met}")
    sql = f"""
        WITH cells AS (
            SELECT *, least(n, sum(n) OVER (PARTITION BY {key}, {also}) - n) AS matched FROM (
                SELECT unit, {key}, {also}, count(*) AS n FROM {rows} JOIN {met} USING ({key}) GROUP BY ALL
            ) AS counted
        ), own AS (
            SELECT unit, sum(n) AS n, min(moment) AS earliest, max(moment) AS latest FROM (
                SELECT unit, moment, 1 AS n FROM {rows} LEFT JOIN {met} USING ({key}) WHERE is_met IS NULL
                UNION ALL SELECT unit, moment, n - matched FROM cells WHERE n > matched
            ) AS unmatched GROUP BY unit
        ), units AS (
            SELECT day, unit, sum(matched) + coalesce(max(own.n), 0) AS events, sum(matched) AS matched,
                count(DISTINCT moment) AS moments, min(moment) AS start, max(moment) AS moment,
                sum(CASE WHEN moment BETWEEN earliest AND latest THEN 0 ELSE matched END) AS outside
            FROM cells LEFT JOIN own USING (unit) WHERE matched > 0 GROUP BY day, unit
        ), repeating AS (
            SELECT unit, sum(n) AS repeats FROM (
                SELECT unit, count(*) AS n FROM {rows} WHERE micros % {_MINUTE} = 0 GROUP BY unit, {key}, {also}
            ) AS counted WHERE n > 1 GROUP BY unit
        )
        SELECT one.unit, one.events, one.matched, one.moments, one.moment, one.outside,
            one.events * exp(sum(coalesce(ln(1 - other.repeats / (other.events + 1)), 0))) + 0.5 AS spared
        FROM units AS one LEFT JOIN (SELECT * FROM units JOIN repeating USING (unit)) AS other ON one.day = other.day
            AND one.unit <> other.unit AND one.start <= other.moment AND other.start <= one.moment
        GROUP BY 1, 2, 3, 4, 5, 6
    """
    found = engine.query(sql).to_pylist() if len(engine.query(f"SELECT day FROM {met} LIMIT 1")) else []
    engine.drop(met)
    return [{name: int(number) for name, number in row.items()} for row in found]


def _set_aside_copies(engine: Engine, units: Units) -> None:
    """Leaves each event of a copy as often as the copy, or the rest of its day, has it: whichever is more."""
    if not units:
        return
    with _rows_of(engine, units) as rows:
        found = _matches(engine, rows, "micros", "visitor, target, behavior, value, group_id")
    copies = {row["unit"] for row in found if _is_copy(row)}
    if not (days := sorted({units[number][0].day for number in copies})):
        return
    # Each copy is a side of its own, the largest first, and the other units are together the side 0.
    ranks = {number: rank for rank, number in enumerate(sorted(copies, key=lambda each: -rows_in(units[each])), 1)}
    sides = {each.piece: ranks.get(number, 0) for number, unit in enumerate(units) for each in unit}
    table = engine.upload(pa.table({"piece": list(sides), "side": list(sides.values())}))
    judged = engine.scratch(f"""
        SELECT {COLUMNS}, side IS NULL OR row_number() OVER (
            PARTITION BY {EVENT}, place ORDER BY side IS NULL, length(properties) DESC NULLS LAST, side
        ) = 1 AS counts
        FROM (
            SELECT *, row_number() OVER (PARTITION BY {EVENT}, side ORDER BY properties, piece) AS place
            FROM {EVENTS} LEFT JOIN {table} USING (piece) WHERE {of_days(engine, days)}
        ) AS placed
    """)
    replace_days(engine, days, judged, are_copies=True)
    engine.drop(table)


def _is_copy(unit: Row) -> bool:
    """Returns whether a unit's matches are copies, and not real repeats that fell into two shards.

    They are if most lie before or after all of its own events, as when periods overlap, or if they are most of its
    events and their times are fine enough to differ. Rows of one moment prove nothing, as in a log of dates,
    but for a lone row at a time that is not round.
    """
    if unit["moments"] < 2 and (unit["events"] > 1 or not unit["moment"] % _QUARTER_HOUR):
        return False
    events, matched, chance = unit["events"], unit["matched"], 1 - unit["spared"] / unit["events"]
    if 2 * unit["outside"] > matched and min(chance, matched / events) ** unit["outside"] < _BY_CHANCE:
        return True
    return _mostly_matches(unit) and 2 * unit["moments"] > matched and bdtrc(matched - 1, events, chance) < _BY_CHANCE


def _mostly_matches(unit: Row) -> bool:
    """Returns whether other units have most of those events of a unit that real repeats would leave to it alone."""
    return 2 * (unit["events"] - unit["matched"]) < max(unit["spared"], 1)


def _look_alike(engine: Engine, units: Units) -> list[Row]:
    """Compares the units whatever their values, and each that has rounder times with the rest cut or rounded alike.

    One or two times may be round by chance, unless several users have them. Groups tell events apart, unless one unit
    has them for a behavior and another does not.
    """
    if not units:
        return []
    in_groups = {each.behavior for unit in units for each in unit if each.with_group}
    has_groups = {bool(each.with_group) for unit in units for each in unit if each.behavior in in_groups}
    also = "visitor, target, behavior" + ", group_id" * (has_groups == {True})
    with _rows_of(engine, units) as rows:
        whole = " + ".join(f"min(CASE WHEN micros % {step} = 0 THEN 1 ELSE 0 END)" for step in _STEPS[1:])
        sql = f"""
            SELECT unit, {whole} AS level, min(micros) = max(micros) AS is_one FROM {rows} AS events GROUP BY unit
            HAVING greatest(count(DISTINCT micros), count(DISTINCT source)) > 2
        """
        found, by_step = _matches(engine, rows, "micros", also), defaultdict(list)
        for row in engine.query(sql).to_pylist():
            step = _STEPS[row["level"]]
            by_step[_DAY if row["is_one"] and step >= _QUARTER_HOUR else step].append(row["unit"])
        for step in sorted(by_step)[1:]:
            for moment in ["0"] if step == _DAY else [f"floor((micros + {up}) / {step})" for up in (0, step // 2)]:
                found += _matches(engine, rows, moment, also, engine.among("unit", by_step[step]))
    return list({row["unit"]: row for row in sorted(found, key=lambda row: row["matched"])}.values())
