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
_NOT_WESTERN = re.compile(
    rf"{UNDECODABLE}|[^\0-\x7f\xa0«»“”…]{{4}}|^[À-ÿ]{{3}}$|ƒ"  # Cyrillic, Greek, Chinese or Japanese
    r"|[a-z][ŠŽŸ‚„†‡ˆ‰‹]|[A-Z][ŠŽŸ][a-z]|^[†‡ˆ‰][a-z]"  # Mac Roman or DOS
    r"|[A-Za-z][¡-¨¬¯±³¹¼-¿][a-z]|[a-ln-z][³¹]|^[£¯¥][a-z]{2}|[A-Za-z]œ(?![ilu])"  # Polish
)
"""What the words of other code pages look like when they are read as cp1252."""

codecs.register_error("undecodable", lambda error: (UNDECODABLE, error.end))


def text_blocks(path: Path, stated: str | None, label: str) -> Iterator[bytes]:
    """Yields the text in blocks of whole lines. Only a line longer than `MAX_LINE_BYTES` may span blocks."""
    with open_bytes(path, label) as stream:
        start, encoding = stream.peek(4096)[:4096], stated
        if start.startswith(codecs.BOM_UTF8):
            encoding = "utf-8"
        elif start.startswith(_WIDE_MARKS) or (stated in (None, "utf-16") and start.count(0) > len(start) / 4):
            encoding = _wide_encoding(start)
        file = io.TextIOWrapper(stream, encoding or "utf-8", "undecodable" if encoding else "surrogateescape")
        try:
            while text := file.read(BLOCK_BYTES):
                text += (rest := file.readline(MAX_LINE_BYTES + 1))
                ending = "\n" * (len(rest) <= MAX_LINE_BYTES and not text.endswith("\n"))
                yield _as_utf_8(text.replace("\ufeff", "") + ending)  # files joined end to end keep their marks
        except UnicodeError as error:
            raise SpilloverError(f"{label}: the text is not {encoding} ({error}). Set encoding.") from error


def _wide_encoding(start: bytes) -> str | None:
    """Returns the form of UTF-16 or UTF-32 in which the start of a file looks most like text."""
    from charset_normalizer import from_bytes  # most runs never need it

    whole = re.sub(rb"(?s)(.[\xd8-\xdb]|[\xd8-\xdb].)\Z", b"", start[: len(start) // 4 * 4])  # no half emoji
    forms = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
    best = from_bytes(whole, cp_isolation=forms, threshold=10, enable_fallback=False).best()
    return best.encoding if best else None


def _as_utf_8(text: str) -> bytes:
    """Encodes a block. The bytes in it that were not UTF-8 are read as cp1252, or else are `UNDECODABLE`.

    They are undecodable if a tenth of the different words that have them cannot be Western. charset-normalizer cannot
    judge a few names: it takes Finnish ones for a mess, Polish ones for cp1252, and French ones for cp1250.
    """
    try:
        return text.encode()
    except UnicodeEncodeError:
        words = {word[0].encode(errors="surrogateescape") for word in islice(_NOT_UTF_8.finditer(text), 20_000)}
        foreign = sum(bool(_NOT_WESTERN.search(word.decode("cp1252", "undecodable"))) for word in words)
        encoding = "cp1252" if foreign * 10 < len(words) else "ascii"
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
