"""What a new project file says of its users file: which column has the ids, and whom to exclude."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.experiments import TableFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.sources.population import users_meeting
from spillover_assets.sources.tables import TextTable, read_table
from spillover_assets.sources.vocabulary import likeness, names_recruiters, words

_PLAIN = r"(is_)?(bot|robot|staff|employee|internal|test)(_user|_account)?"
_PERHAPS = {"bot", "robot", "staff", "employee", "internal", "test", "tester", "admin", "moderator", "spam", "spammer"}
_MOST_KINDS = 20
_MOSTLY_LISTED = 0.9


@dataclass(frozen=True)
class People:
    file: TableFile
    ids: pa.Array
    exclude: list[str]
    """The conditions that plainly pick bots or staff."""
    perhaps: list[str]
    """The conditions that may."""
    warnings: list[str]


def people_in(file: TableFile, path: Path, senders: pa.Array, timezone: str) -> People:
    """Reads a users file. Unless `file` names its `user_column`, that is the one with most of the `senders`."""
    named = [file.user_column] * ("user_column" in file.model_fields_set)
    table = read_table(path, named, file.name, file)
    shares = dict(_id_columns(table, senders, named))
    if not (most := max(shares.values(), default=0)):
        raise SpilloverError(
            f"{file.name}: no column has the ids of the log, such as {first_few(senders[:2].to_pylist())} (the "
            f"columns are {first_few(table.names, 30)}). Export it with a header and with those ids, or name their "
            "column with --user-column."
        )
    # Row numbers hold small ids by accident, so a name decides among the columns that fit about as well.
    fitting = [name for name, share in shares.items() if share >= _MOSTLY_LISTED * most]
    column = max(fitting, key=lambda name: (_likeness(name), shares[name]))
    ids = table.ids(column, required=True)
    file, plain, perhaps, warnings = file.model_copy(update={"user_column": column}), [], [], []
    for condition, is_plain in _conditions(table, column):
        with suppress(ValueError):  # the column is no flag, or nobody has it
            if 2 * len(users_meeting(condition, file, path, timezone)) < len(ids) and is_plain:
                plain.append(condition)
            else:
                perhaps.append(condition)
    if shares[column] < _MOSTLY_LISTED:
        missing = senders.filter(pc.invert(pc.is_in(senders, ids)))
        warnings.append(
            f'"{column}" in {file.name} has only {shares[column]:.0%} of the senders in the log, and not '
            f'"{missing[0]}". That is right if they signed up later. If it spells their ids in another way, each is '
            "assigned twice: export it with the ids of the log."
        )
    return People(file, ids, plain, perhaps, warnings)


def _id_columns(table: TextTable, senders: pa.Array, named: list[str]) -> Iterator[tuple[str, float]]:
    """Yields each column that could have the users' ids, with the share of the senders who are in it."""
    for name in named or filter(None, table.names):
        try:
            ids = table.ids(name)
        except SpilloverError:
            if named or _likeness(name) > 2:
                raise
            continue
        if named or _likeness(name) > 2 or 2 * len(ids.unique()) > len(ids):
            yield name, pc.is_in(senders, ids).true_count / max(1, len(senders))


def _likeness(name: str) -> float:
    if names_recruiters(name):
        return 0
    return 2 if name.lower() == "id" else likeness(name, "source")


def _conditions(table: TextTable, user_column: str) -> Iterator[tuple[str, bool]]:
    """Yields the conditions that may pick bots or staff, each with whether its column's name leaves no doubt."""
    for name in table.names:
        key = "_".join(words(name))
        if name == user_column or not (key.isascii() and key.isidentifier() and table.can_read(name)):
            continue
        if _PERHAPS & set(words(name)):
            yield key, bool(re.fullmatch(_PLAIN, key))
        elif len(kinds := table.text(name).drop_null().unique()) <= _MOST_KINDS:
            yield from (
                (f"{key} = '{kind}'", False) for kind in kinds.to_pylist() if kind.lower() in _PERHAPS - {"test"}
            )
