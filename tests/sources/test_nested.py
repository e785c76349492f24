"""Fields inside cells, rows inside an object, and keys that a file lacks."""

import csv
import io
import json

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spillover_assets.errors import SpilloverError
from tests.support.pipeline import rows, run_stages, write_settings

PLAIN = {"source": "u1", "behavior": "share", "time": "2026-03-01"}
COLUMNS = {name: name for name in PLAIN}
TO = COLUMNS | {"target": "about.to"}


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


@pytest.mark.parametrize(
    "cell",
    [
        '{"screen": "a.b", "to": 7}',
        '"{\\"to\\": \\"7\\"}"',
        '{\\"to\\": \\"7\\"}',
        "{'to': '7', 'score': nan, 'seen': True}",
        "{'tags': array(['x', 'y'], dtype=object), 'at': Timestamp('2026-03-01 10:00:00'), 'to': np.int64(7)}",
        "[{'key': 'n', 'value': {'int_value': 1.0}}\n {'key': 'to', 'value': {'int_value': 7.0}}]",
        '{"To": {"$numberLong": "7"}}',
        '[["screen", "feed"], ["to", "7"]]',
        '[{"name": "to", "value": 7.0}]',
        '[{"key": "n", "value": {"int_value": 1}}, {"key": "to", "value": {"string_value": null, "int_value": "7"}}]',
        '[{"screen": "feed"}, {"to": "7"}]',
    ],
)
@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_a_field_is_found_in_text(read, write, cell, form):
    frame = pd.DataFrame([PLAIN | {"about": each} for each in (None, cell, "{}")])
    saved = {
        "csv": frame.to_csv,
        "jsonl": lambda **_: frame.to_json(orient="records", lines=True),
        "parquet": frame.to_parquet,
    }
    found = read(write(saved[form](index=False)), columns=TO)
    assert found.column("target") == [None, "7", None] and not found.rejected


@pytest.mark.parametrize(
    "about",
    [
        pa.array([[("to", "7"), ("screen", "feed")], []], pa.map_(pa.string(), pa.string())),
        pa.array([[{"key": "to", "value": {"string_value": None, "double_value": 7.0}}], None]),
        pa.array([[{"to": 7}], []]),
        pa.array(['{"to": 7}', None], pa.json_()),
        pa.array(['{"to": 7}', None], pa.string_view()),
    ],
)
def test_a_field_is_found_in_parquet(read, write, about):
    pq.write_table(pa.Table.from_pylist([PLAIN] * 2).append_column("about", about), path := write(b""))
    assert read(path, columns=TO).column("target") == ["7", None]


def test_fields_go_deep_and_feed_every_role(read):
    inner = {"when": 1772323200, "$to": [{"user": {"id": 1}}, {"user": {"id": 12345678901234567890}}], "a.b": 2.5}
    columns = {"time": "x.y.when", "target": "x.y.$to.user.id", "value": "x.y.a.b"}
    log = lines(PLAIN | {"x": {"y": json.dumps(inner | {"on": True})}})
    found = read(log, columns=COLUMNS | columns, properties={"on": "x.y.on"})
    assert found.rows("target", "value", "day") == [
        ("1", 2.5, "2026-03-01"),
        ("12345678901234567890", 2.5, "2026-03-01"),
    ]
    assert found.column("properties") == ['{"on":"true"}'] * 2


@pytest.mark.parametrize("cell", ['{"to": "u', "{to=7}", "[{to=7}]", "{to -> 7}", '"to"=>"7"', "Row(to=7)"])
def test_a_mapping_that_cannot_be_parsed_is_rejected_and_not_taken_for_empty(read, cell):
    assert read(lines(PLAIN | {"about": cell}), columns=TO).rejected == {1: "about is not valid JSON"}


ROWS = [PLAIN | {"source": f"u{n}", "tags": [{"name": "a"}]} for n in range(3)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"time": "2026-03-09", "users": [{"id": 1}] * 9, "messages": ROWS}, indent=1),
        json.dumps({"data": {"page": {"items": ROWS}}, "padding": "x" * 2_200_000}),
        '{"events": [\n' + ",\n".join(map(json.dumps, ROWS)) + "\n]}",
        lines({"batch": ROWS[:2], "sentAt": "2026-03-09"}, {"batch": []}, {"batch": ROWS[2:]}),
        json.dumps({f"-Nk{n}": row for n, row in enumerate(ROWS)}),
        json.dumps([{"thread": 1, "posts": ROWS[:1]}, {"thread": 2, "posts": ROWS[1:]}]),
        json.dumps({"2026-03-01": ROWS[:1], "2026-03-02": ROWS[1:]}),
        json.dumps({"contacts": [{"name": "a", "time": 1}], "chats": [{"posts": ROWS[:1]}, {"posts": ROWS[1:]}]}),
        lines(*ROWS),
        "".join(map(json.dumps, ROWS)),
        json.dumps(ROWS[0] | {"text": "}{"}) + "\n" + " ".join(map(json.dumps, ROWS[1:])),
        "".join(json.dumps({"stream": "s", "logEvents": some}) for some in (ROWS[:2], ROWS[2:])),
        *(pd.DataFrame(ROWS).to_json(orient=orient) for orient in ("columns", "split", "index", "table")),
    ],
    ids=range(16),
)
def test_rows_are_found_inside_an_object(read, write, spillover, tmp_path, text):
    assert read(text, columns=COLUMNS).column("source") == ["u0", "u1", "u2"]
    assert "Guessed from 3 events" in spillover("init", tmp_path, "--from", write(text)).out


def test_an_object_that_was_cut_short_does_not_take_the_others_of_its_line_along(read):
    found = read(lines(ROWS[0]) + json.dumps(ROWS[1]) + json.dumps(ROWS[2]) + '{"source": "u3", "ti', columns=COLUMNS)
    assert found.rows("source", "line") == [("u0", 1), ("u1", 2), ("u2", 2)] and list(found.rejected) == [2]


@pytest.mark.parametrize("delimiter", ",|\t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONE, csv.QUOTE_MINIMAL])
def test_a_backslash_may_escape_a_delimiter_or_a_quote(read, delimiter, quoting):
    """The first as Snowflake and Redshift unload, and the second as Spark writes."""
    text = io.StringIO()
    quote = None if quoting == csv.QUOTE_NONE else '"'
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, quotechar=quote, escapechar="\\", doublequote=False)
    notes = [json.dumps({"text": "a|b", "to": n, "n": [1] * n}, separators=(",\t", ":")) for n in range(3)]
    writer.writerows([["about", *PLAIN], *([note, *PLAIN.values()] for note in notes)])
    found = read(text.getvalue(), columns=TO, delimiter=delimiter)
    assert found.column("target") == ["0", "1", "2"] and not found.rejected


def test_a_backslash_at_the_end_of_a_field_escapes_nothing(read):
    found = read("source,target,behavior,time\n" + "CORP\\,b,share,2026-01-05\n" * 3)
    assert found.column("source") == ["CORP\\"] * 3


def test_a_group_whose_rows_lack_a_key_is_read_too(read):
    text = json.dumps({"2026-03-01": [PLAIN | {"target": "u2"}], "2026-03-02": [PLAIN]})
    assert read(text, columns=COLUMNS | {"target": "target"}).column("target") == ["u2", None]


def test_a_list_that_is_like_the_rows_does_not_take_their_place(read):
    log = lines(PLAIN | {"replies": [PLAIN | {"source": "u2", "target": "u1"}]})
    assert read(log, columns=COLUMNS | {"target": "target"}).rows("source", "target") == [("u1", None)]


def test_two_lists_that_could_be_the_rows_need_table(read):
    text = json.dumps({"sent": ROWS[:1], "received": ROWS[1:]})
    with pytest.raises(SpilloverError, match=r"under sent or received\. Set table"):
        read(text, columns=COLUMNS)
    assert read(text, columns=COLUMNS, table="received").column("source") == ["u1", "u2"]
    assert len(read(text, columns=COLUMNS, table="*").events) == 3
    assert read('{"next": null, "events": []}', columns=COLUMNS).events == []


@pytest.mark.parametrize("about", [{"to": "u2"}, '{"to": "u2"}'])
def test_one_file_may_lack_a_key_but_not_all(tmp_path, about):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/1.json").write_text(lines(PLAIN | {"about": about}))
    (tmp_path / "logs/2.json").write_text(lines(PLAIN))
    (tmp_path / "logs/3.json").write_text("")
    write_settings(tmp_path, sources=[{"path": "logs", "columns": COLUMNS | {"target": "about.too"}}], experiments={})
    with pytest.raises(SpilloverError, match=r'sources\[1\]: no file of "logs" has a column "about.too". Did you mean'):
        run_stages(tmp_path)
    write_settings(tmp_path, sources=[{"path": "logs", "columns": TO}], experiments={})
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT target FROM interactions ORDER BY 1") == [("u2",), (None,)]


def test_a_duckdb_view_follows_the_files_that_it_reads(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/1.json").write_text(lines(PLAIN))
    with duckdb.connect(tmp_path / "app.duckdb") as connection:
        connection.execute("SET file_search_path = ?", [str(tmp_path)])
        connection.execute("CREATE VIEW events AS FROM read_json('logs/*.json')")
    write_settings(tmp_path, sources=[{"path": "app.duckdb", "columns": COLUMNS}], experiments={})
    run_stages(tmp_path)
    (tmp_path / "logs/1.json").write_text(lines(PLAIN | {"source": "corrected"}))
    (tmp_path / "logs/2.json").write_text(lines(PLAIN | {"time": "2026-03-02"}))
    run_stages(tmp_path)
    assert rows(tmp_path, "SELECT source FROM interactions ORDER BY day") == [("corrected",), ("u1",)]
    assert run_stages(tmp_path) == []


def test_an_emoji_stays_whole_in_json_that_is_inside_a_json_string(read):
    found = read(json.dumps(PLAIN | {"about": json.dumps({"to": "ann😀"})}) + "\n", columns=TO)
    assert found.column("target") == ["ann😀"]
