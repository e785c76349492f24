"""Finds the users who meet a condition on the users file, whose cells are read by the code that reads a log's."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.conditions import parse_condition
from spillover_assets.conditions.kinds import Kind, Profile, Profiles, Use, fits, kind_held, profile_sql
from spillover_assets.conditions.reading import Reader
from spillover_assets.config.experiments import TableFile
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.numbers import with_plain_numbers
from spillover_assets.sources.cells.spellings import pattern_of, unusual_times
from spillover_assets.sources.cells.zones import zone_named
from spillover_assets.sources.formats.records import fold, scratch_connection
from spillover_assets.sources.tables import TextTable, read_table
from spillover_assets.warehouse.engine import Engine, Row, silent

_OF_TIME = (Kind.DATE, Kind.TIME)


def users_meeting(text: str, file: TableFile, path: Path, timezone: str, may_be_nobody: bool = False) -> pa.Array:
    """Returns their ids. Raises ValueError with the cause if the file contradicts the condition, or nobody meets it."""
    table = read_table(path, [file.user_column], file.name, file)
    written = parse_condition(text, dict.fromkeys(filter(None, table.names)), fold)
    with scratch_connection() as connection:
        engine = Engine(connection, silent)
        users = _Users(engine, table, file, timezone)
        condition = written.given(lambda name: kind_held(users.profiles(name, [])))
        if reason := condition.objection(lambda name: users.profiles(name, condition.uses)):
            raise ValueError(reason)
        meets = condition.sql(Reader(engine.dialect, engine.bind, partial(zone_named, timezone)), users.column)
        rows = users.stored()
        ids = engine.query(f"SELECT user_id FROM {rows} WHERE {meets}")["user_id"].combine_chunks()
        if not (len(ids) or may_be_nobody):
            raise ValueError(f"nobody in {file.name} meets this condition. Check the values' spelling and case.")
        for (name, kind), column in users.names.items():
            found = kind is Kind.TEXT and _two_spellings(engine, rows, column, meets, condition.texts)
            if found:
                raise ValueError(
                    f'{file.name} has "{found["spelling"]}" as the {name} of {found["users"]:,} of its users, and this '
                    f'condition tells them apart from "{found["usual"]}". Spell it in one way in the file, or compare '
                    f"lower({name}) with text in lower case. If the two do differ, name both in the condition."
                )
    return ids


class _Users:
    """The columns of the users file, each rewritten as the plain text that a condition reads as some kind."""

    def __init__(self, engine: Engine, table: TextTable, file: TableFile, timezone: str) -> None:
        self._engine, self._table, self._file, self._timezone = engine, table, file, timezone
        self._texts: dict[tuple[str, Kind], pa.Array] = {}
        self.names: dict[tuple[str, Kind], str] = {}
        """The columns of `stored`."""

    def column(self, name: str, kind: Kind) -> str:
        return self.names.setdefault((name, kind), f"column{len(self.names)}")

    def stored(self) -> str:
        """A scratch table with a row for each user. One may be listed twice, with a value in only one of the rows."""
        rows = {column: self._text(*key) for key, column in self.names.items()}
        cells = "".join(f", max({column}) AS {column}" for column in rows)
        listed = self._engine.upload(pa.table(rows | {"user_id": self._table.ids(self._file.user_column, True)}))
        return self._engine.scratch(f"SELECT user_id{cells} FROM {listed} GROUP BY user_id")

    def profiles(self, name: str, uses: list[tuple[str, Kind | Use]]) -> Profiles:
        """The column's profile, in which a cell fits a kind if it does once it is rewritten."""
        found = dict(self._profile(self._text(name, Kind.TEXT)))
        for kind in Kind.NUMBER, *_OF_TIME:
            if (name, kind) in uses:
                found[kind.name] = self._profile(self._text(name, kind))[kind.name]
            elif any(map(str.isdigit, found[kind.name] or "")) and self._could_be(name, kind):
                found[kind.name] = None
        return [(self._file.name, found)]

    def _could_be(self, name: str, kind: Kind) -> bool:
        """Whether every cell is of this kind, even if the file leaves in doubt which number or date it is."""
        if kind is Kind.NUMBER:
            with suppress(SpilloverError):
                return not self._table.read_numbers(name)[1].true_count
            return True
        cells = self._table.filled(name).drop_null()
        others = unusual_times(cells)
        return bool(others) and all(pattern_of(cell, "") for cell in others) and not _are_versions(others)

    def _profile(self, text: pa.Array) -> Profile:
        cells = self._engine.upload(pa.table({"cell": text.unique()}))
        return dict(json.loads(self._engine.read(f"SELECT {profile_sql('cell')} AS found FROM {cells}")[0]["found"]))

    def _text(self, name: str, kind: Kind) -> pa.Array:
        """A cell that cannot be read as the kind stays as it is, so that a message can quote it."""
        if (name, kind) not in self._texts:
            text = self._table.text(name)
            if kind is Kind.NUMBER:
                text = pc.coalesce(self._table.read_numbers(name)[0].cast(pa.string()), text)
            elif kind in _OF_TIME:
                times = self._table.times(name, self._file, self._timezone)["day" if kind is Kind.DATE else "time"]
                text = pc.coalesce(times.combine_chunks().cast(pa.string()), text)
            elif kind is Kind.TEXT and self._file.decimal:
                cells = self._engine.upload(pa.table({"cell": text, "place": pa.arange(0, len(text))}))
                plain = f"SELECT {with_plain_numbers('cell', self._file.decimal)} AS cell FROM {cells} ORDER BY place"
                text = self._engine.query(plain)["cell"].combine_chunks()
            self._texts[name, kind] = text
        return self._texts[name, kind]


def _are_versions(cells: list[str]) -> bool:
    """Whether these are all such as 1.2.10, which could also be a date with two digits for its year."""
    return all(fits(Kind.VERSION, cell) and len(cell.rpartition(".")[2]) < 4 for cell in cells)


def _two_spellings(engine: Engine, users: str, column: str, meets: str, named: frozenset[str]) -> Row | None:
    """A value that the condition does not name, and whose users would fare differently if it were spelt as another.

    Two spellings differ only in case, width, spaces or a final point. The usual one is the named or the commoner one.
    """
    counts = engine.query(
        f"""
        SELECT unnest($named::VARCHAR[]) AS spelling, true AS is_named, 0 AS users
        UNION ALL SELECT {column}, false, count(*) FROM {users} GROUP BY 1
        """,
        named=sorted(named),
    )
    folded = pc.utf8_lower(pc.utf8_normalize(counts["spelling"], "NFKC"))
    spellings = engine.upload(counts.append_column("folded", pc.replace_substring_regex(folded, r"\s|\.$", "")))
    rows = engine.read(f"""
        WITH others AS (
            SELECT spelling,
                first(spelling) OVER (PARTITION BY folded ORDER BY is_named DESC, users DESC, spelling) AS usual
            FROM {spellings} QUALIFY spelling <> usual AND NOT bool_or(is_named) OVER (PARTITION BY spelling)
        )
        SELECT spelling, usual, count(*) AS users FROM (
            SELECT * REPLACE (usual AS {column})
            FROM (SELECT *, {meets} IS TRUE AS met FROM {users} JOIN others ON {column} = spelling)
        ) WHERE met <> ({meets} IS TRUE) GROUP BY spelling, usual ORDER BY users DESC, spelling LIMIT 1
    """)
    return rows[0] if rows else None
