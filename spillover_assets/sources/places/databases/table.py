"""A table or a query in a database. Each of its days is a part, whose stamp is a digest of the day's rows.

A listing asks the database for a count and a checksum of each day, and copies the days for which those have changed.
The record of them is enough for the next listing, so any copy may be deleted, and is fetched again if it must be read.
"""

import json
from collections.abc import Callable, Collection, Iterable
from datetime import UTC, date, datetime
from pathlib import Path
from typing import NamedTuple

from spillover_assets.config.addresses import expanded, masked, without_login
from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError, changed_meanwhile, first_few
from spillover_assets.helpers.files import replacing
from spillover_assets.sources.formats.columnar import count_and_hash
from spillover_assets.sources.formats.records import match_names
from spillover_assets.sources.places.base import PART_OF, UNDATED, Maker, Part, Place
from spillover_assets.sources.places.databases.rows import Rows
from spillover_assets.sources.places.databases.session import Session, in_session
from spillover_assets.sources.places.databases.slices import ALL, Day, Span, date_of, number_of, slicer_for
from spillover_assets.sources.places.faults import Result
from spillover_assets.warehouse.digests import digest

_MARGIN_DAYS = 31
"""Beyond the project's calendar. An event is compared with those of 30 days before, to tell a repeated delivery."""
_REREAD_DAYS = 3
"""By default, a database that has no checksums sends this many days before its latest again."""
_SAMPLE_ROWS = 50_000


class _Held(NamedTuple):
    """The record of one day, as it was last copied."""

    rows: int
    stamp: str
    checksum: str | None


class DatabaseTable(Place):
    source: Source

    def sample(self) -> list[Part]:
        part, self._is_sampled = self.copy(self.source.name, "0-0-sample", "table"), True
        part.path.parent.mkdir(parents=True, exist_ok=True)
        self._ask(
            lambda rows: rows.receive(f"SELECT {rows.cells} FROM {rows.relation} LIMIT {_SAMPLE_ROWS}", part.path)
        )
        return [part]

    def fetch(self, parts: Iterable[Part]) -> None:
        """Asks for all the days that lack a copy in one query."""
        if not (missing := {part for part in parts if not part.path.exists()}):
            return
        with self._lock():
            identity, held = self._record()
            if days := {day for day, each in held.items() if self._part(day, each.stamp) in missing}:
                found = self._ask(lambda rows: self._copy(rows, days, held.keys() - days, self._span(held), {}))
                # A count does not show every change. Without its record, such a day is copied by the next listing.
                changed = {day for day in days if day not in found or found[day].stamp != held[day].stamp}
                self._save(identity, {day: each for day, each in held.items() if day not in changed})
        for part in (part for part in missing if not part.path.exists()):
            raise changed_meanwhile(part.label)

    def _list(self) -> dict[Part, Maker]:
        self.home.progress(f"Asking for the new rows of {self.source.name}")
        held = self._ask(self._update)
        parts = [self._part(day, held[day].stamp) for day in sorted(held, key=lambda day: day or 0)]
        return dict.fromkeys(parts, lambda _: None)  # `fetch` needs no makers

    def _update(self, rows: Rows) -> dict[Day, _Held]:
        """Copies the days that are new or have changed, and returns the record of all that the database has."""
        identity = digest(without_login(expanded(self.source.database)), rows.cells, str(rows.fields), rows.slicer.key)
        was, held = self._record()
        first, end = self._span(held)
        checksum = rows.session.checksum([each.name for each in rows.fields])
        since = max(first, self._first_reread(held, has_checksums=bool(checksum)))
        recent = rows.summary(rows.slicer.or_undated((since, end)), checksum or "''")
        counted = rows.summary(rows.slicer.within((first, since))) if first < since else {}
        if not recent.keys() - {None} and not counted and (later := rows.first_day((end, ALL[1]))):
            # The table has moved on beyond the project's end. One day of it shows that it is not empty.
            end = later + 1
            counted = rows.summary(rows.slicer.within((first, end)))
        if not recent and not counted:
            dates = f" from {date_of(first)} on" if self.home.first_day and rows.slicer.column else ""
            raise SpilloverError(
                f"{self.source.name} has no rows{dates}. An empty source is not taken for expired, so nothing was "
                "changed. Check the table, and the project's start."
            )
        counts = {day: sum(each[day][0] for each in (recent, counted) if day in each) for day in recent | counted}
        same = {
            day: each
            for day, each in (held if was == identity else {}).items()
            if each.rows == counts.get(day) and (day not in recent or (checksum and each.checksum == recent[day][1]))
        }
        asked = counts.keys() - same.keys()
        found = self._copy(rows, asked, same.keys(), (first, end), held) if asked else {}
        if any(day not in found or found[day].rows < counts[day] for day in asked):
            raise OSError("the answer was incomplete, or the query gave other rows the second time")
        found = {day: each._replace(checksum=recent.get(day, (0, None))[1]) for day, each in found.items()}
        self._save(identity, same | found)
        return same | found

    def _copy(
        self, rows: Rows, days: Collection[Day], others: Collection[Day], span: Span, held: dict[Day, _Held]
    ) -> dict[Day, _Held]:
        """Receives these days and returns their records. A day is kept as a copy unless `held` has the same rows."""
        found = {}
        for day, relation in rows.of_days(days, others, span, self.folder / "parts"):
            count, hashed = count_and_hash(relation)
            found[day] = _Held(count, stamp := f"{count}-0-{digest(hashed, relation.columns)}", None)
            if day not in held or held[day].stamp != stamp:
                with replacing(self._part(day, stamp).path) as draft:
                    relation.to_parquet(str(draft))
        return found

    def _span(self, held: Collection[Day]) -> Span:
        """Returns the days to ask about. A day that was listed stays in it when the project's end is moved earlier."""
        first, end = _clipped(self.home.first_day, -_MARGIN_DAYS), _clipped(self.home.last_day, _MARGIN_DAYS)
        return first, max([end, *(day + 1 for day in held if day)])

    def _first_reread(self, held: Collection[Day], has_checksums: bool) -> int:
        """Returns the first day that is compared by content. Earlier ones are compared by count."""
        days, today = self.source.reread_days, number_of(datetime.now(UTC).date())
        if days is None and has_checksums:
            return ALL[0]
        latest = max((day for day in held if day and day <= today), default=ALL[0])
        return latest - (_REREAD_DAYS if days is None else days)

    def _ask(self, action: Callable[[Rows], Result]) -> Result:
        def attempt(session: Session) -> Result:
            relation = session.relation()
            schema = session.read(f"SELECT * FROM {relation} LIMIT 0").schema
            names = self.columns(schema.names, self.source.name + session.note_on_columns)
            for twice in (name for name in names if names.count(name) > 1):
                raise SpilloverError(f'{self.source.name}: two columns are named "{twice}". Rename one.')
            time, column = None, self.source.roles["time"]
            for index in [column - 1] if isinstance(column, int) else match_names(column, schema.names):
                time = schema.field(index) if index < len(schema) else None
            fields = [field for field in map(schema.field, names) if session.can_read(field)]
            for field in (each for each in map(schema.field, names) if each not in fields and not self._is_sampled):
                raise SpilloverError(
                    f'{self.source.name}: the column "{field.name}" has the type '
                    f"{getattr(field.type, 'type_name', field.type)}, which cannot be read. Cast it to text in a query."
                )
            return action(Rows(session, relation, fields, slicer_for(session, relation, time), self.home.progress))

        return in_session(self.source, self.home.folder, attempt)

    def _record(self) -> tuple[str, dict[Day, _Held]]:
        """Returns a digest of the database and the columns that were last asked for, and the record of each day."""
        if not (path := self.folder / "held.json").exists():
            return "", {}
        saved = json.loads(path.read_bytes())
        return saved["identity"], {int(day) or None: _Held(*each) for day, each in saved["slices"].items()}

    def _save(self, identity: str, held: dict[Day, _Held]) -> None:
        with replacing(self.folder / "held.json") as draft:
            draft.write_text(json.dumps({"identity": identity, "slices": {day or 0: held[day] for day in held}}))

    def _part(self, day: Day, stamp: str) -> Part:
        return self.copy(self.source.name + (f"{PART_OF}{date_of(day)}" if day else UNDATED), stamp, "table")


def only_table(source: Source, folder: Path) -> str:
    """Returns the name of a database's one table. If it has several, the error lists them."""
    if len(tables := in_session(source, folder, lambda session: session.tables())) != 1:
        listed = f" Its tables are {first_few(tables, 30)}." * bool(tables)
        raise SpilloverError(f"{masked(str(source.database))}: give --table or --query.{listed}")
    return tables[0]


def _clipped(day: date | None, margin: int) -> int:
    return ALL[margin > 0] if day is None else min(max(number_of(day) + margin, ALL[0]), ALL[1])
