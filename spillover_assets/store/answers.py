"""Applies `spillover sources keep` and `drop`. Both change only the record, and the next run moves the events."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.deliveries import IDS, find_redeliveries
from spillover_assets.store.pieces import (
    ASIDE,
    COPY,
    COUNTED,
    DROPPED,
    NEVER_LOADED,
    STORED,
    Tally,
    delete_tallies,
    tallies,
    write_tallies,
)
from spillover_assets.store.questions import Question
from spillover_assets.warehouse.engine import Engine

_ANSWERS = "bookkeeping.answers"


def matches(part: str, patterns: Iterable[str]) -> bool:
    """Returns whether a pattern, as in a shell, fits a part's name or that of its folder or table."""
    return any(
        part == each or any(fnmatchcase(part, each.rstrip("/") + rest) for rest in ("", "/*", f"{PART_OF}*"))
        for each in patterns
    )


def dropped_parts(engine: Engine) -> set[str]:
    """Returns the names of the parts that are not read."""
    return {row["part"] for row in engine.read(f"FROM {_ANSWERS} WHERE answer = 'drop'")}


def kept_parts(engine: Engine, parts: Iterable[str]) -> set[str]:
    """Returns those of the parts whose events count even if they look like others."""
    patterns = [row["part"] for row in engine.read(f"FROM {_ANSWERS} WHERE answer = 'keep'")]
    return {part for part in parts if matches(part, patterns)}


def keep(engine: Engine, patterns: Sequence[str], questions: list[Question]) -> list[str]:
    """Lets the events of some parts count, and returns the names of those parts.

    It does the first of these that fits any part: answers open questions, undoes a `drop`, brings back other events
    that were set aside, or notes that the parts are no copies.
    """
    asked = [each for each in questions if matches(each.rows.file, patterns)]
    if left := [each.rows for each in asked if each.is_stored and not each.rows.expired]:
        delete_tallies(engine, COUNTED, left)
        return _expire(engine, left)
    if not asked:
        unread = [part for part in dropped_parts(engine) if matches(part, patterns)]
        engine.delete(_ANSWERS, part=unread, answer=["drop"])
        for kinds in f"IN ('{DROPPED}', '{COPY}')", f"<> '{NEVER_LOADED}'":
            aside = _matching(tallies(engine, f"taken_for {kinds}", ASIDE), patterns)
            if aside or unread:
                delete_tallies(engine, ASIDE, aside)
                stored = {row["piece"] for row in engine.read(f"SELECT piece FROM {STORED}")}
                return sorted({*unread, *_expire(engine, [each for each in aside if each.piece in stored])})
    parts = _names([each.rows for each in asked] or _matching(tallies(engine, "true"), patterns))
    engine.write(_ANSWERS, [{"part": each} for each in patterns if parts], answer="keep")
    return parts


def drop(engine: Engine, patterns: Sequence[str], questions: list[Question]) -> list[str]:
    """Sets aside the rows that open questions are about, or else all rows of some parts. Returns the parts' names."""
    asked = [each for each in questions if matches(each.rows.file, patterns)]
    if left := [each.rows for each in asked if each.is_stored]:
        _set_aside(engine, left, DROPPED)
        _read_again(engine, _names(left))
        return _names(left)
    parts = _names([each.rows for each in asked]) or [
        row["part"]
        for row in engine.read("SELECT DISTINCT part FROM parts ORDER BY 1")
        if matches(row["part"], patterns)
    ]
    if parts and not engine.read(f"FROM {COUNTED} WHERE NOT expired AND NOT {engine.among('file', parts)} LIMIT 1"):
        raise SpilloverError("No question is open about those parts, and dropping them would leave the project none.")
    # Another part has the days of a copy, so they have still arrived.
    _set_aside(engine, dropped := tallies(engine, engine.among("file", parts)), COPY if questions else DROPPED)
    for table in COUNTED, "bookkeeping.files", "rejected_rows", IDS:
        engine.delete(table, file=parts)
    if days := {each.day for each in dropped}:
        find_redeliveries(engine, days)
    engine.write(_ANSWERS, [{"part": part} for part in parts], answer="drop")
    return parts


def _matching(some: list[Tally], patterns: Sequence[str]) -> list[Tally]:
    return [each for each in some if matches(each.file, patterns)]


def _names(some: list[Tally]) -> list[str]:
    return sorted({each.file for each in some})


def _set_aside(engine: Engine, some: list[Tally], taken_for: str) -> None:
    delete_tallies(engine, COUNTED, some)
    write_tallies(engine, ASIDE, some, taken_for=taken_for)


def _expire(engine: Engine, some: list[Tally]) -> list[str]:
    write_tallies(engine, COUNTED, (replace(each, expired=True) for each in some))
    _read_again(engine, _names(some))
    return _names(some)


def _read_again(engine: Engine, parts: Collection[str]) -> None:
    """Has the next survey read the parts, even if they are back as they were."""
    engine.execute(f"UPDATE bookkeeping.files SET stamp = '' WHERE {engine.among('file', parts)}")
