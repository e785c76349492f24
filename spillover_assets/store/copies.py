"""Finds the events that several parts hold. They count once where it is plain that they are copies, or the run stops.

Rows that are equal within one part, or one source with an event_id are real repeats, and always stay.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from datetime import date
from operator import attrgetter

import pyarrow as pa

from spillover_assets.errors import first_few
from spillover_assets.store.pieces import Tally, grouped, rows_by_day, rows_in
from spillover_assets.store.questions import Question, ask, days_of
from spillover_assets.store.rewrite import COLUMNS, EVENT, batches, of_days, replace_days
from spillover_assets.warehouse.engine import EVENTS, Engine, Row

_SECOND, _QUARTER_HOUR, _DAY = 10**6, 900 * 10**6, 86_400 * 10**6
_STEPS = 1, 1000, _SECOND, 60 * _SECOND, _QUARTER_HOUR, 4 * _QUARTER_HOUR
"""What times are rounded to, in microseconds. Each is a multiple of the one before."""

Units = list[list[Tally]]
"""The sets of pieces that are compared with each other, each of one day. A unit's number is its place in the list."""


def count_once(engine: Engine, counted: list[Tally], with_ids: Collection[str], kept: Collection[str]) -> Counter[date]:
    """Sets aside the copies among the stored events of these pieces: first within each source, then between sources.

    `with_ids` has the keys of the sources with an event_id, and `kept` the parts that the user has said are no copies.
    Returns each day's number of events that still look like one of another part.
    """

    def part(each: Tally) -> Hashable:
        return each.source_key if each.source_key in with_ids else each.piece

    shared, questions, on = Counter[date](), [], grouped(counted, attrgetter("day"))
    for days in batches(rows_by_day(counted)):
        some = [each for day in days for each in on[day]]
        for of_source in grouped(some, attrgetter("source_key")).values():
            _set_aside_copies(engine, _units(of_source, part))
        _set_aside_copies(engine, _units(some, attrgetter("source_key")))
        units = _units([each for each in some if each.file not in kept], part)
        alike = defaultdict(list)
        for row in _look_alike(engine, units):
            shared[(unit := units[row["unit"]])[0].day] += row["matched"]
            if row["matched"] > 1 and 2 * row["matched"] > row["events"]:
                alike[unit[0].day].append(unit)
        for found in alike.values():
            newest = max(found, key=lambda unit: (not unit[-1].expired, max(each.piece for each in unit)))
            questions += [Question(each, is_stored=False) for each in newest]
    if questions:
        doubted = [each.rows for each in questions]
        raise ask(
            questions,
            f"Most rows of {first_few(sorted({each.file for each in doubted}), 3)} look like events that other parts "
            f"have for {days_of(doubted)}, but they are no exact copy: their times or values differ, or each side "
            "has rows that the other lacks.",
            keep="they are different events, and all should count",
            drop="they are the same events again, as in a provisional export",
        )
    return Counter({day: events // 2 for day, events in shared.items()})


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
    micros = "epoch_us(time)" if engine.dialect == "duckdb" else "unix_micros(time)"
    yield f"""(
        SELECT {EVENT}, unit, {micros} AS micros FROM {engine.stored_events} JOIN {table} USING (piece)
        WHERE {of_days(engine, {unit[0].day for unit in units})}
    )"""
    engine.drop(table)


def _matches(engine: Engine, rows: str, moment: str, also: str) -> list[Row]:
    """Compares each unit with the rest of its day, by the SQL `moment`, the source, and the columns `also`.

    Returns for each unit its `events`, how many are `matched` and at how many `moments`, and the `first` and `last`
    moment of those that are not. It returns nothing if no unit matches another.
    """
    key, rows = "day, moment, source", f"(SELECT *, {moment} AS moment FROM {rows} AS timed) AS events"
    met = engine.scratch(f"SELECT {key}, true AS is_met FROM {rows} GROUP BY {key} HAVING min(unit) <> max(unit)")
    sql = f"""
        SELECT unit, sum(n) AS events, sum(least(n, others)) AS matched,
            count(DISTINCT CASE WHEN others > 0 THEN moment END) AS moments,
            min(CASE WHEN n > others THEN moment END) AS first, max(CASE WHEN n > others THEN moment END) AS last
        FROM (
            SELECT unit, moment, 1 AS n, 0 AS others FROM {rows} LEFT JOIN {met} USING ({key}) WHERE is_met IS NULL
            UNION ALL SELECT unit, moment, n, sum(n) OVER (PARTITION BY {key}, {also}) - n FROM (
                SELECT unit, {key}, {also}, count(*) AS n FROM {rows} JOIN {met} USING ({key}) GROUP BY ALL
            ) AS cells
        ) AS compared GROUP BY unit
    """
    found = engine.query(sql).to_pylist() if len(engine.query(f"SELECT day FROM {met} LIMIT 1")) else []
    engine.drop(met)
    return [row | {"events": int(row["events"]), "matched": int(row["matched"])} for row in found if row["matched"]]


def _set_aside_copies(engine: Engine, units: Units) -> None:
    """Leaves each event of a copy as often as the copy, or the rest of its day, has it: whichever is more."""
    if not units:
        return
    with _rows_of(engine, units) as rows:
        found = _matches(engine, rows, "micros", "target, behavior, value")
    by_day = defaultdict(list)
    for row in found:
        by_day[units[row["unit"]][0].day].append(row)
    copies = {row["unit"] for its in by_day.values() for row in its if _is_copy(row, its)}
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
    replace_days(engine, days, judged, and_aside=False)
    engine.drop(table)


def _is_copy(unit: Row, of_its_day: list[Row]) -> bool:
    """Returns whether others have all of a unit's events, or it has its own only at times when they have none.

    The second is so of exports whose periods overlap, and not of shards. Rows of one moment prove nothing, since a
    log of dates has only such rows.
    """
    if unit["moments"] < 2 and unit["events"] > 1:
        return False
    others = (each for each in of_its_day if each is not unit and each["first"] is not None)
    return unit["first"] is None or all(each["last"] < unit["first"] or unit["last"] < each["first"] for each in others)


def _look_alike(engine: Engine, units: Units) -> list[Row]:
    """Compares the units whatever their values, and with all times cut or rounded as those of the roundest are."""
    if not units:
        return []
    with _rows_of(engine, units) as rows:
        whole = " + ".join(f"min(CASE WHEN micros % {step} = 0 THEN 1 ELSE 0 END)" for step in _STEPS[1:])
        sql = f"""
            SELECT {whole} AS level, min(micros) = max(micros) AS is_one FROM {rows} AS events
            GROUP BY unit HAVING count(*) > 1
        """
        steps = {
            _DAY if row["is_one"] and _STEPS[row["level"]] >= _QUARTER_HOUR else _STEPS[row["level"]]
            for row in engine.query(sql).to_pylist()
        }
        moments = ["micros"]
        for step in sorted(steps)[1:]:
            moments += ["0"] if step == _DAY else [f"floor((micros + {up}) / {step})" for up in (0, step // 2)]
        found = [row for moment in moments for row in _matches(engine, rows, moment, "target, behavior")]
    return list({row["unit"]: row for row in sorted(found, key=lambda row: row["matched"])}.values())
