"""Takes ids out of the warehouse's tables.

The tables and their columns are read from the catalog, so a new one is covered without being listed here. A row that
is an erased person's is deleted, and any other text that holds the id gets a stand-in for it.
"""

import secrets
from collections.abc import Collection
from datetime import date
from typing import Any
from uuid import uuid4

import pyarrow as pa

from spillover_assets.assignment.growthbook import CLUSTER_ID
from spillover_assets.errors import printable
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.erased import (
    ERASED,
    ERASED_VISITORS,
    FADING,
    ID_COLUMNS,
    RENAMED,
    Erased,
    Hash,
    anyone_erased,
    belongs_to,
    hashed_in,
    ids_in,
    with_stand_ins,
)
from spillover_assets.store.revisions import reload
from spillover_assets.warehouse.engine import EVENTS, LARGE_TABLES, SET_ASIDE, SIGN_INS, UNCOUNTED, Engine
from spillover_assets.warehouse.numbered import BEHAVIOR_NUMBERS, NUMBERED, USER_NUMBERS
from spillover_assets.warehouse.published import STAND_IN

PENDING = "bookkeeping.forgetting"

_REJECTED, _SURVEYED = "rejected_rows", "bookkeeping.file_days"
_OF_EVENTS = EVENTS, SET_ASIDE, UNCOUNTED
_OWN_WORDS = (
    "experiment arm assigned design metric attribute stage settings layout designs timezone behavior "
    "file part path folder storage table_name source_key stamp fingerprint"
)
"""The columns that hold names from the project file, or of the team's files. The warehouse is keyed by them."""
_NOT_SEARCHED = {ERASED, FADING, USER_NUMBERS, BEHAVIOR_NUMBERS, *(each.stored for each in NUMBERED.values())}
"""The tables of hashes, and those that are reached through their views."""
_MADE_HERE = rf"{CLUSTER_ID}|^[0-9a-f]{{32}}\x1e"
"""The name of a cluster that was drawn here, which its users' arms follow from, or the hash of a delivery."""
_QUOTED = r'["\[{].*["\]}]'
"""The part of a reason for rejection that shows the row's cell."""


def ask_to_compact(engine: Engine) -> None:
    """Has the run end by copying the warehouse into a new file, since deleted rows stay in its free blocks."""
    engine.write(PENDING, [{"step": "compact"}])


def text_columns(engine: Engine) -> dict[str, list[str]]:
    """Returns the columns of each table that could hold a user's id."""
    rows = engine.read("""
        SELECT table_schema || '.' || table_name AS name, table_type, list(column_name ORDER BY column_name) AS texts
        FROM information_schema.columns JOIN information_schema.tables USING (table_catalog, table_schema, table_name)
        WHERE table_catalog = current_database() AND regexp_matches(data_type, 'VARCHAR|JSON') GROUP BY ALL ORDER BY 1
    """)
    return {
        table: [column for column in row["texts"] if column not in _OWN_WORDS.split()]
        for row in rows
        if (table := row["name"].removeprefix("main.")) in LARGE_TABLES or row["table_type"] == "BASE TABLE"
        if table not in _NOT_SEARCHED
    }


def known_ids(engine: Engine, but_for: Collection[str] = ()) -> str:
    """Returns DuckDB's SQL for the `id` of each user whom a table has a row of, perhaps more than once."""
    return " UNION ALL ".join(
        ids_in(table, ids)
        for table, columns in text_columns(engine).items()
        if table not in but_for and (ids := [column for column in columns if column in ID_COLUMNS])
    )


def erase_users(engine: Engine) -> None:
    """Takes the erased people out of every table, and makes stale all that was computed from their rows."""
    if erased := Erased.read(engine):
        _blank_rejected_of(engine, erased)
        if engine.read(f"FROM {SIGN_INS} LIMIT 1"):
            erase_visitors(engine, SIGN_INS)
        for table, columns in text_columns(engine).items():
            _erase_from(engine, table, columns, erased, ERASED)
    engine.delete_unused_ids()


def erase_visitors(engine: Engine, sign_ins: str) -> None:
    """Deletes the rows of each anonymous id that a table of sign-ins has with an erased user, and keeps them out.

    That goes for a shared id too, since nothing tells whose its rows are.
    """
    if not anyone_erased(engine):
        return
    hashes, known = (engine.upload(engine.read_arrow(f"FROM {table}")) for table in (ERASED, ERASED_VISITORS))
    new = engine.query(f"""
        SELECT DISTINCT visitor FROM {sign_ins} ANTI JOIN {known} AS known USING (visitor)
        WHERE user_id IN ({hashed_in(hashes, ids_in(sign_ins, ["user_id"]))})
    """)
    engine.drop(hashes, known)
    if len(new):
        engine.write(ERASED_VISITORS, new)
        theirs = f"visitor IN (SELECT visitor FROM {engine.upload(new)})"
        for table in *_OF_EVENTS, SIGN_INS:
            _make_stale(engine, table, theirs)
            engine.delete_where(table, theirs)
        ask_to_compact(engine)


def _erase_from(engine: Engine, table: str, columns: list[str], erased: Erased, hashes: str) -> None:
    """The ids are looked for with DuckDB, which can read the large tables of either engine."""
    of_users = [column for column in columns if column in ID_COLUMNS]
    if of_users and len(found := engine.read_arrow(hashed_in(hashes, ids_in(table, of_users)))):
        _delete_rows_of(engine, table, of_users, found, are_read=hashes == ERASED)
    for column in (column for column in columns if column not in ID_COLUMNS):
        if table in _OF_EVENTS and column == "event_id":
            continue  # these are hashes, and there is one for each event
        sql = f"""
            FROM (SELECT "{column}"::VARCHAR AS cell FROM {table})
            SELECT DISTINCT cell WHERE NOT regexp_matches(cell, '{_MADE_HERE}')
        """
        batches = (pa.table(batch) for batch in engine.connection.sql(sql).to_arrow_reader())
        if len(renamed := pa.concat_tables([RENAMED.empty_table(), *(erased.renamed(column, b) for b in batches)])):
            _rename(engine, table, column, renamed)


def _delete_rows_of(engine: Engine, table: str, columns: list[str], ids: pa.Table, are_read: bool) -> None:
    if table not in LARGE_TABLES:
        engine.execute(f"DELETE FROM {table} WHERE {belongs_to(Engine.view(engine, ids), columns)}")
        return
    theirs = belongs_to(engine.upload(ids), columns)
    if are_read:
        _make_stale(engine, table, theirs)
    engine.delete_where(table, theirs)


def _rename(engine: Engine, table: str, column: str, renamed: pa.Table) -> None:
    if table not in LARGE_TABLES:
        pairs = Engine.view(engine, renamed)
        engine.execute(f'UPDATE {table} SET "{column}" = new_text FROM {pairs} WHERE "{column}"::VARCHAR = old_text')
        return
    pairs, columns = engine.upload(renamed), engine.read_arrow(f"FROM {table} LIMIT 0").column_names
    named = f"coalesce({column}, '') IN (SELECT old_text FROM {pairs})"
    _make_stale(engine, table, named)
    rows = engine.scratch(with_stand_ins(f"{table} WHERE {named}", columns, column, pairs))
    engine.delete_where(table, named)
    engine.insert(table, f"SELECT * FROM {rows}")


def _make_stale(engine: Engine, table: str, condition: str) -> None:
    """Makes stale what follows from the days or the assignments that these rows are of. No arm is drawn again."""

    def distinct(column: str) -> list[Any]:
        return list(engine.query(f"SELECT DISTINCT {column} FROM {table} WHERE {condition}")[0].to_pylist())

    if table in (EVENTS, UNCOUNTED):
        reload(engine, distinct("day"))  # which passes `is_first` on to the next recipient
    elif "experiment" in LARGE_TABLES[table]:
        engine.execute(
            "UPDATE bookkeeping.partitions SET fingerprint = md5(fingerprint || $nonce) "
            f"WHERE stage = 'assignments' AND {engine.among('experiment', distinct('experiment'))}",
            nonce=uuid4().hex,
        )


def _blank_rejected_of(engine: Engine, erased: Erased) -> None:
    """Empties the cells of the rejected rows that have an erased id in any cell, since columns may have shifted.

    The rows stay, because they are counted. Their users become a stranger, who weighs on no arm's result.
    """
    cells = "source", "target", "behavior", "reason"
    rows = engine.read(f"SELECT rowid, {', '.join(cells)} FROM {_REJECTED}")
    theirs = [
        row["rowid"]
        for row in rows
        if any(erased.stand_in(row[cell] or "") for cell in cells) or erased.scrub(row["reason"]) != row["reason"]
    ]
    if theirs:
        engine.execute(
            f"""
            UPDATE {_REJECTED} SET source = $nobody, target = $nobody, behavior = $nobody, value = NULL,
                properties = NULL, reason = regexp_replace(reason, $quoted, '"…"', 's')
            WHERE rowid IN (SELECT unnest($rows))
            """,
            nobody=f"{STAND_IN}row",
            quoted=_QUOTED,
            rows=theirs,
        )


def _old_rejected(engine: Engine, before: date, with_undated_files: bool = False) -> tuple[str, str]:
    """Returns two conditions on rejected rows: that they are surely from before a day, and that they may be."""
    day = engine.bind(before)
    files = f"file IN (SELECT file FROM {_SURVEYED} GROUP BY file HAVING {{}})"
    surely = f"(day < {day} OR {files.format(f'max(day) < {day}')})"
    perhaps = files.format(f"coalesce(min(day) < {day}, {with_undated_files})")
    return f"coalesce({surely}, false)", f"coalesce({surely} OR (day IS NULL AND {perhaps}), false)"


def _blank_survey_before(engine: Engine, before: date, with_undated_files: bool = False) -> None:
    """Each file's counts by day stay, since they tell a missing day from a quiet one. They name no user."""
    surely, perhaps = _old_rejected(engine, before, with_undated_files)
    engine.execute(
        f"""UPDATE {_REJECTED} SET reason = regexp_replace(reason, $quoted, '"…"', 's') WHERE {perhaps}""",
        quoted=_QUOTED,
    )
    engine.execute(
        f"UPDATE {_REJECTED} SET source = NULL, target = NULL, behavior = NULL, value = NULL, properties = NULL "
        f"WHERE {surely}"
    )
    engine.execute(f"UPDATE {_SURVEYED} SET profiles = NULL WHERE day < $before", before=before)


def clean_survey(engine: Engine) -> None:
    """Takes what was erased or forgotten out of the rejected rows and the examples that a survey has just recorded."""
    if (before := forgotten_before(engine)) > date.min:
        _blank_survey_before(engine, before)
    if erased := Erased.read(engine):
        _blank_rejected_of(engine, erased)
        for table, column in (_REJECTED, "properties"), (_SURVEYED, "profiles"):
            _erase_from(engine, table, [column], erased, ERASED)


def erase_days(engine: Engine, before: date) -> None:
    """Deletes the events from before a day, and takes the ids and cells that only they had out of the other tables.

    A user who is also in an experiment, the users file or a later event stays. `FADING` gets the hashes of the rest,
    by which they are then found in reports and logs.
    """
    surely, perhaps = _old_rejected(engine, before, with_undated_files=True)
    derived = [table for table, key in LARGE_TABLES.items() if "snapshot" in key or key == ("experiment", "day")]
    old = {table: f"{table} WHERE day < {engine.bind(before)}" for table in (*_OF_EVENTS, SIGN_INS)}
    texts = text_columns(engine)
    seen = [
        ids_in(rows, [column for column in texts[table] if column in ID_COLUMNS])
        for table, rows in (*old.items(), (_REJECTED, f"{_REJECTED} WHERE {surely}"))
    ]
    ids = Engine.scratch(engine, " UNION ".join([*seen, ids_in("clusters", ["user_id"])]))
    reasons = engine.read(
        f"SELECT reason FROM {_REJECTED} WHERE regexp_matches(reason, $quoted, 's') AND NOT contains(reason, '\"…\"') "
        f"GROUP BY reason HAVING bool_and({perhaps})",
        quoted=_QUOTED,
    )
    _blank_survey_before(engine, before, with_undated_files=True)
    for table, rows in old.items():
        engine.delete(table, day=[row["day"] for row in engine.read(f"SELECT DISTINCT day FROM {rows}")])
    salt = secrets.token_hex(16)
    engine.execute(
        f"INSERT INTO {FADING} SELECT $salt, md5($salt || id), length(id) "
        f"FROM (FROM {ids} EXCEPT ({known_ids(engine, but_for=derived)}))",
        salt=salt,
    )
    engine.write(FADING, [Hash.of(salt, printable(row["reason"]).rstrip("."))._asdict() for row in reasons])
    engine.write(FADING, [Hash.of(salt, row["reason"].rstrip("."))._asdict() for row in reasons])
    fading = Erased.read(engine, FADING)
    for table, columns in texts.items():
        if fading and (table in (*derived, "bookkeeping.event_ids") or table not in LARGE_TABLES):
            _erase_from(engine, table, columns, fading, FADING)
