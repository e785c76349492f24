"""Parses a list or a mapping that is kept as text: JSON, or what Python prints, as in the CSV files of pandas."""

import ast
import json
import re
import warnings
from contextlib import suppress
from typing import Any

QUOTED = r""""(?:\\.|[^"\\])*"|(?<!\w)'(?:\\.|[^'\\])*'"""
STARTS = r'(?:[A-Za-z][\w.]*)?\(|[\[{]|"[\[{]|"[^"]*"=>'
"""A pattern for the start of a list or a mapping, also in a printout that cannot be parsed, such as an hstore's."""

_WITHOUT_COMMA = re.compile(rf"(?:{QUOTED}|\}})(\s+(?=['\"{{]))?")  # NumPy parts an array's items with spaces
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False).decode


def parsed(text: str) -> Any:
    """Returns lists and dicts of text, so that a number keeps its digits. Other text comes back as it is.

    >>> parsed("{'to': [7, np.int64(8)], 'at': Timestamp('2026-03-01'), 'score': nan}")
    {'to': ['7', '8'], 'at': '2026-03-01', 'score': None}
    """
    with suppress(ValueError, RecursionError):
        return _decode(text)
    with suppress(ValueError, RecursionError):  # an export may put a backslash before every quote
        return _decode(_decode(f'"{text}"'))
    with suppress(ValueError, SyntaxError, RecursionError, MemoryError), warnings.catch_warnings(action="ignore"):
        source = _WITHOUT_COMMA.sub(lambda item: item[0] + "," * bool(item[1]), text).replace("\n", " ").encode()
        return _value(ast.parse(source, mode="eval").body, source)
    return text


def _value(node: ast.expr, source: bytes) -> Any:
    """Evaluates nothing. A number or a call such as datetime.date(2026, 3, 1) stays as it is written."""
    match node:
        case ast.Dict(keys, values):
            return {
                str(key and _value(key, source)): _value(each, source) for key, each in zip(keys, values, strict=True)
            }
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            return [_value(item, source) for item in items]
        case ast.Call(args=[inner]):  # as in UUID('...') and array([...], dtype=object)
            return _value(inner, source)
        case ast.Constant(None) | ast.Name("nan" | "NaT"):
            return None
        case ast.Constant(str() | bytes()):
            return node.value
        case ast.Constant() | ast.UnaryOp() | ast.Name("inf") | ast.Call(args=[_, *_]):
            return source[node.col_offset : node.end_col_offset].decode()
    raise ValueError("not a literal")
