"""The kinds of value in a condition, and which texts can be read as each.

Properties and the columns of the users file are stored as text, since a CSV file has no types. A condition reads one as
a number, a truth value or a date by what it is compared with, and the column's values must bear that out.
"""

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any


class Kind(Enum):
    TEXT = "text"
    NUMBER = "a number"
    BOOLEAN = "true or false"
    DATE = "a date"


# Each pattern means the same to DuckDB and to Java.
NUMBER = r"^[-+]?(?:[0-9]{1,100}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?\z"
DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}"
TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True)
TRUTHS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], False)
_NO_VALUE = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", ".", "-")
_CURES = {
    Kind.NUMBER: ("Compare text with text in single quotes, or set decimal if numbers have commas", "DOUBLE"),
    Kind.BOOLEAN: ("Compare it with a value, such as text in single quotes", "BOOLEAN"),
    Kind.DATE: ("Write the file's dates as 2026-01-31", "DATE"),
}

Profile = Mapping[str, Any]
"""One example of a column's values under `any`, and under a kind's name one that is not of that kind, if there is."""


def profile_sql(column: str) -> str:
    """DuckDB's aggregate that gives a text column's `Profile`, as JSON."""
    fits = {
        Kind.NUMBER: f"regexp_matches({column}, '{NUMBER}')",
        Kind.BOOLEAN: f"lower({column}) IN {tuple(TRUTHS)}",
        Kind.DATE: f"try_cast(regexp_extract({column}, '{DATE}') AS DATE) IS NOT NULL",
    }
    example = f"min(left({column}, 60)) FILTER (lower({column}) NOT IN {_NO_VALUE}"
    misfits = "".join(f", '{kind.name}', {example} AND NOT ({sql}))" for kind, sql in fits.items())
    return f"json_object('any', {example}){misfits})"


def mismatch(column: str, kind: Kind, profiles: Sequence[tuple[str, Profile]]) -> str | None:
    """Why a column cannot be read as this kind, given the profile of its values in each of some named places.

    As text it cannot if all its values are numbers, since "9" sorts after "10" and no number equals a word.
    """
    if kind is not Kind.TEXT:
        for place, profile in profiles:
            if (example := profile[kind.name]) is not None:
                cure, sql_type = _CURES[kind]
                return (
                    f'{column} is used as {kind.value}, but {place} has "{example}". {cure}. '
                    f"TRY_CAST({column} AS {sql_type}) would take such values for missing."
                )
        return None
    filled = [(place, profile) for place, profile in profiles if profile["any"] is not None]
    if filled and all(profile[Kind.NUMBER.name] is None for _, profile in filled):
        place, profile = filled[0]
        return (
            f"{column} is compared with text, but holds only numbers, such as {profile['any']} in {place}. Leave out "
            f"the quotes, or write CAST({column} AS TEXT)."
        )
    return None
