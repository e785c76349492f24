"""Files are written by Python's csv module, so the reader is checked against a writer that it shares nothing with."""

import csv
import gzip
import io
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats import text
from spillover_assets.sources.formats.fields import Dialect, whole_rows
from spillover_assets.sources.tables import read_table

NAMES = ["source", "target", "behavior", "time", "note"]
IDS = st.from_regex(r"0{0,2}[1-9]\d{0,24}|[a-zé]([a-z,;'\" é]{0,6}[a-z])?", fullmatch=True).filter(str.isprintable)
IDS = IDS.map(lambda name: unicodedata.normalize("NFC", name)).filter(lambda name: name.replace("é", "").isascii())
NOTES = st.text('ab,;"\n #', max_size=8)
GOOD = st.tuples(IDS, IDS, st.sampled_from(["share", "like"]), st.integers(10**9, 2 * 10**9).map(str), NOTES)
BAD = st.sampled_from([("", "b", "share", "0", ""), ("a", "b", "share", "x", ""), ("a", "b"), tuple("abcdefg")])
FILLER = st.sampled_from(["", "  ", "# a comment", "% another, with; marks"])


@given(
    rows=st.lists(GOOD | BAD | FILLER, max_size=12),
    delimiter=st.sampled_from(",;\t|"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    packed=st.booleans(),
    block=st.sampled_from([97, 1 << 20]),
)
def test_every_record_is_an_event_or_rejected_on_its_own_line(
    read, rows, delimiter, ending, encoding, quoting, packed, block
):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerow(NAMES)
    events, rejected = [], []
    for row in rows:
        line = file.getvalue().count("\n") + 1
        if isinstance(row, str):
            file.write(row + "\n")
            continue
        writer.writerow(row)
        if len(row) == 5 and len(row[3]) == 10:
            events.append((line, *row[:3]))
        else:
            rejected.append(line)
    content = file.getvalue().replace("\n", ending).encode(encoding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block)
        found = read(gzip.compress(content) if packed else content, list_separator="none", somebody=["nan", "nil"])
    assert found.rows("line", "source", "target", "behavior") == events
    assert list(found.rejected) == rejected


@given(st.text(st.characters(min_codepoint=0xA0, exclude_categories=["C"]), min_size=1, max_size=2))
@example("”")  # one of its bytes is no letter in cp1252
def test_utf_8_is_never_taken_for_another_encoding(write, word):
    content = f"user_id\n{word}\n".encode()
    assert b"".join(text.text_blocks(write(content), None, "log")) == content


@settings(max_examples=100)
@given(st.lists(st.lists(st.text('ab,"\né ', max_size=5), min_size=2, max_size=4), min_size=1), st.booleans())
def test_fields_are_those_that_the_csv_module_wrote(rows, with_stray_quote):
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(rows)
    extra = [['5" disk', "x"]] if with_stray_quote else []
    block = file.getvalue() + "".join(",".join(row) + "\n" for row in extra)
    [(_, lines)] = text.numbered_lines([block.encode()], "log")
    found = whole_rows(lines, np.arange(len(lines)), Dialect(","), 0)
    assert found.cells(np.arange(len(found.lines))) == [[cell.strip() for cell in row] for row in rows + extra]


@settings(max_examples=15)
@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=5))
def test_an_id_is_the_same_user_in_parquet_csv_and_json(read, write, ids):
    path = write(b"", "log.parquet")
    pq.write_table(pa.table({"source": ids, "time": [0] * len(ids)}), path)
    as_csv = "source,time\n" + "".join(f"{user},0\n" for user in ids)
    as_json = "".join(f'{{"source": {user}, "time": 0}}\n' for user in ids)
    for log in path, as_csv, as_json:
        assert read(log, columns={}, behavior="seen").column("source") == list(map(str, ids))


PIECES = [
    b"source",
    b"time",
    b"1",
    b"2026-01-05",
    b"3/4/26",
    b"\xff",
    b"\xc3\xa9",
    b"\0",
    *(bytes([mark]) for mark in b',;\t "#%\n\r{}[]:'),
]


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join))
def test_any_bytes_are_read_or_refused_with_a_message(read, write, content):
    path = write(content)
    try:
        found = read(path, columns={"source": 1, "time": 2}, behavior="seen")
        assert len(found.events) + len(found.rejected) <= len(content.splitlines()) + content.count(b"{")
        assert len(read_table(path, label="log.csv")) > 0
    except SpilloverError as error:
        assert str(error).startswith("log.csv")
