import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.events import open_events

HEADER = "source,target,behavior,time\n"
BODY = "007,7,share,2026-01-05T10:00:00Z\nZoë,12345678901234567890123,message,2026-01-06T11:30:00Z\n"
CLEAN = HEADER + BODY
EVENTS = [
    ("007", "7", "share", "2026-01-05 10:00:00"),
    ("Zoë", "12345678901234567890123", "message", "2026-01-06 11:30:00"),
]
POSITIONS = {"columns": {"source": 1, "target": 2, "time": 3}, "behavior": "message"}


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(**members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:bz2") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(f"network/{name}")
            member.size = len(content.encode())
            archive.addfile(member, io.BytesIO(content.encode()))
    return packed.getvalue()


ORDINARY = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "double colons": CLEAN.replace(",", "::"),
    "runs of spaces": each_line(lambda line: "  " + line.replace(",", "   ") + " "),
    "space after commas": CLEAN.replace(",", ", "),
    "quoted, between spaces": each_line(lambda line: '"' + line.replace(",", '" "') + '"'),
    "quoted": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "trailing comma": each_line(lambda line: line + ","),
    "reversed columns": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "header in another case": " Source ,TARGET,Behavior,Time\n" + BODY,
    "header in a comment": "# " + CLEAN,
    "header in an unspaced comment": "#" + CLEAN,
    "underlined header": HEADER + "---,---,---,---\n" + BODY,
    "comments": '# made by "export\n%second\n' + HEADER + "% a, b, c, d\n#note\n" + BODY,
    "title": "Weekly export\nMade on,2026-01-07,,\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n   \n,,,\n"),
    "joined files": CLEAN.replace("Zoë", "\ufeff" + HEADER + "Zoë"),
    "a NUL after a field": CLEAN.replace("share", "share\0"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decomposed accents": CLEAN.replace("ë", "e\u0308"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(HEADER.encode()) + gzip.compress(BODY.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"log.edges": CLEAN, "log.node_labels": "1,1", "readme.html": "<html>"}),
    "tar": tarred(**{"out.log": CLEAN, "README.log": "about", "meta.log": "name: log", "rel.log.kind": "1"}),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_a_clean_one(read, name):
    found = read(ORDINARY[name])
    assert found.rows("source", "target", "behavior", "time") == EVENTS
    assert not found.rejected


@pytest.mark.parametrize(
    "content",
    [
        "1 2 86400\n3 4 86401\n",
        "from to when\n1 2 86400\n3 4 86401\n",
        "% sym unweighted\n% 2 4 4\n1 2\t86400 \n3  4\t86401\n",
        "My messages\n\n1,2,86400\n#5,6,86400\n3,4,86401\n",
        "%-----, a long preamble\n" * 150 + "1 2 86400\n3 4 86401\n",
        "#Edges: 2 here\n1 2 86400\n3 4 86401\n",
    ],
    ids=range(6),
)
def test_columns_by_position_are_found_with_or_without_a_header(read, content):
    found = read(content, **POSITIONS)
    assert found.rows("source", "target", "day") == [("1", "2", "1970-01-02"), ("3", "4", "1970-01-02")]
    assert not found.rejected


@pytest.mark.parametrize("damaged", ["1 2", "1 2 never", "17", "1 2 3 4"])
def test_a_damaged_first_row_is_not_taken_for_a_title_or_header(read, damaged):
    found = read(f"{damaged}\n1 2 1700000000\n3 4 1700000001\n", **POSITIONS)
    assert (len(found.events), list(found.rejected)) == (2, [1])


@pytest.mark.parametrize("log", ["1 2 2026-01-05 23:30:00+02:00\n", "a,b,Date,Time\n1,2,2026-01-05,9:30 PM\n"])
def test_a_time_of_day_in_the_next_field_belongs_to_the_date(read, log):
    assert read(log, **POSITIONS).column("time") == ["2026-01-05 21:30:00"]


def test_an_id_may_start_with_a_comment_mark(read):
    log = "#python,ann,1700000000\nbob,#go,1700000000\n# a, b, c\n%20,cy,1700000000\n"
    assert read(log, **POSITIONS).column("source") == ["#python", "bob", "%20"]
    assert read(log, **POSITIONS, comments=True).column("source") == ["bob"]


def test_each_bad_row_has_its_line_and_reason(read):
    found = read(
        "# export\nsource,target,behavior,time,value,note\n\n"
        'a,b,share,2026-01-05,1,"two\nlines"\n'
        ",b,share,2026-01-05,1,\n"
        "a,b,,2026-01-05,1,\n"
        "a,b,share,2026-02-30,1,\n"
        "a,b,share,,1,\n"
        "a,b,share,2026-01-05,many,\n"
        "a,b\n"
        "a,b,share,2026-01-05,1,x,y\n"
        '"a,b,share,2026-01-05,1,\n'
        "1.23457E+17,b,share,2026-01-05,1,\n"
        "#REF!,b,share,2026-01-05,1,\n"
        'c,,watch,2026-01-05,,5" screen\n'
        "Total,,,,9,\n",
        columns={name: name for name in ("source", "target", "behavior", "time", "value")},
    )
    assert found.rows("line", "source", "target", "value") == [(4, "a", "b", 1), (16, "c", None, None)]
    causes = {
        6: "source is empty",
        7: "behavior is empty",
        8: '"2026-02-30"',
        9: "time is empty",
        10: '"many" is not a number',
        11: "2 fields where the header has 6",
        12: "7 fields",
        13: "never closed",
        14: "rounded",
        15: "spreadsheet error",
        17: "total",
    }
    assert list(found.rejected) == list(causes)
    assert all(cause in found.rejected[line] for line, cause in causes.items())


def test_quotes_after_a_backslash_stay_in_their_field(read):
    found = read('note,source,target,behavior,time\n"say \\"hi\\" now, please",a,b,share,2026-01-05\n')
    assert found.rows("source", "target") == [("a", "b")]


@pytest.mark.parametrize("delimiter", "\t,;")
def test_two_stray_quotes_do_not_swallow_the_rows_between(read, delimiter):
    log = '1,2,1700000000,"so\n3,4,1700000000,ok\n5,6,1700000000,12"\n'.replace(",", delimiter)
    with pytest.raises(SpilloverError, match=r"line 1: a quote spans 3 lines.*Set quote"):
        read(log, **POSITIONS)
    assert read(log, **POSITIONS, quote="none").column("source") == ["1", "3", "5"]


@pytest.mark.parametrize("place", range(5))
def test_no_message_is_taken_for_a_comment_or_for_other_rows(read, place):
    texts = ["hello"] * 9 + ["# Title", "% done", "## Part", "```python", "a, b\n1,2,3,4,5", "x\na,b,c,d,e\nf,g,h,i,j"]
    log = pd.DataFrame({"source": range(len(texts)), "target": 99, "behavior": "message", "time": "2026-03-01 10:00"})
    log.insert(place, "text", texts)
    found = read(
        log.to_csv(index=False) + "# exported in May\n", columns={name: name for name in log if name != "text"}
    )
    assert (found.column("source"), found.rejected) == (list(log.source.astype(str)), {})


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7.0", "", "12.0"], ["7", None, "12"]),
        (["7.0", "7", "07"], ["7.0", "7", "07"]),
        (["1e+05", "1e5", "99999"], ["100000", "1e5", "99999"]),
        (['"1,000"', "999", '"12,345,678"'], ["1000", "999", "12345678"]),
        (['"1,000"', "1000"], ["1,000", "1000"]),
        (["7", "NULL", "\\N"], ["7", None, None]),
        (["ann", "NA", "null", "Nan"], ["ann", None, None, "Nan"]),
        (["7.0", "8", "undefined"], ["7", "8", None]),
    ],
)
def test_what_an_export_did_to_ids_is_undone_and_no_more(read, cells, expected):
    assert read(HEADER + "".join(f"1,{cell},share,2026-01-05\n" for cell in cells)).column("target") == expected


def test_leading_zeros_survive_however_late_they_come(read, tiny_blocks):
    found = read(HEADER + "7,8,share,2026-01-05\n" * 12 + "007,8,share,2026-01-05\n")
    assert found.rows("line", "source")[-2:] == [(13, "7"), (14, "007")]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Мария Иван Ольга"),
        ("gbk", "李明 张伟 刘洋"),
        ("cp1253", "Μαρία Νίκος Αθήνα Γιώργος"),
        ("shift_jis", "山田 さくら、"),
        ("cp1251", "Мария"),
        ("cp1250", "Michał Wójcik Jędrzej"),
        ("mac_roman", "José Muñoz"),
        ("cp850", "André"),
    ],
)
def test_another_script_needs_the_encoding_setting(read, encoding, names):
    names = names.split() * 5
    log = (HEADER + "".join(f"{name},b,share,2026-01-05\n" for name in names)).encode(encoding)
    found = read(log)
    assert not found.events and "set encoding" in found.rejected[2]
    assert read(log, encoding=encoding).column("source") == names


@pytest.mark.parametrize("name", ["Zoë", "Ângela", "Conceição", "d’Arc", "Šárka"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_one_accent_late_in_a_file_is_the_same_user_in_every_encoding(read, tiny_blocks, name, encoding):
    log = HEADER + "a,b,share,2026-01-05\n" * 4 + f"{name},b,share,2026-01-05\n"
    assert read(log.encode(encoding)).column("source") == ["a"] * 4 + [name]


@pytest.mark.parametrize(("usual", "stray"), [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_row_in_another_encoding_makes_no_second_user(read, usual, stray):
    row = "Zoë,b,share,2026-01-05\n"
    assert read(HEADER.encode() + row.encode(stray) + row.encode(usual) * 3).column("source") == ["Zoë"] * 4


def test_a_byte_that_is_no_text_spoils_only_its_own_cell(read):
    found = read(
        f"{HEADER[:-1]},note\nZoë,b,share,2026-01-05,?\n?,b,share,2026-01-05,\n".encode().replace(b"?", b"\x81")
    )
    assert found.column("source") == ["Zoë"] and "set encoding" in found.rejected[3]


@pytest.mark.parametrize(
    "cells",
    [["Määttä", "Hämäläinen"], ["créé", "cœur", "déjà\xa0: «\xa0étés\xa0»"], ["Þórður"], ["€5", "18–24", "20°", "m³"]],
)
def test_cp1252_is_read_however_dense_its_accents_are(read, cells):
    log = HEADER + "".join(f"1,2,{cell},2026-01-05\n" for cell in cells * 9)
    assert read(log.encode("cp1252")).column("behavior") == cells * 9


def test_rows_with_more_fields_than_the_header_are_not_read_shifted(read):
    found = read(HEADER + "".join(f'"{n}",{line}\n' for n, line in enumerate(BODY.splitlines(), 1)))
    assert not found.events and "5 fields where the header has 4" in found.rejected[2]


def test_a_backslash_outside_quotes_is_text_as_spark_writes_it(read):
    notes = [r'"say \"hi\", please"', "C:\\logs\\", r'"a, C:\\"', "¯\\"]
    found = read("note," + HEADER + "".join(f"{note},CORP\\ann,bob,share,2026-01-05\n" for note in notes))
    assert (found.rows("source", "target"), found.rejected) == ([("CORP\\ann", "bob")] * 4, {})


@pytest.mark.parametrize(
    "notes",
    [
        [("", " "), ("C:\\", "\n")],
        [("\\", "\\,\\,,,"), (',"', '\\,\\"\\')],
        [(' \\,,\\"', ""), ("", ',\\" ')],
    ],
)
def test_backslashes_in_a_standard_csv_file_join_and_lose_no_rows(read, notes):
    log = pd.DataFrame(notes, columns=["note", "more"]).assign(target="x", behavior="share", time="2026-01-05")
    log.insert(0, "source", ["ann", "bob"])
    found = read(log.to_csv(index=False))
    assert (found.rows("source", "target"), found.rejected) == ([("ann", "x"), ("bob", "x")], {})


def test_a_backslash_that_escapes_nothing_stays_beside_one_that_does(read):
    found = read("note," + HEADER + "a\\,b,ann,\\N,share,2026-01-05\n")
    assert found.rows("source", "target") == [("ann", None)]


@pytest.mark.parametrize("content", ["", "\n\n", HEADER, "# nothing today\n", gzip.compress(b"")])
def test_a_file_with_no_rows_has_no_events(read, content):
    found = read(content)
    assert (found.events, found.rejected) == ([], {})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("target", "targets"), 'no column "target". Did you mean "targets"'),
        (CLEAN + "target,source,behavior,time\n" + BODY, "line 4: a second header"),
        ("#note\n" * 1200 + CLEAN, "the first 1,... lines hold no rows"),
        (BODY, "no header was found"),
        (CLEAN.replace("target", "behavior"), "both named"),
        (gzip.compress((CLEAN * 50).encode())[:-20], "damaged or cut short"),
        (zipped(a=CLEAN, b="name\nann\n"), "b: there is no column.*set members"),
        (b"SQLite format 3\0", "SQLite database"),
        ("<!DOCTYPE html><html>Not found", "web page"),
        (bytes(range(256)) * 4, "not CSV"),
        (CLEAN + "x" * 2_100_000 + "\n", "line 4: the line is longer than the limit of 2 MiB"),
    ],
    ids=range(11),
)
def test_an_unreadable_file_is_named_with_the_cause(read, content, message):
    with pytest.raises(SpilloverError, match=f"^log.csv.*{message}"):
        read(content)


def test_a_line_just_within_the_limit_is_read(read):
    found = read(f"source,target,behavior,time,note\na,b,share,2026-01-05,{'x' * 2_000_000}\n")
    assert found.column("source") == ["a"]


def test_settings_override_what_would_be_detected(read):
    log = "1~2~3\nann,x~bob~1700000000\n"
    assert read(log, **POSITIONS, delimiter="~", header=True).column("source") == ["ann,x"]
    assert read(log, **POSITIONS, delimiter="~", skip=1).column("source") == ["ann,x"]
    assert list(read("a b c\n1 2 3\n", **POSITIONS, header=False).rejected) == [1]


def test_a_source_must_say_what_its_events_are(read):
    with pytest.raises(SpilloverError, match="Set behavior"):
        read("1 2 3\n", columns=POSITIONS["columns"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "facts"),
    [
        ("CollegeMsg.txt.gz", POSITIONS, (59_835, 1_899, "2004-04-15", "2004-10-26")),
        (
            "higgs-activity_time.txt.gz",
            {"columns": {"source": 1, "target": 2, "time": 3, "behavior": 4}},
            (563_069, 304_691, "2012-07-01", "2012-07-07"),
        ),
    ],
)
def test_public_logs_have_their_published_counts(datasets, name, settings, facts):
    source = Source(path=name, **settings)
    with duckdb.connect() as connection, open_events(connection, datasets / name, source, "UTC", name) as events:
        query = f"""SELECT count(*) // 2, count(DISTINCT id), min(day)::VARCHAR, max(day)::VARCHAR
                    FROM (SELECT unnest([source, target]) AS id, day FROM {events.relation} WHERE reason IS NULL)"""
        assert connection.execute(query).fetchone() == facts


def test_an_open_quote_between_tabs_is_text_in_a_row_that_has_all_its_fields(read):
    titles = ["Feed", '"It was a dark', '"Dune" is back', '"cut\tshort']
    log = "source\ttarget\tbehavior\ttime\n" + "".join(f"a\tb\t{title}\t2026-01-05\n" for title in titles)
    found = read(log)
    assert found.column("behavior") == titles[:3] and list(found.rejected) == [5]
