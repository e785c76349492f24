"""Parses cells as numbers, allowing for decimal points or commas and for thousands separators."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import as_text, is_text
from spillover_assets.sources.formats.records import Indices, Records, first_true

_MISSING = pa.array(["na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-"])
_CURRENCY = r"(?P<sign>\p{Sc})"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    point, group = re.escape(mark), f"[{_OTHER_MARK[mark]} '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[-+]?({whole}({point}\d*)?|{point}\d+)(e[-+]?\d+)?$"


def with_plain_numbers(text: str, decimal: str | None) -> str:
    """DuckDB's SQL: a text that is a number under this decimal mark, such as 1.234,5, as 1234.5. Others stay."""
    if decimal is None:
        return text
    group = _OTHER_MARK[decimal]
    number = f"[-+]?([0-9]+|[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+)([{decimal}][0-9]+)?"
    plain = f"replace(replace({text}, '{group}', ''), ',', '.')"
    return f"CASE WHEN regexp_full_match({text}, '{number}') THEN {plain} ELSE {text} END"


class NumberColumn:
    """Parses one column in batches. The decimal mark is the given one, or else is inferred from unambiguous cells."""

    def __init__(self, records: Records, decimal: str | None) -> None:
        self._records, self._mark = records, decimal
        self._currency: str | None = None

    def read(self, column: pa.Array, lines: Indices) -> tuple[pa.Array, pa.Array]:
        """Returns the numbers, which are null where missing or unreadable, and a mask of the unreadable cells."""
        kind = column.type
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            return _finite(column.cast(pa.float64(), safe=False))
        text = as_text(column, self._records.label)
        if self._mark == "." or (self._mark or self._records.decimal) is None or not is_text(kind):
            with suppress(pa.ArrowInvalid):
                numbers = text.cast(pa.float64())
                if self._mark is None and pc.match_substring(text, ".").true_count:
                    self._mark = "."
                return _finite(numbers)
        text = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), "−", "-")
        text = self._without_accounting(text)
        text = pc.if_else(pc.is_in(text, _MISSING), None, text)
        text = pc.if_else(pc.equal(text, "true"), "1", pc.if_else(pc.equal(text, "false"), "0", text))
        fits = {mark: pc.match_substring_regex(text, _pattern(mark)) for mark in ".,"}
        self._mark = self._mark or self._proven_mark(text, fits, lines)
        mark = self._mark or "."
        plain = pc.replace_substring_regex(pc.if_else(fits[mark], text, None), rf"^\+|[{_OTHER_MARK[mark]} '’]", "")
        numbers, infinite = _finite(pc.replace_substring(plain, ",", ".").cast(pa.float64()))
        return numbers, pc.or_(infinite, pc.invert(fits[mark]).fill_null(False))

    def _without_accounting(self, text: pa.Array) -> pa.Array:
        """Rewrites $5, (5) and 5- as 5, -5 and -5. Only the first currency is accepted, so that two are never added."""
        if self._currency is None:
            signs = pc.struct_field(pc.extract_regex(text, _CURRENCY), "sign").drop_null()
            self._currency = signs[0].as_py() if len(signs) else None
        if self._currency:
            sign = re.escape(self._currency)
            text = pc.replace_substring_regex(text, rf"^([-+(]?){sign} *| *{sign}([-)]?)$", r"\1\2")
        return pc.replace_substring_regex(text, r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2")

    def _proven_mark(self, text: pa.Array, fits: dict[str, pa.Array], lines: Indices) -> str | None:
        points, commas = (pc.and_not(fits[mark], fits[_OTHER_MARK[mark]]).true_count for mark in ".,")
        either = pc.and_(fits["."], fits[","])
        if points or commas:
            # One stray "1,5" must not turn every 1.234 of the column into a thousand.
            dotted = pc.and_(either, pc.match_substring(text, ".")).true_count
            return "," if commas > points and commas * 10 >= dotted else "."
        # Where fields are separated by semicolons 1,234 is a decimal and 1.234 is in doubt; elsewhere the reverse.
        usual = self._records.decimal or "."
        doubtful = _OTHER_MARK[usual]
        row = first_true(pc.and_(either, pc.match_substring(text, doubtful)))
        if row is None:
            return usual if pc.and_(either, pc.match_substring(text, usual)).true_count else None
        cell = text[row].as_py()
        readings = f"{cell.replace(doubtful, '.')} or {cell.replace(doubtful, '')}"
        cure = f'Set decimal to "{doubtful}" for the first or "{usual}" for the second.'
        raise SpilloverError(f'{self._records.place(lines[row])}: "{cell}" could be {readings}. {cure}')


def _finite(numbers: pa.Array) -> tuple[pa.Array, pa.Array]:
    return pc.if_else(pc.is_finite(numbers), numbers, None), pc.is_inf(numbers).fill_null(False)
