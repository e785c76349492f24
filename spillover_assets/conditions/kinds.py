"""The kinds of value in a condition, and which texts can be read as each.

Properties and the columns of the users file are stored as text, since a CSV file has no types. A condition reads one as
a number, a truth value, a date, a time or a version by what it is compared with, and the column's values must bear that
out.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from enum import Enum
from typing import Any


class Kind(Enum):
    TEXT = "text"
    NUMBER = "a number"
    BOOLEAN = "true or false"
    DATE = "a date"
    TIME = "a time"
    VERSION = "a version"


# Each pattern means the same to DuckDB and to Java.
NUMBER = r"^[-+]?(?:[0-9]{1,100}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?\z"
WHOLE_WITH_POINT = r"^(0|-?[1-9][0-9]*)\.0+\z"
DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}"
CLOCK = DATE + r"(?:[T ](?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]{1,6})?)?)?"
"""The part of a time before its offset, to the microsecond."""
_SECONDS = r"[T ](?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?"
TIME = DATE + rf"(?:{_SECONDS}( ?(?:Z|UTC|([-+])([01][0-9])(?::?([0-5][0-9]))?))?)?\z"
"""Its groups are the whole offset, and the offset's sign, hours and minutes."""
VERSION = (
    r"^[vV]?([0-9]{1,12})" + r"(?:\.([0-9]{1,12}))?" * 3 + r"(?:-([A-Za-z]+)\.?([0-9]{0,12}))?(?:\+[0-9A-Za-z.-]+)?\z"
)
"""Its groups are up to four numbers, and the name and the number of a pre-release."""
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
UNSORTED = (
    r"(?i)[0-9][./][0-9]|^v[0-9]+\z|(?:^|[^0-9:])[0-9]:[0-9]{2}|[0-9] ?[ap]m\z|[0-9]-[0-9]{1,2}-[0-9]"
    rf"|[0-9][-/ ]{_MONTH}[-/ ,]+[0-9]|(?:^| ){_MONTH}[-. ]+[0-9]"
)
"""Found in a version, a date or a time of day whose order as text is not its real order."""

TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True)
TRUTHS |= dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], False)
NO_VALUE = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", ".", "-")
"""The words, in any case, that stand for a missing value in a column of any kind but text."""
INFINITE = {"infinity": "9999-12-31", "-infinity": "0001-01-01"}
"""PostgreSQL's and DuckDB's times after and before all others, with the day that each is read as."""

_ISO = "A property's are written as 2026-01-31 12:00:00, and for the users file time_format can be set"
_CURES = {
    Kind.NUMBER: ("Compare text with text in single quotes, or set decimal if numbers have commas", "DOUBLE"),
    Kind.BOOLEAN: ("Compare it with a value, such as text in single quotes", "BOOLEAN"),
    Kind.DATE: (f"Correct the dates. {_ISO}", "DATE"),
    Kind.TIME: (f"Correct the times. {_ISO}", "TIMESTAMP"),
    Kind.VERSION: ("Write versions as 1.18.1 or 1.18.1-rc2", None),
}


class Use(Enum):
    """The ways to compare a column as text that are right only for some columns."""

    WITH_WORDS = "no number equals a word"
    IN_ORDER = '"10" sorts before "9"'
    AS_TWO_PARTS = "1.10 is after 1.9 as a version, and before it as a number"


Profile = Mapping[str, Any]
"""One example of a column's values under `any`, and under a kind's name one that is not of that kind, if there is.

Under `TEXT` is one that is out of order as text. Spark's profiles from format 6 lack `TIME`, `VERSION` and `TEXT`.
"""
Profiles = Sequence[tuple[str, Profile]]
"""A column's profile in each of some named places."""


def matches(pattern: str, text: str) -> bool:
    """Whether one of the patterns above is found in the text."""
    return re.search(pattern.replace(r"\z", r"\Z"), text) is not None


def fits(kind: Kind, text: str) -> bool:
    """Whether the whole text is a value of this kind. A time of day may follow a date."""
    if kind is Kind.BOOLEAN:
        return text.lower() in TRUTHS
    if kind in (Kind.NUMBER, Kind.VERSION):
        return matches(NUMBER if kind is Kind.NUMBER else VERSION, text)
    try:
        return matches(TIME, text) and bool(datetime.fromisoformat(text[:10]))
    except ValueError:
        return False


def without_point(text: str) -> str:
    """Returns "17" for "17.0", and any other text as it is."""
    return text.partition(".")[0] if matches(WHOLE_WITH_POINT, text) else text


def profile_sql(column: str) -> str:
    """DuckDB's aggregate that gives a text column's `Profile`, as JSON."""
    is_date = f"try_cast(regexp_extract({column}, '{DATE}') AS DATE) IS NOT NULL"
    fitting = {
        Kind.NUMBER: f"regexp_matches({column}, '{NUMBER}')",
        Kind.BOOLEAN: f"lower({column}) IN {tuple(TRUTHS)}",
        Kind.DATE: f"{is_date} OR {column} IN {tuple(INFINITE)}",
        Kind.TIME: f"regexp_matches({column}, '{TIME}') AND {is_date} OR {column} IN {tuple(INFINITE)}",
        Kind.VERSION: f"regexp_matches({column}, '{VERSION}')",
        Kind.TEXT: f"regexp_matches({column}, '{DATE}') OR NOT regexp_matches({column}, '{UNSORTED}')",
    }
    example = f"min(left({column}, 60)) FILTER (lower({column}) NOT IN {NO_VALUE}"
    misfits = "".join(f", '{kind.name}', {example} AND NOT ({sql}))" for kind, sql in fitting.items())
    return f"json_object('any', {example}){misfits})"


def kind_held(profiles: Profiles) -> Kind:
    """The first kind that fits all of a column's values, leaving aside the words in `NO_VALUE`."""
    for kind in Kind.NUMBER, Kind.BOOLEAN, Kind.TIME, Kind.DATE, Kind.VERSION:
        if profiles and all(profile.get(kind.name, profile["any"]) is None for _, profile in profiles):
            return kind
    return Kind.TEXT


def mismatch(column: str, use: Kind | Use, profiles: Profiles) -> str | None:
    """Why a column cannot be read as this kind, or compared as text in this way. None if it can."""
    as_text = f"CAST({column} AS TEXT)"
    if isinstance(use, Kind):
        cure, sql_type = _CURES[use]
        other_way = f"TRY_CAST({column} AS {sql_type}) would take such values for missing"
        for place, profile in profiles:
            if (example := profile.get(use.name)) is not None:
                return (
                    f'{column} is used as {use.value}, but {place} has "{example}". {cure}. '
                    f"{other_way if sql_type else f'{as_text} would compare them letter by letter'}."
                )
        return None
    filled = [(place, profile) for place, profile in profiles if profile["any"] is not None]
    if filled and kind_held(filled) is Kind.NUMBER:
        place, profile = filled[0]
        as_version = " If they are versions, give the one in quotes three parts, as in '1.18.0'."
        return (
            f"{column} is compared with text, but holds only numbers, such as {profile['any']} in {place}, and "
            f"{use.value}. Leave out the quotes, or write {as_text}.{as_version * (use is not Use.WITH_WORDS)}"
        )
    for place, profile in filled if use is Use.IN_ORDER else ():
        if (example := profile.get(Kind.TEXT.name)) is not None:
            return out_of_order(column, f'{place} has "{example}"')
    return None


def out_of_order(column: str, evidence: str) -> str:
    """The cause and cure where versions or times would be put in the order of their text."""
    return (
        f"{column} would be put in order letter by letter, which is wrong for versions and times, and {evidence}. "
        f"Compare it with a version such as '1.18.0' or a time such as '2026-01-31 12:00', or write "
        f"CAST({column} AS TEXT)."
    )
