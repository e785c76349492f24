"""Converts cells to text, so that an id names the same user in every file format."""

import uuid

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.records import SPREADSHEET_ERRORS, add_fault

ROUNDED = '" was rounded as a number: export ids as text'
_NOTHING = pa.scalar(None, pa.string())
_NULL_WORDS = ("NULL", "null", "NA", "N/A", "NaN", "nan", "None", "<NA>")
_WITH_EXPONENT = r"^\d([.,]\d+)?[eE]\+\d\d$"
_GROUP_MARK = "[,\xa0\u202f]"
_GROUPED = rf"^(0|[1-9]\d{{0,2}}({_GROUP_MARK}\d{{3}})*)$"
_SHOWN_WHOLE_BELOW = 1e11
_EXACT_BELOW = {16: 2.0**11, 32: 2.0**24, 64: 2.0**53}


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def as_text(column: pa.Array, label: str) -> pa.Array:
    """The column as trimmed text in Unicode's composed form, and null where empty. The number 7.0 becomes "7"."""
    if pa.types.is_floating(column.type):
        return _float_text(column)
    if isinstance(column.type, pa.BaseExtensionType) and column.type.extension_name == "arrow.uuid":
        return pa.array([cell and str(uuid.UUID(bytes=cell)) for cell in column.storage.to_pylist()], pa.string())
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        if pa.types.is_nested(column.type):
            raise SpilloverError(
                f"{label}: a column of type {column.type} is not one value a row. Unnest it."
            ) from None
        return pa.array([cell and cell.hex() for cell in column.to_pylist()], pa.string())
    if pa.types.is_integer(column.type):
        return text
    if pa.types.is_decimal(column.type):
        return pc.replace_substring_regex(text, r"\.0+$", "")
    text = pc.ascii_trim(text, " ")
    if not _bytes(text).isascii():
        text = pc.utf8_normalize(text, "NFC")
    empty = pc.or_(pc.equal(text, ""), pc.equal(text, "\\N"))
    return pc.if_else(empty, _NOTHING, text) if empty.true_count else text


def _bytes(text: pa.Array) -> bytes:
    return text.buffers()[2].to_pybytes() if text.buffers()[2] else b""


def _float_text(column: pa.Array) -> pa.Array:
    numbers = column.cast(pa.float64())
    is_whole = pc.and_(pc.equal(numbers, pc.floor(numbers)), pc.less(pc.abs(numbers), 2.0**63))
    whole = pc.if_else(is_whole, numbers, 0).cast(pa.int64(), safe=False).cast(pa.string())
    return pc.if_else(pc.is_nan(numbers), _NOTHING, pc.if_else(is_whole, whole, column.cast(pa.string())))


class IdColumn:
    """Repairs ids that an export reformatted, such as 7.0 for 7. The first batch decides that case for the file."""

    def __init__(self, name: str, label: str) -> None:
        self._name, self._label = name, label
        self._went_through_floats: bool | None = None

    def read(self, column: pa.Array, faults: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Returns the ids, and `faults` extended by the rows whose id was rounded or is a spreadsheet error."""
        ids = as_text(column, self._label)
        rounded = None
        if pa.types.is_floating(column.type):
            rounded = pc.greater_equal(pc.abs(column.cast(pa.float64())), _EXACT_BELOW[column.type.bit_width])
        elif b"+" in _bytes(ids):
            ids = _without_exponents(ids)
            rounded = pc.match_substring_regex(ids, _WITH_EXPONENT)
        if rounded is not None:
            faults = add_fault(faults, rounded, f'the {self._name} "', ids, ROUNDED)
        if b"#" in _bytes(ids):
            is_error = pc.is_in(ids, pa.array(SPREADSHEET_ERRORS))
            faults = add_fault(faults, is_error, f'the {self._name} "', ids, '" is a spreadsheet error')
        if self._went_through_floats is None and ids.null_count < len(ids):
            self._went_through_floats = _all_match(ids, rf"^(-?\d+\.0|{'|'.join(_NULL_WORDS)})$")
        if self._went_through_floats:  # pandas writes 7.0 for 7 once any cell of the column is empty
            ids = pc.replace_substring_regex(ids, r"^(-?\d+)\.0$", r"\1")
        return _without_thousands_marks(ids), faults


def _without_thousands_marks(ids: pa.Array) -> pa.Array:
    """Turns "1,000" back into "1000". A spreadsheet saves ids so if that is how it displays the column."""
    content = _bytes(ids)
    if (b"," in content or not content.isascii()) and _all_match(ids, _GROUPED):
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


def _all_match(ids: pa.Array, pattern: str) -> bool:
    present = ids.drop_null()
    return not any(pc.match_substring_regex(part, pattern).false_count for part in (present[:10], present))


def without_null_words(targets: pa.Array, sources: pa.Array) -> pa.Array:
    """Empties targets such as NULL or NA if all other ids are numbers. They would otherwise become one hub user."""
    is_word = pc.is_in(targets, pa.array(_NULL_WORDS))
    if not is_word.true_count:
        return targets
    cleaned = pc.if_else(is_word, _NOTHING, targets)
    return cleaned if _all_match(pa.concat_arrays([cleaned, sources]), r"^\d+$") else targets
