"""Decodes a file into blocks of UTF-8 with line feeds for line ends, and cuts the blocks into numbered lines."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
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
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_ASCII = bytes(range(128))
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f](?:[^\0-\x7f]{3,}|(?<=ƒ)"  # Cyrillic, Greek, Chinese or Japanese
    r"|(?<=[Â-ß])[^\0-\x7fÀ-ÿ]|(?<=[à-ï])[^\0-\x7fÀ-ÿ]{2}"  # UTF-8
    r"|(?<=[a-z][ŽŸ‚‡‰ˆ])|(?<=[a-z][³¹¿])[a-z])"  # Mac Roman, DOS or Polish
)
"""What other encodings look like when they are read as cp1252."""

codecs.register_error("undecodable", lambda error: (UNDECODABLE, error.end))


def text_blocks(path: Path, stated: str | None, label: str) -> Iterator[bytes]:
    """Yields the text in blocks of whole lines. Only a line longer than `MAX_LINE_BYTES` may span blocks."""
    newlines, decoder, rest = io.IncrementalNewlineDecoder(None, translate=True), None, ""
    with open_bytes(path, label) as stream:
        while chunk := stream.read(BLOCK_BYTES) + stream.readline(MAX_LINE_BYTES):
            if decoder is None and (stated or not chunk.isascii() or b"\0" in chunk):
                is_guessed = stated in (None, "utf-16") or chunk.startswith((codecs.BOM_UTF8, *_WIDE_MARKS))
                encoding = _guess(chunk) if is_guessed else str(stated)
                decoder = codecs.getincrementaldecoder(encoding)("undecodable")
            try:
                text = chunk.decode() if decoder is None else decoder.decode(chunk, len(chunk) < BLOCK_BYTES)
            except UnicodeError as error:
                raise SpilloverError(f"{label}: the text is not {encoding} ({error}). Set encoding.") from error
            if decoder and is_guessed and encoding == "cp1252":
                text = _NOT_WESTERN.sub(UNDECODABLE, text)
            text = rest + newlines.decode(text.replace("\ufeff", ""))  # files joined end to end keep their marks
            cut = text.rfind("\n") + 1
            text, rest = (text[:cut], text[cut:]) if len(text) - cut <= MAX_LINE_BYTES else (text, "")
            if text:
                yield text.encode(errors="replace")
    if rest:
        yield f"{rest}\n".encode(errors="replace")


def _guess(chunk: bytes) -> str:
    """Returns the encoding of a file, from its first block that is not plain ASCII.

    charset-normalizer chooses only among the forms of UTF-16 and UTF-32. From a few accents it would choose cp1250 for
    one file and cp1257 for the next, which gives a user two ids, so any code page but cp1252 has to be stated.
    """
    start = chunk[: min(4096, len(chunk) // 4 * 4)]
    if start.startswith(_WIDE_MARKS) or abs(start[::2].count(0) - start[1::2].count(0)) > len(start) / 8:
        from charset_normalizer import from_bytes  # most runs never need it

        whole = re.sub(rb"(?s)(.[\xd8-\xdb]|[\xd8-\xdb].)\Z", b"", start)  # without half an emoji at its end
        best = from_bytes(whole, cp_isolation=_WIDE, threshold=10).best()
        return best.encoding if best else "utf-8"
    sample = chunk.lstrip(_ASCII)[: 1 << 20]
    western = _NOT_WESTERN.sub("", sample.decode("cp1252", "undecodable")).encode("cp1252", "ignore")
    is_western = 2 * len(western.translate(None, _ASCII)) > len(sample.translate(None, _ASCII))
    return "cp1252" if is_western else "utf-8"  # as which the letters of any other code page are undecodable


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
