"""JSON Lines, and JSON arrays of objects. A nested key is a column such as "user.id"."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.sql import literal
from spillover_assets.sources.formats.records import (
    Batch,
    Records,
    add_fault,
    add_undecodable,
    fold,
    holds,
    matching,
    no_faults,
    scratch_connection,
)
from spillover_assets.sources.formats.text import MAX_LINE_BYTES, UNDECODABLE, numbered_lines
from spillover_assets.sources.formats.wrapped import find_rows, rows_at, with_rows_as_objects

MAX_OBJECT_BYTES = 256 << 20

_DEEPEST_KEY = 8
_SAMPLED_OBJECTS = 200
_WRAPPERS = 20
# Text cut to a length in JavaScript can end in half a surrogate pair, for which DuckDB would refuse the whole object.
_HALF_EMOJI = re.compile(rb"\\u[dD][89abAB][0-9a-fA-F]{2}(?!\\+u[dD][c-fC-F])")  # JSON in a string has more backslashes
_SPREAD = re.compile(
    rb'(?:\s*(?:[#%`]|//).*\n)*+\s*(\[|\{\s*\n|\{.*,\s*\n\s*"|\{.*[\[{]\s*\n\s*("|\{\s*\n|\{.*(,\s*\n|\s*\])))'
)
"""The start of a list, or of an object that goes on in the next line."""
_BETWEEN_OBJECTS = re.compile(r"(?:[\s,\[\]]+|(?:[#%`]|//).*\n)*+")


class JsonLines(Records):
    omits_empty_columns = True

    def __init__(
        self,
        blocks: Callable[[], Iterator[bytes]],
        start: bytes,
        wanted: Sequence[str],
        optional: Sequence[str],
        table: str | None,
        label: str,
    ) -> None:
        self.label, self._blocks = label, blocks
        self._is_one_to_a_line = b"\n" in start[:MAX_LINE_BYTES] and not _SPREAD.match(start)
        self._pointers: dict[str, list[str]] = {}
        first = [
            with_rows_as_objects(_parsed(text))
            for texts, _ in islice(self._outer(), 1)
            for text in texts[:_WRAPPERS].to_pylist()
        ]
        self._rows = find_rows([*filter(None, first)], wanted, table, lambda row: [*dict(_keys(row))], label)
        if self._rows is not None:
            self.unit = "row"
        sought = [*wanted, *optional]
        for texts, _ in self._objects():
            self._learn_keys(texts[:_SAMPLED_OBJECTS].to_pylist())
            if self._lacks(sought) or not wanted:
                self._learn_keys(_shapes(texts))
            if self._pointers and not self._lacks(sought):
                break
        self.names = list(self._pointers)
        if not self.names and start.strip(b"[] \t\n") and self._rows is None:
            raise SpilloverError(f"{label}: no line is a JSON object. Write one object to a line, or set format.")

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        spellings = [self._pointers[self.names[position]] for position in positions]
        pointers = [pointer for group in spellings for pointer in group]
        cells = [", ".join(f"cells[{pointers.index(pointer) + 1}]" for pointer in group) for group in spellings]
        query = f"""
            SELECT cells IS NULL, {", ".join(f"coalesce({group})" for group in cells)}
            FROM (SELECT CASE WHEN text ^@ '{{'
                              THEN try(json_extract_string(text, [{", ".join(map(literal, pointers))}])) END AS cells
                  FROM objects)"""
        for texts, lines in self._objects():
            with scratch_connection() as connection:
                table = connection.register("objects", pa.table({"text": texts})).sql(query).to_arrow_table()
            broken, *columns = (column.combine_chunks() for column in table.columns)
            faults = add_fault(no_faults(len(lines)), broken, "the line is not a JSON object")
            if pc.match_substring(texts, UNDECODABLE).true_count:
                faults = add_undecodable(faults, columns)
            yield Batch([pc.utf8_trim_whitespace(column) for column in columns], lines, faults)

    def _lacks(self, wanted: Sequence[str]) -> bool:
        """Whether a column is neither a key, nor a field inside the text or the list under a key."""
        return not all(any(holds(key, name) for key in self._pointers) for name in wanted)

    def _learn_keys(self, texts: list[str]) -> None:
        """Records the objects' keys as columns. Two spellings of a key that never share an object become one column."""
        for text in texts:
            keys = dict(_keys(_parsed(text)))
            for name, pointer in keys.items():
                if name not in self._pointers:
                    name = next((old for old in self._pointers if old not in keys and fold(old) == fold(name)), name)
                if pointer not in self._pointers.setdefault(name, []):
                    self._pointers[name].append(pointer)

    def _objects(self) -> Iterator[tuple[pa.Array, Any]]:
        """Each row's text, with the line on which it starts. Rows inside a wrapping object are numbered instead."""
        if self._rows is None:
            yield from self._outer()
            return
        done = 0
        for wrappers, _ in self._outer():
            texts: list[str] = []
            for text in wrappers.to_pylist():
                wrapper = with_rows_as_objects(_parsed(text))
                texts += ["broken"] if wrapper is None else map(json.dumps, rows_at(wrapper, self._rows))
            if texts:
                yield pa.array(texts, pa.string()), np.arange(done + 1, done + len(texts) + 1)
            done += len(texts)

    def _outer(self) -> Iterator[tuple[pa.Array, Any]]:
        if not self._is_one_to_a_line:
            yield from self._spread_objects()
            return
        for line, lines in numbered_lines(self._whole_letters(), self.label):
            texts = pc.utf8_trim(lines, " \t\n\0\x1e,")
            kept = np.flatnonzero(~matching(texts, "^($|[#%]|//|```)"))
            if len(kept):
                objects = texts.take(kept), kept + line
                yield _cut_apart(*objects) if re.search(rb"\} ?\{", lines.buffers()[2]) else objects

    def _whole_letters(self) -> Iterator[bytes]:
        return (_HALF_EMOJI.sub(rb"\\ufffd", block) for block in self._blocks())

    def _spread_objects(self) -> Iterator[tuple[pa.Array, Any]]:
        """Yields the objects of a list or of text with no line ends. Only one that is not yet whole stays in memory."""
        text, line, waited = "", 1, 0
        for block in chain(self._whole_letters(), [b""]):
            text += block.decode()
            if block and len(text) < min(2 * waited, MAX_OBJECT_BYTES):  # or a long object would be parsed many times
                continue
            texts, lines, counted, done = [], [], 0, 0
            try:
                for start, done in _spans(text):
                    line, counted = line + text.count("\n", counted, start), start
                    texts.append(text[start:done])
                    lines.append(line)
                done = len(text)
            except (ValueError, RecursionError) as error:
                place = self.place(line + text.count("\n", counted, getattr(error, "pos", done)))
                if not block:
                    cause = getattr(error, "msg", "it is nested too deeply")
                    raise SpilloverError(f"{place}: this is not valid JSON ({cause}). Correct it.") from None
                if len(text) - done >= MAX_OBJECT_BYTES:
                    raise SpilloverError(
                        f"{place}: a JSON object does not end within the limit of {MAX_OBJECT_BYTES >> 20} MiB. "
                        "Correct it, or write its rows as JSON Lines."
                    ) from None
            text, line, waited = text[done:], line + text.count("\n", counted, done), len(text) - done
            if texts:
                yield pa.array(texts, pa.string()), np.array(lines)


def _spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each of several values starts and ends. They may be the items of a list."""
    decoder, end = json.JSONDecoder(parse_int=str, object_pairs_hook=len), 0
    while (gap := _BETWEEN_OBJECTS.match(text, end)) and gap.end() < len(text):
        end = decoder.raw_decode(text, gap.end())[1]
        yield gap.end(), end


def _cut_apart(texts: pa.Array, lines: Any) -> tuple[pa.Array, Any]:
    """Parts the objects that share a line, as Firehose writes them. The rest of a broken line stays, to be rejected."""
    objects = []
    for text in texts.to_pylist():
        pieces, done = [], 0
        with suppress(ValueError, RecursionError):
            for start, done in _spans(text) if "}{" in text or "} {" in text else ():
                pieces.append(text[start:done])
        objects.append(pieces + [text[done:]] * (done < len(text)))
    return pa.array(objects, pa.list_(pa.string())).flatten(), lines.repeat(list(map(len, objects)))


def _parsed(text: str) -> Any:
    """None for broken JSON. Whole numbers become text, which keeps every digit."""
    try:
        return json.loads(text, parse_int=str)
    except (ValueError, RecursionError):
        return None


def _keys(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """The dotted name and the JSON pointer of every value that is not itself an object."""
    if isinstance(value, dict) and len(path) < _DEEPEST_KEY:
        for key, inner in value.items():
            if key.isprintable():
                yield from _keys(inner, (*path, key))
    elif path:
        yield ".".join(path), "".join("/" + key.replace("~", "~0").replace("/", "~1") for key in path)


def _shapes(texts: pa.Array) -> list[str]:
    """The distinct structures of the objects, each as JSON with types in place of values."""
    with scratch_connection() as connection:
        query = (
            "SELECT DISTINCT json_structure(text) AS shape FROM objects WHERE json_valid(text) ORDER BY 1 LIMIT 5000"
        )
        return [
            shape for (shape,) in connection.register("objects", pa.table({"text": texts})).execute(query).fetchall()
        ]
