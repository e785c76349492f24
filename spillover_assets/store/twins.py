"""Finds the parts that have the events of others with shifted times, or under another behavior, and stops the run.

Two events are twins if they agree in their users and value, lie a whole number of quarter hours apart, and have no
third such event near them, as the beats of a clock would. Times at a full quarter hour prove nothing, and are left out.
"""

from collections import Counter
from datetime import date
from operator import attrgetter
from typing import NamedTuple

from spillover_assets.config.project import DAY
from spillover_assets.store.answers import kept_parts
from spillover_assets.store.pieces import STORED, Tally, grouped, of_days, rows_by_day, rows_in, tallies
from spillover_assets.store.questions import Question, ask_about_copies
from spillover_assets.warehouse.engine import Engine

_QUARTER_HOUR, _FARTHEST = 900, 14 * 3600
"""In seconds. No time zone is farther from UTC."""
_FEWEST = 5
"""Chance does not give a day twins with one shift at so many different seconds of the quarter hour."""
_BUSY_DAY = 10_000
"""On days with more rows, only the first minute of each quarter hour is compared."""

Cell = tuple[int, object]
"""A piece and a behavior."""


class _Twins(NamedTuple):
    """The twins between two cells at one second of the quarter hour. The second cell's are `shift` seconds later."""

    cells: tuple[Cell, Cell]
    shift: int
    phase: int
    events: int

    @property
    def behaviors(self) -> frozenset[object]:
        return frozenset(behavior for _, behavior in self.cells)


def refuse_twins(engine: Engine, counted: list[Tally]) -> None:
    """Compares the stored events of the days that have several parts, with those of the day before and after."""
    near = of_days(engine, {each.day + step * DAY for each in counted for step in (-1, 0, 1)})
    pieces = grouped(tallies(engine, near), attrgetter("piece"))
    kept = kept_parts(engine, {its[0].file for its in pieces.values()})

    def part(each: Tally) -> str:
        return "kept" if each.file in kept else each.file

    if not (days := [day for day, its in grouped(counted, attrgetter("day")).items() if len(set(map(part, its))) > 1]):
        return
    near = of_days(engine, {day + step * DAY for day in days for step in (-1, 0, 1)})
    found, sizes = _twins(engine, near, 60 if max(rows_by_day(counted).values()) > _BUSY_DAY else _QUARTER_HOUR)
    between = []
    for each in (each for each in found if all(piece in pieces for piece, _ in each.cells)):
        one, other = (pieces[piece][0] for piece, _ in each.cells)
        is_reversed = not each.shift and (one.source_key, one.file) > (other.source_key, other.file)
        between += [each._replace(cells=each.cells[::-1]) if is_reversed else each] * (part(one) != part(other))
    for shift, twins in grouped(between, attrgetter("shift")).items():
        copied = _of_copies(twins, sizes)
        phases = Counter[date](day for day, _ in {(pieces[each.cells[0][0]][0].day, each.phase) for each in copied})
        if max(phases.values(), default=0) >= _FEWEST:
            how = f"are {shift / 3600:g} hours apart, as in another timezone" if shift else "name other behaviors"
            raise ask_about_copies(_questions(engine, near, copied, sizes, pieces), how)


def _twins(engine: Engine, days: str, seconds: int) -> tuple[list[_Twins], Counter[Cell]]:
    """Returns the twins in the first `seconds` of each quarter hour, and the number of each cell's events there."""
    events = engine.scratch(f"""
        SELECT source, visitor, target, behavior, value, instant, instant % {_QUARTER_HOUR} AS phase,
            min(piece) AS piece
        FROM (
            SELECT *, CAST(floor({engine.micros} / 1000000) AS BIGINT) AS instant FROM {engine.stored_events}
            WHERE {days}
        ) AS events WHERE instant % {_QUARTER_HOUR} BETWEEN 1 AND {seconds} GROUP BY 1, 2, 3, 4, 5, 6, 7
    """)
    alike = "OVER (PARTITION BY source, visitor, target, value, phase ORDER BY instant, piece)"
    found = engine.query(f"""
        SELECT piece, behavior, next_piece, next_behavior, shift, phase, count(*) AS n FROM (
            SELECT *, lead(piece) {alike} AS next_piece, lead(behavior) {alike} AS next_behavior,
                lead(instant) {alike} - instant AS shift,
                least(instant - lag(instant) {alike}, lead(instant, 2) {alike} - lead(instant) {alike}) AS to_third
            FROM {events}
        ) AS paired
        WHERE piece <> next_piece AND shift <= {_FARTHEST} AND (to_third IS NULL OR to_third > {_FARTHEST})
        GROUP BY 1, 2, 3, 4, 5, 6 ORDER BY shift
    """)
    sizes = engine.query(f"SELECT piece, behavior, count(*) AS n FROM {events} GROUP BY 1, 2").to_pylist()
    engine.drop(events)
    rows = zip(*found.to_pydict().values(), strict=True)
    return (
        [_Twins((row[:2], row[2:4]), *row[4:]) for row in rows],
        Counter({(row["piece"], row["behavior"]): row["n"] for row in sizes}),
    )


def _of_copies(twins: list[_Twins], sizes: Counter[Cell]) -> list[_Twins]:
    """Returns the twins that are most of a cell's events. Two behaviors must somewhere be most of both their cells.

    Otherwise one behavior only comes with another, as each reply is also a mention.
    """
    matched = Counter[Cell]()
    for each in twins:
        matched.update(dict.fromkeys(each.cells, each.events))
    by_sides = grouped(twins, lambda each: sum(2 * matched[cell] > sizes[cell] for cell in each.cells))
    alike = {each.behaviors for each in by_sides[2]}
    return by_sides[2] + [each for each in by_sides[1] if each.behaviors in alike or len(each.behaviors) == 1]


def _questions(
    engine: Engine, days: str, twins: list[_Twins], sizes: Counter[Cell], pieces: dict[int, list[Tally]]
) -> list[Question]:
    """The suspect is the side that has little but twins, then the one that is new, and then the smaller."""
    stored = {row["piece"] for row in engine.read(f"SELECT piece FROM {STORED} WHERE {days}")}

    def innocence(cells: set[Cell]) -> tuple[bool, bool, int, int]:
        numbers = {piece for piece, _ in cells}
        has_more = sum(map(sizes.__getitem__, cells)) >= 2 * sum(each.events for each in twins)
        return has_more, numbers <= stored, sum(rows_in(pieces[piece]) for piece in numbers), -max(numbers)

    sides = sorted(({each.cells[side] for each in twins} for side in (0, 1)), key=innocence)
    return [
        Question(each, False, is_suspect=cells is sides[0])
        for cells in sides
        for piece in {piece for piece, _ in cells}
        for each in pieces[piece]
    ]
