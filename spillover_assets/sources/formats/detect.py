"""Opens a file of any supported format, told from its content and never from its name."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats.columnar import Database, Parquet, is_duckdb
from spillover_assets.sources.formats.delimited import Delimited
from spillover_assets.sources.formats.json_lines import JsonLines
from spillover_assets.sources.formats.packing import ZIP, data_files
from spillover_assets.sources.formats.records import Records
from spillover_assets.sources.formats.text import text_blocks
from spillover_assets.sources.formats.workbook import open_sheet

_NETWORKX = rb"(?:#.*\n)*(?:[^ \t,;|\n{]+[ \t,;|]){2}"
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    rb"SQLite format 3": "a SQLite database, which a source names as its database and not as its path",
    rb"ARROW1": "an Arrow file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"From \S+ +\w{3} \w{3} +\d": "a mailbox",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"(?i)\s*<(\?xml|!doctype|html|graphml|gexf)": "XML or a web page",
    rb"(?i)\*vertices\s+\d": "a Pajek network",
    rb"(?i)(creator .*\s+)?graph\s*\[": "a GML graph",
    rb"(c\b.*\s+)*p [a-z]+ \d+ \d+\s|nodedef>|(strict )?(di)?graph\b.*\{\s": "a DIMACS, GDF or DOT graph",
    rb"\s*[\[(][\s\[(]*[\"'\d][^\])]*,[^\])]*[\])]+(,|\s*$|[\r\n])": "lists in brackets, not a table",
    _NETWORKX + rb"\{'(?!weight': [^,\n]*\}\r?\n)": "a networkx list with attributes other than weight",
    rb"version https://git-lfs": "a Git LFS pointer, not the data itself",
}
_JSON = re.compile(rb'(\s*(?:[#%`]|//).*\n)*+\s*(\[\s*(\{|\]\s*$)|\x1e?\{\s*["}])')


def open_records(
    path: Path, settings: FileFormat, wanted: Sequence[str | int], label: str, optional: Sequence[str | int] = ()
) -> Records:
    """Opens a file with the reader for its format. `wanted` are the caller's columns, which help to find the header.

    `optional` are those that the file may lack. JSON is searched to its end for both.
    """
    names = _names(wanted)
    file_format = settings.format or _binary_format(path, label)
    if file_format == "duckdb":
        return Database(path, settings, label)
    if file_format == "parquet":
        records: Records = Parquet(path, label)
    elif file_format == "xlsx":
        records = open_sheet(path, settings, names, label)
    else:
        records = _open_text(path, settings, names, _names(optional), label)
    if settings.query or (settings.table and not isinstance(records, JsonLines)):
        raise SpilloverError(f"{label}: table and query are for DuckDB files, and this is not one. Remove the setting.")
    return records


def _names(columns: Sequence[str | int]) -> list[str]:
    return [column for column in columns if isinstance(column, str) and not column.isdigit()]


def _binary_format(path: Path, label: str) -> str | None:
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise SpilloverError(f"{label}: {error.strerror}. Check the path.") from error
    if re.match(rb"PAR1([^\t-\r -~]|$)", start) or (not start and path.suffix == ".parquet"):
        return "parquet"
    if is_duckdb(path):
        return "duckdb"
    if start.startswith(ZIP) and data_files(path, label, None, is_log=False) == [""]:  # a zip file, but no archive
        return "xlsx"
    _refuse_unsupported(start, label)
    return None


def _refuse_unsupported(start: bytes, label: str) -> None:
    for mark, kind in _UNSUPPORTED.items():
        if re.match(mark, start):
            raise SpilloverError(f"{label}: this is {kind}. Export the table as CSV, Parquet or JSON Lines.")


def _open_text(path: Path, settings: FileFormat, wanted: list[str], optional: list[str], label: str) -> Records:
    ahead = list(islice(text_blocks(path, settings.encoding, label), 3))
    start, is_whole = b"".join(ahead[:2]), len(ahead) < 3

    def blocks() -> Iterator[bytes]:
        return iter(ahead) if is_whole else text_blocks(path, settings.encoding, label)

    if settings.format is None:
        _refuse_unsupported(start[:256], label)
        head = start[:4096]
        if len(re.findall(rb"[\x04-\x08\x0e-\x19]", head)) > 2 + len(head) / 50 or head.startswith(b"PAR1\x15"):
            raise SpilloverError(
                f"{label}: this is not CSV, Parquet, JSON Lines, a workbook or a DuckDB file. "
                "Export it as one of those; if it is packed Parquet, unpack it."
            )
    if settings.format == "jsonl" or (settings.format is None and _is_json(start, settings.delimiter)):
        return JsonLines(blocks, start, wanted, optional, settings.table, label)
    if settings.format is None and re.match(_NETWORKX + rb"\{('weight': [^,\n]*)?\}\n", start):
        plain = partial(_without_dicts, is_weighted=b"'weight'" in start)
        return Delimited(lambda: map(plain, blocks()), plain(start), settings, wanted, label)
    table = Delimited(blocks, start, settings, wanted, label)
    if "." in "".join(wanted) and None in map(table.find, wanted):  # the header has only the columns that hold fields
        holders = [name if table.find(name) is not None else name.partition(".")[0] for name in wanted]
        table = Delimited(blocks, start, settings, _names(holders), label)
    above = table.layout.lines_above_data
    if not table.names and (not is_whole or above < start.count(b"\n")):
        raise SpilloverError(f"{label}: the first {above:,} lines hold no rows. Remove what is above the table.")
    return table


def _without_dicts(block: bytes, is_weighted: bool) -> bytes:
    """Rewrites the lines of networkx's write_edgelist, such as "1 2 {'weight': 0.5}". A missing weight is 1."""
    block = re.sub(rb"(.)\{\}\n", rb"\g<1>1\n" if is_weighted else b"\n", block)
    return re.sub(rb"\{'weight': (?:np\.\w+\()?([^,)}]*)\)?\}\n", rb"\1\n", block)


def _is_json(start: bytes, delimiter: str | None) -> bool:
    """Whether the text is JSON, judged on several lines because the first may be a broken one, or else a header."""
    lines = start[:65536].split(b"\n")[:20]
    if delimiter and delimiter.encode() in lines[0] and b'"' not in lines[0]:
        return False
    return bool(_JSON.match(start)) or sum(line.startswith(b'{"') for line in lines) * 2 > len(lines)
