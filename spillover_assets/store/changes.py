"""Brings the record of the pieces up to date with the parts that a survey has read, or stops it with a question."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from datetime import date
from itertools import count
from operator import attrgetter

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.base import PART_OF
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.leaving import UNDECIDED, Change, judge, restored
from spillover_assets.store.pieces import (
    ASIDE,
    CORRECTION,
    COUNTED,
    EXPIRED,
    IS_DROPPED,
    NEVER_LOADED,
    REPLACED,
    STORED,
    Tally,
    delete_tallies,
    digest_of,
    grouped,
    rows_by_day,
    rows_in,
    tallies,
    write_tallies,
)
from spillover_assets.store.questions import Question, ask, days_of, parts_of
from spillover_assets.warehouse.engine import Engine, Row

FileKey = tuple[str, str]
"""A source's key, and a part's label."""


class Changes:
    """Takes the parts that are `gone` out of the record. Call `settle` once the new and changed parts are in it.

    `known` has the stamp of each part of the last survey. It is empty if a question about it was answered since.
    """

    def __init__(self, engine: Engine, known: Mapping[FileKey, str], gone: Collection[FileKey]) -> None:
        self._engine, self._known = engine, known
        pieces = " UNION ALL ".join(f"SELECT piece FROM {table}" for table in (COUNTED, ASIDE, STORED))
        self._numbers = count(engine.read(f"SELECT coalesce(max(piece), 0) + 1 AS next FROM ({pieces})")[0]["next"])
        of_labels = tallies(engine, f"NOT expired AND {engine.among('file', {label for _, label in gone})}")
        self._before = [each for each in of_labels if (each.source_key, each.file) in gone]
        engine.delete(COUNTED, piece={each.piece for each in self._before})

    def settle(self, present: Collection[FileKey], sources: Mapping[str, Source]) -> None:
        """Numbers the new pieces, and judges those that went. `sources` has each source by its key."""
        engine = self._engine
        went, came = self._number_new_pieces({label for _, label in self._known.keys() - present})
        ruling = defaultdict[str, list[Tally]](list)
        for keys, change in self._changes(went, came, present, sources):
            if not (source := sources.get(keys[0])):
                found = self._of_removed_source(change)
            elif change.came or change.kept or not change.went:
                found = judge(change)
            elif source.sparse:
                found = {EXPIRED: change.went}
            else:
                raise SpilloverError(
                    f'No file of the source "{source.name}" has an event any more. An empty source is taken for a '
                    "fault, not for expiry, so nothing was changed. Restore the files, or correct spillover.yaml."
                )
            for taken_for, some in found.items():
                ruling[taken_for] += some
            ruling[REPLACED] += (back := list(restored(change.expired, change.came, {file for _, file in self._known})))
            delete_tallies(engine, COUNTED, back)
        self._store(ruling, came)
        self._hand_over(sources)

    def _number_new_pieces(self, vanished: set[str]) -> tuple[list[Tally], list[Tally]]:
        """Returns the rows that went and those that came. A piece that only moved keeps its number, and is neither.

        One that was dropped stays so, also if its file is among the `vanished` and it has come under another name.
        """
        engine = self._engine
        new = tallies(engine, "piece IS NULL")
        engine.execute(f"DELETE FROM {COUNTED} WHERE piece IS NULL AND day IS NOT NULL")
        days = engine.among("day", rows_by_day(new))
        earlier = self._before + tallies(engine, f"expired AND {days}")
        by_content = defaultdict(list)
        for some in grouped(earlier, attrgetter("piece")).values():
            by_content[_content(some)].append(some[0])
        aside = grouped(tallies(engine, f"{IS_DROPPED} AND {days}", ASIDE), attrgetter("piece"))
        dropped = {(some[0].file, _content(some)) for some in aside.values()}
        renamed = {_content(some): piece for piece, some in aside.items() if some[0].file in vanished}
        numbered, moved = list[Tally](), set[int]()
        for (key, file, _), some in grouped(new, attrgetter("source_key", "file", "day")).items():
            if (file, _content(some)) in dropped:
                continue
            if same := by_content[_content(some)]:
                same.remove(old := max(same, key=lambda each: each.file == file))
                moved.add(piece := old.piece)
            elif piece := renamed.pop(_content(some), 0):
                sql = f"UPDATE {ASIDE} SET source_key = $key, file = $file WHERE piece = $piece"
                engine.execute(sql, key=key, file=file, piece=piece)
                continue
            else:
                piece = next(self._numbers)
            numbered += [replace(each, piece=piece) for each in some]
        engine.delete(COUNTED, piece=moved)
        write_tallies(engine, COUNTED, numbered)
        went, came = ([each for each in some if each.piece not in moved] for some in (self._before, numbered))
        return went, came

    def _renamed(self, names: Collection[str]) -> tuple[list[str], list[str]]:
        """Returns the keys that are new, and those that have left. A source's key changes with its settings."""
        known = {key for key, _ in self._known}
        return [key for key in names if key not in known], sorted(known.difference(names))

    def _changes(
        self, went: list[Tally], came: list[Tally], present: Collection[FileKey], names: Collection[str]
    ) -> Iterator[tuple[list[str], Change]]:
        """Yields each source's keys and its change. The sources that were edited, split or joined count as one."""
        new, left = self._renamed(names)
        for keys in filter(None, [new + left, *([key] for key in names if key not in new)]):
            its_went, its_came = ([each for each in some if each.source_key in keys] for some in (went, came))
            # Unless rows went, only the days that came can matter, so that a day's cost does not grow with history.
            days = self._engine.among("day", None if its_went else rows_by_day(its_came))
            now = tallies(self._engine, f"{self._engine.among('source_key', keys)} AND {days}")
            fresh = _pieces(its_came)
            kept = [each for each in now if not each.expired and each.piece not in fresh]
            holders = {label.partition(PART_OF)[0] for key, label in present if key in keys}
            # The answer about one file must not decide for the next, which is part of the same question.
            expired = [each for each in now if each.expired and self._known.get((each.source_key, each.file)) != ""]
            yield keys, Change(its_went, its_came, kept, expired, holders, is_edited=keys[-1] in left)

    def _of_removed_source(self, change: Change) -> dict[str, list[Tally]]:
        """The events of a source that has left the project file go with it, unless that would leave a day empty."""
        others = {row["day"] for row in self._engine.read(f"SELECT DISTINCT day FROM {COUNTED}")}
        return grouped(change.went, lambda each: CORRECTION if each.day in others else UNDECIDED)

    def _store(self, ruling: dict[str, list[Tally]], came: list[Tally]) -> None:
        engine, first = self._engine, forgotten_before(self._engine)
        days = engine.among("day", {each.day for some in ruling.values() for each in some})
        stored = {row["piece"]: row for row in engine.read(f"FROM {STORED} WHERE {days}")}
        undecided = [each for each in ruling.pop(UNDECIDED, []) if each.piece in stored and each.day >= first]
        if doubts := undecided and self._without_copies(undecided, stored, came):
            raise ask(
                [Question(each, has_left=True) for each in doubts],
                f"Most or all rows of {parts_of(doubts)} are gone ({days_of(doubts)}), and not from the old end of a "
                "source. The warehouse has the only copy.",
                keep="they expired, and their events should stay",
                drop="they were removed as wrong, and their events should be set aside",
            )
        ruling[REPLACED] += undecided  # other parts have these events too
        expired = grouped(ruling.pop(EXPIRED, []), lambda each: each.piece in stored or each.day < first)
        write_tallies(engine, COUNTED, (replace(each, expired=True) for each in expired[True]))
        write_tallies(engine, ASIDE, expired[False], taken_for=NEVER_LOADED)
        # The stored events stay if the rows that were to replace them expire before they are loaded.
        lost = {(each.source_key, each.day) for each in expired[False]}
        waiting = tallies(engine, f"taken_for = '{REPLACED}' AND {days}", ASIDE)
        back = [each for each in waiting if (each.source_key, each.day) in lost and stored[each.piece]["events"]]
        delete_tallies(engine, ASIDE, back)
        write_tallies(engine, COUNTED, (replace(each, expired=True) for each in back))
        for taken_for, some in ruling.items():
            write_tallies(engine, ASIDE, (each for each in some if each.piece in stored), taken_for=taken_for)

    def _without_copies(self, went: list[Tally], stored: dict[int, Row], came: list[Tally]) -> list[Tally]:
        """Returns the rows of the days on which the other parts have too few spare rows to be copies of what went.

        A piece needs none if its part has only lost as many rows as were of erased users.
        """
        days = self._engine.among("day", rows_by_day(went))
        spare = {row["day"]: 0 for row in self._engine.read(f"SELECT day FROM bookkeeping.loaded_days WHERE {days}")}
        others = grouped(tallies(self._engine, self._engine.among("day", spare)), attrgetter("piece"))
        for piece in others.keys() - _pieces(came):
            spare[others[piece][0].day] += stored[piece]["aside"] if piece in stored else rows_in(others[piece])
        successors = grouped(came, attrgetter("holder", "day"))
        for piece, some in grouped(went, attrgetter("piece")).items():
            its, rest = stored[piece], successors[some[0].holder, some[0].day]
            if its["events"] + its["aside"] >= rows_in(some) or rows_in(rest) < its["events"]:
                spare[its["day"]] = spare.get(its["day"], -1) - its["events"]
        return [each for each in went if spare.get(each.day, 0) < 0]

    def _hand_over(self, names: Collection[str]) -> None:
        """Gives an edited source its expired rows, and marks them if its other rows are now read differently."""
        engine, (new, left) = self._engine, self._renamed(names)
        if not (new and left):
            return
        of_left = f"expired AND {engine.among('source_key', left)}"
        was = [each for each in self._before if each.source_key in left]
        old, now = _digests(was), _digests(tallies(engine, f"NOT expired AND {engine.among('source_key', new)}"))
        if (days := old.keys() & now.keys()) and all(old[day] != now[day] for day in days):
            engine.execute(f"UPDATE {COUNTED} SET read_differently = true WHERE {of_left}")
        if len(new) == 1:
            engine.execute(f"UPDATE {COUNTED} SET source_key = $key WHERE {of_left} AND day IS NOT NULL", key=new[0])


def _pieces(some: list[Tally]) -> set[int]:
    return {each.piece for each in some}


def _digests(some: list[Tally]) -> dict[date, int]:
    return {day: digest_of(its) for day, its in grouped(some, attrgetter("day")).items()}


def _content(piece: list[Tally]) -> frozenset[tuple[date, str, int, int, int]]:
    return frozenset((each.day, each.behavior, each.rows, each.digest, each.property_digest) for each in piece)
