"""Converts cells to text, so that an id names the same user in every file format."""

import re
from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import first_few
from spillover_assets.sources.formats.column_types import TICKS_PER_SECOND
from spillover_assets.sources.formats.nested import cell_text, python_cells
from spillover_assets.sources.formats.records import SPREADSHEET_ERRORS, add_fault

ROUNDED = '" was rounded as a number: export ids as text'
VISITOR = "\x1fvisitor"
"""The source of a row that has only an anonymous id, until it is tied to a user. No stage ever sees it."""
_NOTHING = pa.scalar(None, pa.string())
_NOBODY = (
    *("NULL", "null", "Null", "(null)", "<null>", "None", "none", "NONE", "(none)", "nil", "<nil>", "undefined"),
    *("NA", "N/A", "n/a", "<NA>", "NaN", "nan", "[object Object]", "(not set)", "[deleted]", "[removed]", "-", "-1"),
    *("NaT", "false", "False", "undisclosed-recipients:;", "<NULL>", "[NULL]", "(NULL)", "ᴺᵁᴸᴸ", "\\\\N", "N.A."),
    *("(blank)", "<unknown>", "(unknown)", "Undefined", "Deleted User", "--", ".", "?"),
    *("anonymous", "Anonymous", "unknown", "Unknown", "UNKNOWN", "00000000-0000-0000-0000-000000000000"),
)
OBJECT = r"""^\[?\s*\{\s*(["'][^"']*["']\s*:|[\w.$-]+(=[^=,}]| -> |: ))|^"[^"]*"=>"""
"""The start of a mapping in JSON, or as Python, Athena, Spark or PostgreSQL prints it."""
NOT_AN_ID = rf"""{OBJECT}|^\[\s*["'{{\[]|^\[(\d+|.*(,| \.\.\. ).*)\]$"""
_TYPED = r"""^\{\s*"\$(?:oid|uuid|number\w+)"\s*:\s*"([^"]*)"\s*\}$"""  # MongoDB wraps only the large numbers
_NOT_TEXT = re.compile(r"[\0-\x08\x0e-\x1f\ufffd]")
_WITH_EXPONENT = r"^\d([.,]\d+)?[eE]\+\d\d$"
_GROUP_MARK = "[,\xa0\u202f]"
GROUPED = rf"^(0|[1-9]\d{{0,2}}({_GROUP_MARK}\d{{3}})*)$"
_UUID_PARTS, _UUID_GROUPS = (8, 4, 4, 4, 12), [rf"\{number}" for number in range(1, 6)]
_UUIDS = [
    "^" + mark.join(f"[0-9{letters}]{{{length}}}" for length in _UUID_PARTS) + "$"
    for letters in ("a-f", "A-F")
    for mark in ("-", "")
]
_ANY_UUID = "(?i)^" + "-?".join(f"([0-9a-f]{{{length}}})" for length in _UUID_PARTS) + "$"
_FIRST_DAY, _AFTER_LAST_DAY = -719_162, 2_932_897  # of the years 1 to 9999, counted from 1970
_SHOWN_WHOLE_BELOW = 1e11
_EXACT_BELOW = {16: 2.0**11, 32: 2.0**24, 64: 2.0**53}


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def as_text(column: pa.Array) -> pa.Array:
    """Returns the column as trimmed text in Unicode's composed form, and null where it is empty.

    The number 7.0 becomes "7", and a list becomes JSON.
    """
    if pa.types.is_floating(column.type):
        return _float_text(column)
    if pa.types.is_nested(column.type):
        return pa.array(map(cell_text, python_cells(column)), pa.string())
    if pa.types.is_timestamp(column.type) or pa.types.is_date32(column.type):
        return _time_text(column)
    if isinstance(column.type, pa.UuidType):
        return pa.array([cell and str(cell) for cell in column.to_pylist()], pa.string())
    is_bytes = column.type in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(column.type)
    text = _bytes_text(column) if is_bytes else column.cast(pa.string())
    if pa.types.is_integer(column.type):
        return text
    if pa.types.is_decimal(column.type):
        return pc.replace_substring_regex(text, r"\.0+$|^(0)E-\d+$", r"\1")
    text = pc.ascii_trim(text, " ")
    if not text_bytes(text).isascii():
        text = pc.utf8_normalize(text, "NFC")
    empty = pc.or_(pc.equal(text, ""), pc.equal(text, "\\N"))
    return pc.if_else(empty, _NOTHING, text) if empty.true_count else text


def text_bytes(text: pa.Array) -> bytes:
    return text.buffers()[2].to_pybytes() if text.buffers()[2] else b""


def _bytes_text(column: pa.Array) -> pa.Array:
    """Returns each cell as its text, or else as hexadecimal digits. The other cells of its file have no say in that."""
    coded = column.dictionary_encode()
    cells = ((cell, cell.decode(errors="replace")) for cell in coded.dictionary.to_pylist())
    texts = [cell.hex() if _NOT_TEXT.search(text) else text for cell, text in cells]
    return pa.array(texts, pa.string()).take(coded.indices)


def _float_text(column: pa.Array) -> pa.Array:
    numbers = column.cast(pa.float64())
    is_whole = pc.and_(pc.equal(numbers, pc.floor(numbers)), pc.less(pc.abs(numbers), 2.0**63))
    whole = pc.if_else(is_whole, numbers, 0).cast(pa.int64(), safe=False).cast(pa.string())
    return pc.if_else(pc.is_nan(numbers), _NOTHING, pc.if_else(is_whole, whole, column.cast(pa.string())))


def _time_text(column: pa.Array) -> pa.Array:
    """Databases store an infinite time as the largest or smallest number, which is far outside the years 1 to 9999."""
    is_date = pa.types.is_date32(column.type)
    ticks = column.cast(pa.int32() if is_date else pa.int64()).cast(pa.int64())
    per_day = 1 if is_date else 86_400 * TICKS_PER_SECOND[column.type.unit]
    first, last = max(_FIRST_DAY * per_day, 2 - 2**63), min(_AFTER_LAST_DAY * per_day, 2**63 - 2)
    text = pc.if_else(pc.less(ticks, first), "-infinity", column.cast(pa.string()))
    return pc.if_else(pc.greater(ticks, last), "infinity", text)


class IdColumn:
    """Repairs ids that an export reformatted, such as 7.0 for 7. The first batch with one decides for the file."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._went_through_floats: bool | None = None

    def read(self, column: pa.Array, faults: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Returns the ids, and `faults` extended by the rows whose id was rounded or is a spreadsheet error."""
        ids = as_text(column)
        if b'"$' in text_bytes(ids):
            ids = pc.replace_substring_regex(ids, _TYPED, r"\1")
        rounded = None
        if pa.types.is_floating(column.type):
            rounded = pc.greater_equal(pc.abs(column.cast(pa.float64())), _EXACT_BELOW[column.type.bit_width])
        elif b"+" in text_bytes(ids):
            ids = _without_exponents(ids)
            rounded = pc.match_substring_regex(ids, _WITH_EXPONENT)
        if rounded is not None:
            faults = add_fault(faults, rounded, f'the {self._name} "', ids, ROUNDED)
        if b"#" in text_bytes(ids):
            is_error = pc.is_in(ids, pa.array(SPREADSHEET_ERRORS))
            faults = add_fault(faults, is_error, f'the {self._name} "', ids, '" is a spreadsheet error')
        if any(mark in text_bytes(ids) for mark in (b"{", b"[", b">")):
            is_nested = pc.match_substring_regex(ids, NOT_AN_ID)
            faults = add_fault(faults, is_nested, f"the {self._name} ", ids, " is an object or a list, not an id")
        if self._went_through_floats is None and b".0" in text_bytes(ids):
            self._went_through_floats = are_whole(ids)
        if self._went_through_floats:  # pandas writes 7.0 for 7 once any cell of the column is empty
            is_long = pc.match_substring_regex(ids, r"^-?(\d{17,}|9\d{15})\.0$")
            faults = add_fault(faults, is_long, f'the {self._name} "', ids, ROUNDED)
            ids = without_points(ids)
        return _without_thousands_marks(ids), faults


def are_whole(cells: pa.Array) -> bool:
    """Whether the numbers among these cells could be whole ones that went through floats, unlike 007 and 1.10."""
    return not pc.match_substring_regex(cells, r"^-?(0\d+|\d+\.\d*[1-9]\d*)$").true_count


def without_points(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells, r"^(-?\d+)\.0+$", r"\1")


def _without_thousands_marks(ids: pa.Array) -> pa.Array:
    """Turns "1,000" back into "1000". A spreadsheet saves ids so if that is how it displays the column."""
    content = text_bytes(ids)
    if (b"," in content or not content.isascii()) and all_match(ids, GROUPED):
        return pc.replace_substring_regex(ids, _GROUP_MARK, "")
    return ids


def _without_exponents(ids: pa.Array) -> pa.Array:
    """Expands exact ids, such as R's 1e+05. Excel's 1.23457E+17 has lost digits, so it is left as it is."""
    has_exponent = pc.match_substring_regex(ids, _WITH_EXPONENT).fill_null(False)
    text = pc.replace_substring(pc.if_else(has_exponent, ids, _NOTHING), ",", ".")
    numbers = text.cast(pa.float64())
    has_all_digits = pc.and_(pc.greater(pc.binary_length(text), 20), pc.less(numbers, _EXACT_BELOW[64]))
    is_exact = pc.or_(pc.less(numbers, _SHOWN_WHOLE_BELOW), has_all_digits)
    is_whole = pc.and_(is_exact, pc.equal(numbers, pc.floor(numbers))).fill_null(False)
    return pc.if_else(is_whole, _float_text(numbers), ids)


def all_match(ids: pa.Array, pattern: str) -> bool:
    present = ids.drop_null()
    return not any(pc.match_substring_regex(part, pattern).false_count for part in (present[:10], present))


def uuid_spelling(ids: pa.Array) -> str | None:
    """The pattern that all these ids match, if they are UUIDs that are spelled in one way."""
    first = ids.drop_null()[:1].to_pylist()
    return next((each for each in _UUIDS if first and len(first[0]) in (32, 36) and all_match(ids, each)), None)


def spelled_as_sources(targets: pa.Array, sources: pa.Array) -> pa.Array:
    """UUIDs with the case and the hyphens that all sources have. One in a binary column has no hyphens, for example."""
    if (spelling := uuid_spelling(sources)) is None or all_match(targets, spelling):
        return targets
    joined = pc.replace_substring_regex(targets, _ANY_UUID, ("-" if "}-" in spelling else "").join(_UUID_GROUPS))
    cased = pc.utf8_upper(joined) if "A-F" in spelling else pc.utf8_lower(joined)
    return pc.if_else(pc.match_substring_regex(targets, _ANY_UUID), cased, targets)


def is_device(ids: pa.Array, devices: pa.Array) -> pa.Array:
    """Marks the ids of visitors, which repeat their row's device or begin with Mixpanel's mark for one."""
    return pc.or_kleene(pc.equal(ids, devices), pc.starts_with(ids, "$device:")).fill_null(False)


def taken_for_nobody(words: Sequence[str]) -> list[str]:
    """A sentence that says so, if there are any such words."""
    listed = first_few([f'"{word}"' for word in words])
    cure = "If that is a real user's id, list it under somebody for the source."
    return [f"A target of {listed} is taken for nobody, so those events have no target. {cure}"] if words else []


class Nobody:
    """The ids that stand for no user. Each would otherwise become one user who knows everybody."""

    def __init__(self, more: Iterable[str] = (), except_for: Iterable[str] = ()) -> None:
        self.words = sorted({*_NOBODY, *more} - set(except_for))

    def take_out(self, ids: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Returns the ids without these words, and the word in each row that had one."""
        is_word = pc.is_in(ids, pa.array(self.words, pa.string()))
        if not is_word.true_count:
            return ids, pa.nulls(len(ids), pa.string())
        return pc.if_else(is_word, _NOTHING, ids), pc.if_else(is_word, ids, _NOTHING)
