"""Lists of recipients, and words that stand for nobody."""

import csv
import io
import json
import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets.errors import SpilloverError
from tests.support.pipeline import rows, write_settings

COLUMNS = {"source": "source", "target": "target", "behavior": "behavior", "time": "time"}


def as_csv(pairs):
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *((source, cell, "share", "2026-01-05") for source, cell in pairs)])
    return text.getvalue()


def as_parquet(write, **columns):
    count = len(columns["target"])
    table = pa.table({"source": ["u0"] * count, "behavior": ["share"] * count, "time": [1767571200] * count} | columns)
    pq.write_table(table, path := write(b"", "log.parquet"))
    return path


SPELLINGS = {
    "json": json.dumps,
    "python": repr,
    "tuple": lambda ids: repr(tuple(ids)),
    "numpy": lambda ids: str(np.array(ids)),
    "numpy scalars": lambda ids: repr(list(np.array(ids))),
    "spark": lambda ids: f"[{', '.join(map(str, ids))}]",
    "postgres": lambda ids: "{" + ",".join(map(str, ids)) + "}",
    "r": lambda ids: f"c({json.dumps(ids)[1:-1]})" if ids else "character(0)",
    "frozenset": lambda ids: repr(frozenset(ids)),
    "rails": lambda ids: "---\n" + yaml.safe_dump(ids) if ids else "--- []\n",
    "mongodb": lambda ids: json.dumps([{"$oid": str(each)} for each in ids]),
    **{repr(mark): lambda ids, mark=mark: mark.join(map(str, ids)) for mark in ("; ", ", ", *";,| \n\t\x02")},
}


@pytest.mark.parametrize("name", [lambda n: n, lambda n: n + 100, "u{}".format, "a{}@example.org".format])
@settings(max_examples=20)
@given(
    st.sampled_from(list(SPELLINGS)),
    st.lists(st.lists(st.integers(1, 6), max_size=3, unique=True), min_size=6, max_size=9),
)
def test_each_recipient_gets_one_event_however_the_list_is_spelled(read, name, spelling, lists):
    given = [(name(row % 6 + 1), [name(each) for each in ids]) for row, ids in enumerate(lists)]
    found = read(as_csv((source, SPELLINGS[spelling](ids)) for source, ids in given))
    expected = [(str(source), each) for source, ids in given for each in map(str, ids)]
    expected += [(str(source), None) for source, ids in given if not ids]
    assert sorted(found.rows("source", "target"), key=str) == sorted(expected, key=str)


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ([("auth0|1", "auth0|2"), ("auth0|3", "google|4")], ["auth0|2", "google|4"]),
        ([("auth0|1", "auth0|2;auth0|3")], ["auth0|2", "auth0|3"]),
        ([("Lee, Ann", "Ray, Bob")], ["Ray, Bob"]),
        ([("Lee, Ann", "Ray, Bob; Lee, Ann")], ["Lee, Ann", "Ray, Bob"]),
        ([("Ann Lee", "Acme, Inc.")], ["Acme, Inc."]),
        ([("ann", "Bob Ray"), ("bob", "Ann Lee")], ["Bob Ray", "Ann Lee"]),
        ([("{6B29FC40-CA47}", "{7C30AD51-DB58}")], ["{7C30AD51-DB58}"]),
        ([("Al <a@x.org>", '"Ray, Bob" <b@x.org>, Cy <c@x.org>')], ['"Ray, Bob" <b@x.org>', "Cy <c@x.org>"]),
        ([("ann", '["bob", "bob", null, "NULL"]')], ["bob"]),
        ([("ann", "[\"o'neil\", 'b,c']")], ["b,c", "o'neil"]),
        ([("ann", '"bob"')], ["bob"]),
        ([("7", "[8.0, 9.0]")], ["8", "9"]),
        ([("12,345", "54,321")], ["54321"]),
        ([("auth0|1", "{auth0|2,auth0|3}"), ("auth0|1", "[auth0|4]")], ["auth0|2", "auth0|3", "auth0|4"]),
        ([("a@x.org", "auth0|52"), ("a@x.org", "undisclosed-recipients:;")], ["auth0|52", None]),
        ([("ann", "bob;cy"), ("ann", "di,ed"), ("ann", "[flo gus]")], ["bob", "cy", "di", "ed", "flo", "gus"]),
        ([("Ann Lee", "[Bob Ray]")], ["Bob Ray"]),
        ([("1", "[2. 3.]"), ("1", "[1.000002e+06]"), ("1", "c(4L, 5L)")], ["2", "3", "1000002", "4", "5"]),
        ([("1", "array([5, 7], dtype=int32)"), ("1", '"[8]"'), ("1", '"[]"')], ["5", "7", "8", None]),
        ([("a", "[ObjectId('65a'), u'b']"), ("a", "{Yg==,Yw==}")], ["65a", "b", "Yg==", "Yw=="]),
        ([("a", "{0x1F,12e3,1_0}"), ("a", "[0x2a]")], ["0x1F", "12e3", "1_0", "0x2a"]),
        ([("a", "b"), ("a", "c"), ("a", "d"), ("a", "{to=7}"), ("a", "[{to -> 7}]"), ("a", '"to"=>"7"')], [*"bcd"]),
        ([("1", "[0 1 2 ... 1997 1998 1999]")], []),
        ([("1", "2.0"), ("1", "system")], ["2", "system"]),
        ([("u1", "u8 u9"), ("u2", "u7 u6")], ["u8", "u9", "u6", "u7"]),
        ([("u1", "Room 9"), ("u2", "u7")], ["Room 9", "u7"]),
        ([("1", '{"$numberLong": "4294967306"}'), ("1", "(blank)")], ["4294967306", None]),
    ],
)
def test_a_mark_inside_an_id_is_no_separator(read, pairs, expected):
    assert read(as_csv(pairs)).column("target") == expected


def test_list_separator_overrules_what_the_cells_suggest(read):
    assert read(as_csv([("ann", "u1;u2")]), list_separator="none").column("target") == ["u1;u2"]
    assert read(as_csv([("ann", "bob and cy")]), list_separator=" and ").column("target") == ["bob", "cy"]


@pytest.mark.parametrize("kind", [pa.list_(pa.string()), pa.large_list(pa.int64()), pa.list_(pa.float64())])
def test_a_parquet_list_is_a_list(read, write, kind):
    lists = pa.array([[1, 2], [], None, [None, 3]]).cast(kind)
    assert read(as_parquet(write, target=lists)).rows("line", "target") == [
        (1, "1"),
        (1, "2"),
        (2, None),
        (3, None),
        (4, "3"),
    ]


@pytest.mark.parametrize(("cell", "expected"), [("u1;u2", ["u1", "u2"]), ('["u1"]', ["u1"]), ("undefined", [None])])
def test_one_unusual_cell_is_found_far_down_a_parquet_file(read, write, cell, expected):
    assert read(as_parquet(write, target=["u9"] * 5000 + [cell])).column("target")[5000:] == expected


def test_several_columns_may_name_recipients(read):
    log = "from,to,cc,time\nu1,u2;u3,u3;u4,2026-01-05\nu2,,,2026-01-05\n"
    found = read(log, behavior="mail", columns={"source": "from", "target": ["to", "cc"]})
    assert found.column("target") == ["u2", "u3", "u4", None]


def test_one_event_of_each_row_is_the_first(read, write):
    found = read(as_csv([("u0", "u1;u2;u3"), ("u0", ""), ("u4", "u5")]))
    assert found.rows("line", "is_first") == [(2, True), (2, False), (2, False), (3, True), (4, True)]
    assert read(as_parquet(write, target=["u1", "u2"])).column("is_first") == [True, True]


def test_a_row_that_cannot_be_read_is_rejected_once(read):
    found = read('source,target,behavior,time\nu1,u2;u3,share,never\nu1,"[1, 1.23457E+17]",share,2026-01-05\n')
    assert not found.events and list(found.rejected) == [2, 3]


@pytest.mark.usefixtures("no_dagster")
def test_the_events_of_one_row_are_not_repeats_of_each_other(spillover, tmp_path):
    row = {"id": "e1", "source": "u1", "target": ["u2", "u3"], "behavior": "share", "time": "2026-03-01"}
    (tmp_path / "log.jsonl").write_text(f"{json.dumps(row)}\n" * 2 + json.dumps(row | {"id": None, "time": "x"}))
    source = {"path": "log.jsonl", "columns": COLUMNS | {"event_id": "id"}}
    write_settings(tmp_path, sources=[source], experiments={})
    assert "dropped as repeats" not in spillover("run", "-p", tmp_path).err
    assert rows(tmp_path, "SELECT target FROM interactions ORDER BY 1") == [("u2",), ("u3",)]
    assert rows(tmp_path, "SELECT rows_read, stored, rejected, repeated FROM row_accounting") == [(5, 2, 1, 2)]


@pytest.mark.parametrize(
    "word", ["NULL", "undefined", "None", "nil", "[deleted]", "(not set)", "-1", "[object Object]"]
)
def test_a_word_for_nobody_is_no_user(read, word):
    log = as_csv([("ann", word), (word, "bob")])
    assert read(log).rows("source", "target") == [("ann", None)]
    assert read(log).rejected == {3: f'the source "{word}" stands for nobody'}
    assert not read(log, skip_anonymous=True).rejected
    assert read(log, somebody=[word]).rows("source", "target") == [("ann", word), (word, "bob")]


def test_a_number_may_stand_for_nobody(read, write):
    path = as_parquet(write, target=[0, -1, 5])
    assert read(path).column("target") == ["0", None, "5"]
    assert read(path, nobody=0).column("target") == [None, None, "5"]


@pytest.mark.usefixtures("no_dagster")
def test_a_run_says_once_what_it_took_for_nobody(spillover, tmp_path):
    (tmp_path / "logs").mkdir()
    write_settings(tmp_path, sources=[{"path": "logs", "columns": COLUMNS}], experiments={})
    said = []
    for days in ("01", "02"), ("03",):
        for each in days:
            (tmp_path / f"logs/{each}.csv").write_text(as_csv([("ann", "NULL")]).replace("01-05", f"03-{each}"))
        said.append(spillover("run", "-p", tmp_path).err.count('A target of "NULL" is taken for nobody'))
    assert said == [1, 0]


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pa.array([Decimal(0), Decimal(1000)], pa.decimal128(38, 9)), ["0", "1000"]),
        (pa.array(["ann", None], pa.string_view()), ["ann", None]),
        (pa.array([b"ann", None], pa.binary_view()), ["ann", None]),
    ],
)
def test_an_id_does_not_change_with_its_type(read, write, column, expected):
    assert read(as_parquet(write, target=column, time=["2026-01-05"] * 2)).column("target") == expected


@pytest.mark.parametrize("spell", [lambda id: id.bytes, lambda id: str(id).upper(), lambda id: repr([id])])
def test_a_target_uuid_is_spelled_as_the_sources_are(read, write, spell):
    one, other = uuid.UUID(int=2**127 + 10), uuid.UUID(int=2**127 + 11)
    assert read(as_parquet(write, source=[str(one)], target=[spell(other)])).column("target") == [str(other)]


def test_json_numbers_keep_their_digits_or_are_rejected(read):
    ids = "7", "7.0", "12345678901234567890123", "1.2345678901234567e18"
    found = read("".join(f'{{"source": 1, "target": {each}, "behavior": "a", "time": 1767571200}}\n' for each in ids))
    assert found.column("target") == ["7", "7", "12345678901234567890123"] and "was rounded" in found.rejected[4]


def test_an_object_is_never_an_id(read, write):
    for log in as_csv([("u1", "{}"), ("u1", '{"to": "u2"}')]), as_parquet(write, target=[[{"id": 1}]]):
        with pytest.raises(SpilloverError, match=r"holds objects, not ids.*Name the field"):
            read(log)
    found = read(as_csv([("u1", "u2"), ("u1", "u3"), ("u1", "{'to': 2}"), ('["u1"]', "u2")]))
    assert len(found.events) == 2 and all("is an object or a list" in found.rejected[line] for line in (4, 5))


def test_a_word_for_nobody_or_a_damaged_id_ties_nothing_and_loses_no_users_row(read):
    cells = ["a,#N/A", "a,null", ",null", ",#N/A", "null,c1", ",c1"]
    log = "source,cookie,time\n" + "".join(f"{each},2026-03-01\n" for each in cells)
    found = read(log, behavior="view", columns={"anonymous": "cookie"})
    assert [event["anonymous_id"] is None for event in found.events] == [True, True, False, False]
    assert found.rejected == {4: "the source is empty", 5: 'the anonymous "#N/A" is a spreadsheet error'}
