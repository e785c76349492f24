"""Applies `spillover sources keep` and `drop`. Both change only the record, and the next run moves the events."""

import glob
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.deliveries import pass_over_dropped
from spillover_assets.store.doubled import DOUBLED
from spillover_assets.store.pieces import (
    ASIDE,
    COPY,
    CORRECTION,
    COUNTED,
    DROPPED,
    IS_DROPPED,
    NEVER_LOADED,
    STORED,
    Tally,
    delete_tallies,
    tallies,
    write_tallies,
)
from spillover_assets.store.questions import Question
from spillover_assets.store.revisions import revise
from spillover_assets.warehouse.engine import Engine

_NO_COPIES = "bookkeeping.no_copies"
_SERIAL = re.compile(r"(?:(?P<hash>[0-9a-f]{8})|\d)[^/]*?(?=/|(\.[a-z]+\d?)*$)")
"""What differs among the files of one writer: a name from its first number or hash up to its endings."""


def matches(part: str, patterns: Iterable[str]) -> bool:
    """Returns whether a pattern, as in a shell, fits a part's name or that of its folder or table."""
    return any(
        part == each or any(fnmatchcase(part, each.rstrip("/") + rest) for rest in ("", "/*", f"{PART_OF}*"))
        for each in patterns
    )


def kept_parts(engine: Engine, parts: Iterable[str]) -> set[str]:
    """Returns those of the parts whose events count even if they look like each other's."""
    patterns = [row["part"] for row in engine.read(f"FROM {_NO_COPIES}")]
    return {part for part in parts if matches(part, patterns)}


def keep(engine: Engine, patterns: Sequence[str], questions: list[Question]) -> list[str]:
    """Lets the events of some parts count, and returns the names of those parts.

    It does the first of these that fits any part: answers open questions, undoes a `drop`, brings back other events
    that were set aside, or notes that the parts are no copies.
    """
    asked = [each for each in questions if matches(each.rows.file, patterns)]
    if left := [each.rows for each in asked if each.has_left and not each.rows.expired]:
        delete_tallies(engine, COUNTED, left)
        return _expire(engine, left)
    if asked:  # the answer holds for both sides, and for their tables, and for later files that are named alike
        days = {each.rows.day for each in asked}
        sides = [each.rows for each in questions if each.rows.day in days]
        names = {glob.escape(each.holder) for each in sides}
        alike = {_SERIAL.sub(lambda it: "[0-9a-f]" * 8 + "*" if it["hash"] else "[0-9]*", name) for name in names}
        engine.write(_NO_COPIES, [{"part": each} for each in sorted(alike)])
        return _names(sides)
    counted = _matching(tallies(engine, "true"), patterns)
    answered = engine.among("file", {each.file for each in counted if each.expired})
    for kind in IS_DROPPED, f"taken_for <> '{NEVER_LOADED}' AND NOT {answered}":
        if aside := _matching(tallies(engine, kind, ASIDE), patterns):
            delete_tallies(engine, ASIDE, aside)
            return _expire(engine, aside)
    engine.write(_NO_COPIES, [{"part": each} for each in patterns if any(not each.expired for each in counted)])
    of_days = engine.among("day", {each.day for each in counted})
    sql = f"UPDATE bookkeeping.loaded_days SET pieces = NULL WHERE shared > 0 AND {of_days} RETURNING day"
    revise(engine, [row["day"] for row in engine.read(sql)])  # so that they are compared, checked and decided on again
    return _names(counted)


def drop(engine: Engine, patterns: Sequence[str], questions: list[Question]) -> list[str]:
    """Sets aside the rows that open questions are about, or else all rows of some parts. Returns the parts' names."""
    asked = [each for each in questions if matches(each.rows.file, patterns)]
    if doubled := [each.rows for each in asked if each.is_inside]:
        engine.write(DOUBLED, [{"piece": piece} for piece in {each.piece for each in doubled}])
        return _names(doubled)
    suspected = {each.rows.day for each in asked if each.is_suspect}
    asked = [each for each in asked if each.is_suspect or each.rows.day not in suspected]
    if left := [each.rows for each in asked if each.has_left]:
        some, taken_for = left, CORRECTION
        _read_again(engine, left)
    elif asked:
        some, taken_for = [each.rows for each in asked], COPY
    else:
        some, taken_for = _matching(every := tallies(engine, "true"), patterns), DROPPED
        if some and all(each.expired or matches(each.file, patterns) for each in every):
            raise SpilloverError("No question is open about those parts, and the project would have none without them.")
        engine.delete("rejected_rows", file=_names(some))
        engine.execute(f"DELETE FROM {COUNTED} WHERE day IS NULL AND {engine.among('file', _names(some))}")
    delete_tallies(engine, COUNTED, some)
    write_tallies(engine, ASIDE, some, taken_for=taken_for)
    pass_over_dropped(engine, _names(some))
    return _names(some)


def _matching(some: list[Tally], patterns: Sequence[str]) -> list[Tally]:
    return [each for each in some if matches(each.file, patterns)]


def _names(some: list[Tally]) -> list[str]:
    return sorted({each.file for each in some})


def _expire(engine: Engine, some: list[Tally]) -> list[str]:
    """Lets the stored rows count as expired. The next survey finds those that their parts still have."""
    stored = {row["piece"] for row in engine.read(f"SELECT piece FROM {STORED}")}
    write_tallies(engine, COUNTED, (replace(each, expired=True) for each in some if each.piece in stored))
    _read_again(engine, some)
    return _names(some)


def _read_again(engine: Engine, some: list[Tally]) -> None:
    """Has the next survey read their parts, even if those are back as they were."""
    engine.execute(f"UPDATE bookkeeping.files SET stamp = '' WHERE {engine.among('file', _names(some))}")
