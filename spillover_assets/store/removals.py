"""Applies the rules of expiry to the record of the files, and says what each removed file was taken for."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from datetime import UTC, date, datetime
from itertools import groupby

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.sources.places.base import UNDATED
from spillover_assets.sources.places.databases.held import busy_days, slice_of
from spillover_assets.sources.places.databases.slices import number_of
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.expiry import CORRECTION, EXPIRED, NEVER_LOADED, REPLACED, Change, Piece, judge
from spillover_assets.store.table_expiry import Unstored, judge_table
from spillover_assets.warehouse.engine import Engine

FileKey = tuple[str, str]
"""A source's key, and a file's label."""
Pieces = dict[str, list[Piece]]
"""By source key."""

_FILE_DAYS, _REMOVED = "bookkeeping.file_days", "bookkeeping.removed_files"
_MEANINGS = {
    EXPIRED: "Expired from the old end of the source, so the events stay in the warehouse",
    NEVER_LOADED: "Expired before the events were loaded, so the warehouse does not have them",
    CORRECTION: "Removed among newer files, which is a correction, so the events leave the warehouse",
    REPLACED: "Replaced by other files that hold the same days",
}


@dataclass(frozen=True)
class Removal:
    file: str
    taken_for: str
    """expired, correction, replaced or never_loaded."""
    first_day: date
    last_day: date


@dataclass(frozen=True)
class Table:
    label: str
    reread_days: int | None
    """None unless it is in a database."""
    unstored: Unstored

    def settled(self, change: Change) -> date:
        """The first day that a run reads again. An earlier one comes only when it is copied afresh."""
        if self.reread_days is None or not (pieces := change.before + change.untouched):
            return date.min
        rows = Counter[int]()
        for piece in (each for each in pieces if not each.file.endswith(UNDATED)):
            rows[slice_of(piece.file)] += piece.rows
        first = max(busy_days(rows, number_of(datetime.now(UTC).date())), default=0) - self.reread_days
        again = (each.day for each in pieces if each.file.endswith(UNDATED) or slice_of(each.file) >= first)
        return min(again, default=date.min)


def removals(engine: Engine) -> list[Removal]:
    """Every file that has vanished, or has lost its oldest days, unless all of those days are forgotten."""
    sql = f"FROM {_REMOVED} WHERE last_day >= $first ORDER BY taken_for, first_day, file"
    return [Removal(**row) for row in engine.read(sql, first=forgotten_before(engine))]


def described(removed: list[Removal]) -> list[str]:
    """A sentence for each kind of removal."""
    sentences = []
    for kind, group in groupby(removed, key=lambda each: each.taken_for):
        alike = list(group)
        days = f"{min(each.first_day for each in alike)} to {max(each.last_day for each in alike)}"
        sentences.append(f"{_MEANINGS[kind]}: {first_few([each.file for each in alike], 3)} ({days}).")
    return sentences


def _read_pieces(engine: Engine, condition: str) -> Pieces:
    pieces = defaultdict(list)
    columns = ", ".join(field.name for field in fields(Piece))
    sql = f"SELECT source_key, {columns} FROM {_FILE_DAYS} WHERE day IS NOT NULL AND {condition} ORDER BY ALL"
    for row in engine.read(sql):
        pieces[row.pop("source_key")].append(Piece(**row))
    return pieces


class Removals:
    """Make it before the record of the files is changed, and call `settle` once the new files have been read.

    `known` and `present` give the time when each file was written, as last surveyed and as it is now. `gone` are the
    known files that have changed or vanished, and `paths` names each of today's sources by its key. `tables` has
    each source that is a table, whose files are only its parts.
    """

    def __init__(
        self,
        engine: Engine,
        known: Mapping[FileKey, float],
        present: Mapping[FileKey, float],
        gone: Collection[FileKey],
        paths: Mapping[str, str],
        tables: Mapping[str, Table],
    ) -> None:
        self._engine, self._known, self._present, self._gone, self._paths = engine, known, present, set(gone), paths
        self._was = _read_pieces(engine, f"NOT expired AND {engine.among('file', {file for _, file in gone})}")
        self._tables = tables
        self._expired: Pieces = {}
        self.heirs: dict[str, str] = {}
        """For the key of a source whose path or settings were edited, its key now."""

    def settle(self) -> dict[FileKey, set[date]]:
        """Stores what has expired. Returns the days that each file lost to expiry, loaded or not."""
        engine, untouched = self._engine, self._known.keys() - self._gone
        new = [key for key in self._paths if all(source != key for source, _ in self._known)]
        # Only the days and files that can matter are read, so that a day's cost does not grow with history.
        fresh = None if self._gone else {file for _, file in self._present.keys() - untouched}
        now = _read_pieces(engine, f"NOT expired AND {engine.among('file', fresh)}")
        days = [piece.day for some in (*self._was.values(), *now.values()) for piece in some]
        recent = f"expired AND day >= {engine.bind(date.min if new else min(days, default=date.max))}"
        self._expired = _read_pieces(engine, recent)
        self.heirs = self._find_heirs(now, new)
        loaded = {row["day"] for row in engine.read("SELECT day FROM bookkeeping.loaded_days")}
        forgotten = forgotten_before(engine)
        lost: dict[FileKey, set[date]] = {}
        for key, path in self._paths.items():
            keys = [key, *(old for old, heir in self.heirs.items() if heir == key)]
            change = self._change(keys, now[key], {file for source, file in untouched if source == key})
            if not now[key] and change.before:
                raise SpilloverError(
                    f'No file of the source "{path}" has an event any more. An empty source is taken for a fault, not '
                    "for expiry, so nothing was changed. Restore the files, or correct the source in spillover.yaml."
                )
            if key in self._tables:
                table = self._tables[key]  # an edited source is read afresh, and may well have fewer rows
                settled = table.settled(change) if keys == [key] else date.min
                ruling = judge_table(change, table.label, table.unstored, settled)
            else:
                ruling = judge(change)
            kept = [piece for piece in ruling.expired if piece.day in loaded or piece.day < forgotten]
            if kept != self._expired[key] or keys != [key]:
                engine.execute(f"DELETE FROM {_FILE_DAYS} WHERE {recent} AND {engine.among('source_key', keys)}")
                rows = [vars(piece) | {"digest": str(piece.digest)} for piece in kept]
                engine.write(_FILE_DAYS, rows, source_key=key, expired=True)
            self._note(change, ruling.files, {piece.file for piece in kept})
            for file, (taken_for, pieces) in ruling.files.items():
                if taken_for == EXPIRED:
                    files = {piece.file for piece in change.before} if key in self._tables else {file}
                    gone = self._gone.intersection((old, each) for old in keys for each in files)
                    lost |= {each: {piece.day for piece in pieces} for each in gone}
        return lost

    def _find_heirs(self, now: Pieces, new: list[str]) -> dict[str, str]:
        """An edited source is the new one that shares the most days of rows with it, or else files, or behaviors."""
        earlier = {key: self._was[key] + self._expired[key] for key in {*self._was, *self._expired}}
        heirs = {}
        for key in sorted(earlier.keys() - self._paths.keys()):
            contents, files, behaviors = (
                {getattr(each, name) for each in earlier[key]} for name in ("content", "file", "behavior")
            )
            likeness = {
                heir: (
                    len(contents & {each.content for each in now[heir]}),
                    len(files & {file for source, file in self._present if source == heir}),
                    len(behaviors & {each.behavior for each in now[heir]}),
                )
                for heir in new
            }
            if any(map(any, likeness.values())):
                heirs[key] = max(new, key=likeness.__getitem__)
        return heirs

    def _change(self, keys: list[str], now: list[Piece], untouched: set[str]) -> Change:
        key = keys[0]
        before = [piece for old in keys for piece in self._was[old] if (old, piece.file) in self._gone]
        expired = [piece for old in keys for piece in self._expired[old]]
        fresh = [piece for piece in now if piece.file not in untouched]
        same_days = {each.day for each in before} & {each.day for each in fresh}
        if keys != [key] and same_days and not {each.content for each in before} & {each.content for each in fresh}:
            before, expired = ([replace(each, read_differently=True) for each in some] for some in (before, expired))
        present = {file: at for (source, file), at in self._present.items() if source == key}
        written = {file: at for (source, file), at in self._known.items() if source in keys} | present
        return Change(before, fresh, [each for each in now if each.file in untouched], expired, present, written)

    def _note(self, change: Change, files: Mapping[str, tuple[str, list[Piece]]], kept: set[str]) -> None:
        earlier = {each.file: each for each in removals(self._engine)}
        found = []
        for file, (taken_for, pieces) in files.items():
            days = [piece.day for piece in pieces]
            if file in earlier and earlier[file].taken_for == taken_for:  # a rolling export loses more each day
                days.append(earlier[file].first_day)
            kind = NEVER_LOADED if taken_for == EXPIRED and file not in kept else taken_for
            found.append(vars(Removal(file, kind, min(days), max(days))))
        back = {each.file for each in change.fresh if each.file in earlier and earlier[each.file].taken_for != EXPIRED}
        restored = back | ({piece.file for piece in change.expired} - kept)
        if outdated := {*files, *(earlier.keys() & restored)}:
            self._engine.delete(_REMOVED, file=outdated)
        self._engine.write(_REMOVED, found)
