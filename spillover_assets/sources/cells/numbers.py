"""Parses cells as numbers, allowing for decimal points or commas and for thousands separators."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.cells.ids import as_text, text_bytes
from spillover_assets.sources.cells.readings import CURRENCY, DECIMAL, Reading, Readings
from spillover_assets.sources.formats.column_types import seconds
from spillover_assets.sources.formats.records import Indices, Records

_MISSING = pa.array(["na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "-"])
_CODES = "usd|eur|gbp|jpy|cny|inr|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|brl|mxn|krw|sgd|hkd|zar|kr|zł|kč"
_MONEY = rf"^[-+(\d.,'’ –—]*(?P<sign>[a-z]{{0,2}}\p{{Sc}}|{_CODES})[-+()\d.,'’ –—]*$"
_UNIT = r"(ms|s|m|h|d|((milli)?sec(ond)?|min(ute)?|hour|hr|day|week|mon(th)?|year)s?)"
_DURATION = rf"^(\d+(\.\d+)? ?{_UNIT} ?)+$|^(-?\d+ {_UNIT} )*-?\d+:\d\d:\d\d(\.\d+)?$"
_DURATION_SPELLINGS = {
    r"^[\d.]+ ?m$": "",  # minutes, metres or millions
    r"^p(?:(\d+d)t?|t)": r"\1",  # ISO 8601
    r"(days?),? \+?": r"\1 ",  # Python and pandas
    r"^(\d+)[. ](\d\d:)": r"\1 days \2",  # .NET and the SQL standard
}
_OTHER_MARK = {".": ",", ",": "."}


def _fits(text: pa.Array, mark: str) -> pa.Array:
    """Marks the cells that are numbers if `mark` is the decimal mark."""
    point, group = re.escape(mark), f"[{_OTHER_MARK[mark]} '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return pc.match_substring_regex(text, rf"^[-+]?({whole}({point}\d*)?|{point}\d+)(e[-+]?\d+)?$")


def with_plain_numbers(text: str, decimal: str | None) -> str:
    """DuckDB's SQL: a text that is a number under this decimal mark, such as 1.234,5, as 1234.5. Others stay."""
    if decimal is None:
        return text
    group = _OTHER_MARK[decimal]
    number = f"[-+]?([0-9]+|[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+)([{decimal}][0-9]+)?"
    plain = f"replace(replace({text}, '{group}', ''), ',', '.')"
    return f"CASE WHEN regexp_full_match({text}, '{number}') THEN {plain} ELSE {text} END"


def duration_seconds(text: pa.Array) -> pa.Array:
    """Returns the seconds in each length of time, and null for other text. "3:25" and "5m" have several meanings.

    >>> duration_seconds(pa.array(["0 days 00:01:30", "PT1M30S", "1m30s", "90 seconds", "1:30"])).to_pylist()
    [90.0, 90.0, 90.0, 90.0, None]
    """
    text = pc.utf8_lower(text)
    for spelling, usual in _DURATION_SPELLINGS.items():
        text = pc.replace_substring_regex(text, spelling, usual)
    return seconds(pc.if_else(pc.match_substring_regex(text, _DURATION), text, None))


class NumberColumn:
    """Parses one column in batches. The decimal mark is the given one, or else the one that its cells prove.

    `from_numbers` says that a text such as 1.234 may have been a number in the file, as it may in JSON or a workbook.
    """

    def __init__(
        self, records: Records, decimal: str | None, readings: Readings | None = None, from_numbers: bool = False
    ) -> None:
        self._records, self._decimal, self._from_numbers = records, decimal, from_numbers
        self._readings = readings or Readings()

    def read(self, column: pa.Array, lines: Indices) -> tuple[pa.Array, pa.Array]:
        """Returns the numbers, which are null where missing or unreadable, and a mask of the unreadable cells."""
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_boolean(column.type):
            return _finite(column.cast(pa.float64(), safe=False))
        text = as_text(column)
        if pa.types.is_decimal(column.type):
            return _finite(text.cast(pa.float64()))
        with suppress(pa.ArrowInvalid):
            text[:10].cast(pa.float64())  # a cast that fails is slow, so try it on a few first
            numbers = text.cast(pa.float64())
            if b"." not in text_bytes(text) or self._proved_mark(text[:1000], lines) == ".":
                return _finite(numbers)
            if self._from_numbers and self._decimal and _fits(text, self._decimal).false_count:
                return _finite(numbers)  # these were numbers in the file, and the setting is for text
        text = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), "−", "-")
        text = self._without_accounting(text, lines)
        text = pc.if_else(pc.is_in(text, _MISSING), None, text)
        text = pc.if_else(pc.equal(text, "true"), "1", pc.if_else(pc.equal(text, "false"), "0", text))
        mark = self._proved_mark(text, lines) or self._doubted_mark(text, lines) or "."
        fits = _fits(text, mark)
        plain = pc.replace_substring_regex(pc.if_else(fits, text, None), rf"^\+|[{_OTHER_MARK[mark]} '’]", "")
        numbers, infinite = _finite(pc.replace_substring(plain, ",", ".").cast(pa.float64()))
        return numbers, pc.or_(infinite, pc.invert(fits).fill_null(False))

    def _without_accounting(self, text: pa.Array, lines: Indices) -> pa.Array:
        """Rewrites $5, (5) and 5- as 5, -5 and -5. Only the commonest currency is read, so that two are never added."""
        if (sign := self._readings.choices.get(CURRENCY)) is None:
            signs = pc.struct_field(pc.extract_regex(text, _MONEY), "sign")
            if counts := signs.drop_null().value_counts().to_pylist():
                sign = max(counts, key=lambda each: each["counts"])["values"]
                self._readings.prove(CURRENCY, sign, *self._example(text, lines, pc.equal(signs, sign)))
        if sign:
            text = pc.replace_substring_regex(
                text, rf"^([-+(]?){re.escape(sign)} *| *{re.escape(sign)}([-)]?)$", r"\1\2"
            )
        text = pc.replace_substring_regex(text, r"(\d[.,])[-–—]+$", r"\100")  # on a price, "5,-" is 5,00
        return pc.replace_substring_regex(text, r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2")

    def _proved_mark(self, text: pa.Array, lines: Indices) -> str | None:
        if known := self._decimal or self._readings.choices.get(DECIMAL):
            return known
        as_point, as_comma = _fits(text, "."), _fits(text, ",")
        proofs = {".": pc.and_not(as_point, as_comma), ",": pc.and_not(as_comma, as_point)}
        points, commas = (each.true_count for each in proofs.values())
        # One stray "1,5" must not turn every 1.234 of the column into a thousand.
        dotted = pc.and_(pc.and_(as_point, as_comma), pc.match_substring(text, ".")).true_count
        mark = "," if commas > points and commas * 10 >= dotted else "."
        if not proofs[mark].true_count:
            return None
        return self._readings.prove(DECIMAL, mark, *self._example(text, lines, proofs[mark]))

    def _doubted_mark(self, text: pa.Array, lines: Indices) -> str | None:
        """Where nothing proves the mark, 1.234 is a decimal, except between semicolons, where 1,234 is.

        Money seldom has three decimals, so 1.234 € is never taken for one.
        """
        usual = self._records.decimal or "."
        either, other = pc.and_(_fits(text, "."), _fits(text, ",")), _OTHER_MARK[usual]
        unusual, plain = (pc.and_(either, pc.match_substring(text, mark)) for mark in (other, usual))
        if (doubtful := pc.or_(unusual, plain) if CURRENCY in self._readings.choices else unusual).true_count:
            place, cell = self._example(text, lines, doubtful)
            mark = other if other in cell else usual
            cure = f'Set decimal to "{mark}" for the first or "{_OTHER_MARK[mark]}" for the second.'
            meanings = f"{cell.replace(mark, '.')} or {cell.replace(mark, '')}"
            return self._readings.doubt(DECIMAL, place, cell, None, f"{meanings}. {cure}")
        if plain.true_count and self._from_numbers:
            self._readings.add({DECIMAL: Reading(usual, "assumed", *self._example(text, lines, plain))})
            return usual
        return self._readings.doubt(DECIMAL, *self._example(text, lines, plain), usual) if plain.true_count else None

    def _example(self, text: pa.Array, lines: Indices, among: pa.Array) -> tuple[str, str]:
        """Returns the place and the text of the first cell of a mask."""
        row = pc.index(among, True).as_py()
        return self._records.place(lines[row]), text[row].as_py()


def _finite(numbers: pa.Array) -> tuple[pa.Array, pa.Array]:
    return pc.if_else(pc.is_finite(numbers), numbers, None), pc.is_inf(numbers).fill_null(False)
