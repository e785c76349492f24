"""Decodes a file into blocks of UTF-8 with line feeds for line ends, and cuts the blocks into numbered lines."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.packing import open_bytes

MAX_LINE_BYTES = 2 << 20
BLOCK_BYTES = 8 << 20
UNDECODABLE = "\uffff"
"""Stands for bytes that are not text in the file's encoding. It is a noncharacter, so never a user's own text."""

_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_NOT_UTF_8 = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[\udc80-\udcff][A-Za-z\udc80-\udcff]*")
"""A word with bytes that are not UTF-8, as surrogateescape keeps them."""

codecs.register_error("undecodable", lambda error: (UNDECODABLE, error.end))


def text_blocks(path: Path, stated: str | None, label: str) -> Iterator[bytes]:
    """Yields the text in blocks of whole lines. Only a line longer than `MAX_LINE_BYTES` may span blocks."""
    with open_bytes(path, label) as stream:
        start, encoding = stream.peek(4096)[:4096], stated
        if start.startswith(codecs.BOM_UTF8):
            encoding = "utf-8"
        elif start.startswith(_WIDE_MARKS) or (stated in (None, "utf-16") and start.count(0) > len(start) / 4):
            whole = re.sub(rb"(?s)(.[\xd8-\xdb]|[\xd8-\xdb].)\Z", b"", start[: len(start) // 4 * 4])  # no half emoji
            encoding = _recognised(whole, ["utf_16", "utf_16_le", "utf_16_be", "utf_32"], threshold=10)
        file = io.TextIOWrapper(stream, encoding or "utf-8", "undecodable" if encoding else "surrogateescape")
        try:
            while text := file.read(BLOCK_BYTES):
                text += (rest := file.readline(MAX_LINE_BYTES + 1))
                ending = "\n" * (len(rest) <= MAX_LINE_BYTES and not text.endswith("\n"))
                yield _as_utf_8(text.replace("\ufeff", "") + ending)  # files joined end to end keep their marks
        except UnicodeError as error:
            raise SpilloverError(f"{label}: the text is not {encoding} ({error}). Set encoding.") from error


def _recognised(sample: bytes, encodings: list[str], threshold: float) -> str | None:
    """Returns the one of these encodings in which the sample looks most like text, or None if it is a mess in all."""
    from charset_normalizer import from_bytes  # most runs never need it

    best = from_bytes(sample, cp_isolation=encodings, threshold=threshold, enable_fallback=False).best()
    return best.encoding if best else None


def _as_utf_8(text: str) -> bytes:
    """Encodes a block. The bytes in it that were not UTF-8 are read as cp1252, or else are `UNDECODABLE`.

    No other code page is offered: from a few accents, charset-normalizer would choose cp1250 for one file and cp1257
    for the next, which gives a user two ids. It judges by the share of odd letters, so it is shown each word once,
    beside a plain one: a column full of "créé" then passes, and long rows do not hide a Russian name.
    """
    try:
        return text.encode()
    except UnicodeEncodeError:
        words = dict.fromkeys(f"name {word[0]}\n" for word in islice(_NOT_UTF_8.finditer(text), 2000))
        encoding = _recognised("".join(words).encode(errors="surrogateescape"), ["cp1252"], threshold=0.5) or "ascii"
    for byte in range(128, 256):
        text = text.replace(chr(0xDC00 + byte), bytes([byte]).decode(encoding, "undecodable"))
    return text.encode()


def numbered_lines(blocks: Iterable[bytes], label: str) -> Iterator[tuple[int, pa.Array]]:
    """Yields the number of each block's first line, and the block's lines, each with its line feed."""
    first = 1
    for block in blocks:
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
        offsets = np.append(0, ends).astype(np.int32)
        if len(long := np.flatnonzero(np.diff(offsets, append=len(block)) > MAX_LINE_BYTES)):
            raise SpilloverError(
                f"{label}, line {first + long[0]}: the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
                "Write one record to a line, without the large field."
            )
        yield first, pa.Array.from_buffers(pa.string(), len(ends), [None, pa.py_buffer(offsets), pa.py_buffer(block)])
        first += len(ends)
