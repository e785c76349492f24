"""The record of which rows each part has for each day, and of those that left it.

A part is a file, an object, an archive's member, a lake table's file, or a day of a database's table. A piece is one
day of one version of a part. It has a number, which each of its stored events names.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, fields
from datetime import date
from itertools import groupby
from typing import TypeVar

from spillover_assets.errors import first_few
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.warehouse.engine import Engine

COUNTED, ASIDE, STORED = "bookkeeping.file_days", "bookkeeping.aside_days", "bookkeeping.stored_pieces"

EXPIRED, NEVER_LOADED, REPLACED, CORRECTION = "expired", "never_loaded", "replaced", "correction"
DROPPED, COPY = "dropped", "copy"
IS_DROPPED = f"taken_for IN ('{DROPPED}', '{COPY}')"
"""SQL for the rows of `ASIDE` that stay there although their part may still have them."""
_MEANINGS = {
    EXPIRED: "Expired from the old end of the source, so the events stay in the warehouse",
    NEVER_LOADED: "Expired before the events were loaded, so the warehouse does not have them",
    REPLACED: "Replaced by other rows of the same days, so the old events are set aside",
    CORRECTION: "Lost rows in a correction, so those events are set aside",
    DROPPED: "Dropped with spillover sources, so the events are set aside",
    COPY: "Dropped with spillover sources as a copy of other parts",
}

Key = TypeVar("Key")
Item = TypeVar("Item")


@dataclass(frozen=True)
class Tally:
    """The rows of one behavior in one piece. It is a row of `COUNTED` or of `ASIDE`."""

    source_key: str
    file: str
    day: date
    behavior: str
    rows: int
    hours: int
    """A bit for each hour of the UTC clock that has a row."""
    digest: int
    """The sum of the rows' hashes, so it is the same however the rows are ordered or split."""
    piece: int = 0
    first_time: int | None = None
    expired: bool = False
    with_target: int = 0
    with_group: int = 0
    """The rows that have a group and no target."""
    with_value: int = 0
    largest_value: float | None = None
    property_digest: int = 0
    profiles: str | None = None
    nobody: list[str] | None = None
    read_differently: bool = False

    @property
    def is_of_table(self) -> bool:
        return PART_OF in self.file

    @property
    def holder(self) -> str:
        """The name of its file or, since a table's parts come and go as it is rewritten, of its table."""
        return self.file.partition(PART_OF)[0]


def of_days(engine: Engine, days: Collection[date]) -> str:
    """Returns a condition in SQL that `day` is one of these."""
    span = f"day BETWEEN {engine.bind(min(days))} AND {engine.bind(max(days))}"
    return span if len(days) > (max(days) - min(days)).days else f"{span} AND {engine.among('day', days)}"


def tallies(engine: Engine, condition: str, table: str = COUNTED) -> list[Tally]:
    """Returns the tallies that meet a condition in SQL, oldest first."""
    columns = ", ".join(field.name for field in fields(Tally))
    sql = f"SELECT {columns} FROM {table} WHERE day IS NOT NULL AND {condition} ORDER BY day, file, piece, behavior"
    return [Tally(**row) for row in engine.read(sql)]


def write_tallies(engine: Engine, table: str, some: Iterable[Tally], **constants: str) -> None:
    engine.write(table, [vars(each) | {"digest": str(each.digest)} for each in some], **constants)


def delete_tallies(engine: Engine, table: str, some: Iterable[Tally]) -> None:
    for behavior, alike in grouped(some, lambda each: each.behavior).items():
        engine.delete(table, behavior=[behavior], piece={each.piece for each in alike})


def grouped(some: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Returns the items by key. A key that none has gives an empty list."""
    groups = defaultdict(list)
    for each in some:
        groups[key(each)].append(each)
    return groups


def rows_in(some: Iterable[Tally]) -> int:
    return sum(each.rows for each in some)


def digest_of(some: Iterable[Tally]) -> int:
    return sum(each.digest for each in some)


def rows_by_day(some: Iterable[Tally]) -> Counter[date]:
    rows = Counter[date]()
    for each in some:
        rows[each.day] += each.rows
    return rows


def share_hours(some: Iterable[Tally], others: Iterable[Tally]) -> bool:
    """Returns whether most of the hours of one side are hours of the other, as with two versions of the same rows."""
    ours, theirs = ({hour for each in side for hour in range(24) if each.hours >> hour & 1} for side in (some, others))
    return 2 * len(ours & theirs) > min(len(ours), len(theirs))


@dataclass(frozen=True)
class Removal:
    file: str
    taken_for: str
    """expired, never_loaded, replaced, correction, dropped or copy."""
    first_day: date
    last_day: date


def removals(engine: Engine) -> list[Removal]:
    """Returns each file or table that rows have left, unless all of their days are forgotten."""
    sql = f"""
        SELECT split_part(file, '{PART_OF}', 1) AS file, taken_for, min(day) AS first_day, max(day) AS last_day FROM (
            SELECT file, day, '{EXPIRED}' AS taken_for FROM {COUNTED} WHERE expired
            UNION ALL SELECT file, day, taken_for FROM {ASIDE}
        ) GROUP BY 1, 2 HAVING last_day >= $first ORDER BY taken_for, first_day, 1
    """
    return [Removal(**row) for row in engine.read(sql, first=forgotten_before(engine))]


def described(removed: list[Removal]) -> list[str]:
    """Returns a sentence for each kind of removal."""
    sentences = []
    for kind, group in groupby(removed, key=lambda each: each.taken_for):
        alike = list(group)
        days = f"{min(each.first_day for each in alike)} to {max(each.last_day for each in alike)}"
        sentences.append(f"{_MEANINGS[kind]}: {first_few([each.file for each in alike], 3)} ({days}).")
    return sentences
