import gzip
import json
import os
import subprocess
import sys
from collections import Counter
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spillover_assets.config.sources import FileFormat
from spillover_assets.sources.guessing.columns import guess_source
from spillover_assets.stages.chain import load_project
from spillover_assets.studies.init.starter import fit_calendar
from tests.support.pipeline import rows
from tests.support.quick import run_up_to

START = 1_767_571_200  # 2026-01-05


def guessed_roles(file):
    return guess_source([(file, FileFormat(), "log")], {}, "log").columns


def log(header, row, count=60):
    def cells(n):
        users = {"a": n % 13 + 1, "b": n * 5 % 13 + 1}
        times = {"t": START + n * 43_200, "day": date(2026, 1, 5) + timedelta(n // 2)}
        return users | times | {"n": n, "kind": ("share", "message")[n % 2]}

    return header + "".join(row.format(**cells(n)) + "\n" for n in range(count))


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("", "{a} {b} {t}", {"source": 1, "target": 2, "time": 3}),
        ("", "{a} {b} {t} {kind}", {"source": 1, "target": 2, "time": 3, "behavior": 4}),
        ("% asym\n", "{a} {b} 1 {t}", {"source": 1, "target": 2, "time": 4}),
        ("", "{t}\t{a}\t{b}", {"source": 2, "target": 3, "time": 1}),
        ("", "{n}0\t10{a:02}\t10{b:02}\t{kind}\t{kind}", {"source": 2, "target": 3, "time": 1}),
        ("", "1,{t},{a},{b}", {"source": 3, "target": 4, "time": 2}),
        ("contact_time,day,id1,id2\n", "{n}0000,2,{a},{b}", {"source": "id1", "target": "id2", "time": "contact_time"}),
        (
            "from,to,ts,price\n",
            "1 0{a:02},1 0{b:02},{t},$1.5",
            {"source": "from", "target": "to", "time": "ts", "value": "price"},
        ),
        ("", "17000000{a:02} 17000000{b:02} {t}.5", {"source": 1, "target": 2, "time": 3}),
        ("", "17000000{a:02} 17000000{b:02} {n}000", {"source": 1, "target": 2, "time": 3}),
        ("", "{n},10{a:02},10{b:02},{t}", {"source": 2, "target": 3, "time": 4}),
        (",0,1,2\n", "{n},{a},{b},{t}", {"source": 2, "target": 3, "time": 4}),
        ("", "{a} {b} {n}000", {"source": 1, "target": 2, "time": 3}),
        ("", '"{day} 10:00:00" {a} {b} 1', {"source": 2, "target": 3, "time": 1}),
        (
            "id,event_id,Created At,toUserId,fromUserId,event_type,amount\n",
            "{n},e{n},{day},{b},{a},{kind},1.5",
            {
                "source": "fromUserId",
                "target": "toUserId",
                "time": "Created At",
                "behavior": "event_type",
                "value": "amount",
                "event_id": "event_id",
            },
        ),
        (
            "user_id,friend_id,source,signup_date,ts\n",
            "{a},{b},web,2020-01-01,{t}000",
            {"source": "user_id", "target": "friend_id", "behavior": "source", "time": "ts"},
        ),
        (
            "wer;wen;was;wann\n",
            "u{a};u{b};{kind};{day}",
            {"source": "wer", "target": "wen", "behavior": "was", "time": "wann"},
        ),
        (
            "user_id,video_id,started,seconds\n",
            "{a},{b},{day},3",
            {"source": "user_id", "time": "started", "value": "seconds"},
        ),
    ],
)
def test_columns_are_guessed_from_names_and_cells(write, header, row, expected):
    assert guessed_roles(write(log(header, row))) == expected


def test_times_are_found_below_thousands_of_unknown_ones(write):
    content = log("", "{a} {b} 1 0", 3000) + log("", "{a} {b} 1 {t}", 300)
    assert guessed_roles(write(content))["time"] == 4


def test_an_event_that_many_attend_is_not_an_id_of_deliveries(write):
    content = "event_id,from,to,time\n" + "".join(f"{n // 4},{n % 7},{n % 5},{START + n}\n" for n in range(9000))
    assert "event_id" not in guessed_roles(write(content))


def test_init_warns_of_a_log_between_users_and_things(spillover, write, tmp_path):
    assert "bipartite" in spillover("init", tmp_path, "--from", write(log("% bip positive\n", "{a} {b} 1 {t}"))).err


def test_init_says_what_it_guessed_and_writes_a_project_that_fits(spillover, tmp_path):
    (tmp_path / "log.txt").write_text(
        log("", "{a} {b} {t} {kind}") + "1 2 0 share\n1 2 never share\n" + log("", "{a} {b} {t} share")
    )
    outcome = spillover("init", tmp_path / "project", "--from", tmp_path / "log.txt")
    assert "column 4" in outcome.out
    assert "share (91), message (30)" in outcome.out
    assert "line 62" in outcome.err
    assert "years from the rest" in outcome.err
    project = load_project(tmp_path / "project")
    assert (project.start, project.end, project.graph.window_days) == (date(2026, 1, 5), date(2026, 2, 3), 14)
    assert (project.graph.strength, project.clustering.max_cluster_size) == ("forecast", "auto")
    assert (project.sources[0].path, project.sources[0].sparse) == ("../log.txt", False)
    assert project.experiments["example"].start == project.first_snapshot


def test_init_names_the_columns_that_it_leaves_unused_and_can_take_one_as_the_value(spillover, write, tmp_path):
    path = write(log("from,to,time,coins\n", "{a},{b},{t},{n}"))
    assert json.loads(spillover("init", tmp_path / "a", "--from", path, "--json").out)["unused"] == ["coins"]
    assert "unused" not in spillover("init", tmp_path / "b", "--from", path, "--value", "coins").out.split()
    assert load_project(tmp_path / "b").sources[0].mapping["value"] == "coins"


def test_any_text_survives_the_project_file(spillover, write, tmp_path):
    names = ["no", "007", "null", "a: b", "it's #1", "1.10", "é {x}", "~", "08"]
    body = "".join(f"{n},{n + 1},{name},{START + n * 3 * 86_400}\n" for n, name in enumerate(names))
    path = write("null,to: x,type,*when\n" + body, "my [log]: #1.csv")
    outcome = spillover("init", tmp_path, "--from", path, "--source", "null", "--target", 2, "--json")
    project = load_project(tmp_path)
    assert json.loads(outcome.out)["events"] == len(names)
    assert set(project.graph.weights) == set(names)
    assert project.sources[0].mapping == {"source": "null", "target": "to: x", "behavior": "type", "time": "*when"}
    assert (tmp_path / project.sources[0].path).samefile(path)
    assert project.sources[0].sparse


def test_an_ambiguous_log_needs_an_option_which_is_then_kept(spillover, write, tmp_path):
    path = write("from,to,date\na,b,03/04/2026\nb,a,04/04/2026\n")
    refused = spillover("init", tmp_path / "new", "--from", path)
    assert (refused.code, "--time-format" in refused.err, (tmp_path / "new").exists()) == (1, True, False)
    spillover("init", tmp_path / "new", "--from", path, "--time-format", "day_first", "--timezone", "Europe/Paris")
    project = load_project(tmp_path / "new")
    assert (project.start, project.timezone, project.sources[0].time_format) == (
        date(2026, 4, 3),
        "Europe/Paris",
        "day_first",
    )


@pytest.mark.parametrize(
    "edges", ["1 2\n2 3\n", "".join(f"{2000 + n // 2} {2001 + n // 3} {n % 3}\n" for n in range(60))], ids=range(2)
)
def test_an_edge_list_is_sent_to_the_cluster_command(spillover, write, tmp_path, edges):
    assert "spillover cluster" in spillover("init", tmp_path, "--from", write(edges)).err


def test_init_never_overwrites_a_project_file(spillover, tmp_path):
    assert spillover("init", tmp_path).code == 0
    assert load_project(tmp_path).end is None
    (tmp_path / "spillover.yaml").write_text("mine")
    outcome = spillover("init", tmp_path)
    assert (outcome.code, "already exists" in outcome.err) == (1, True)
    assert (tmp_path / "spillover.yaml").read_text() == "mine"


def log_until(days_ago):
    """Seventy days of events, the last of them so many days ago."""
    noon = datetime.now(UTC).replace(hour=12) - timedelta(days_ago)
    times = [int((noon - timedelta(n // 9)).timestamp()) for n in range(9 * 70)]
    return "from,to,time\n" + "".join(f"u{n % 37},u{n % 23},{time}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(("days_ago", "live"), [(-2, True), (0, True), (1, True), (6, True), (9, False), (-99, False)])
def test_a_log_that_reaches_the_last_week_gets_no_end(spillover, write, tmp_path, days_ago, live):
    outcome = spillover("init", tmp_path, "--from", write(log_until(days_ago)), "--json")
    project = load_project(tmp_path)
    example = project.experiments["example"]
    assert (project.end is None, example.end is None, json.loads(outcome.out)["live"]) == (live, live, live)
    if live:
        assert 13 <= (project.today() - example.start).days - max(days_ago, 0) < 20


@pytest.mark.slow
def test_a_live_project_reads_out_the_days_that_come_after_init(spillover, write, tmp_path):
    path = write(log_until(3))
    assert "none, since the log is recent" in spillover("init", tmp_path, "--from", path).out
    path.write_text(path.read_text() + "".join(log_until(2).splitlines(True)[1:10]))
    run_up_to(tmp_path, "readouts")
    assert rows(tmp_path, "SELECT max(day) FROM readouts") == [(datetime.now(UTC).date() - timedelta(2),)]


def test_times_of_zero_do_not_stretch_the_project_to_1970():
    calendar = fit_calendar(Counter({date(1970, 1, 1): 40, date(2009, 1, 1): 30, date(2009, 1, 9): 30}))
    assert (calendar.start, calendar.end) == (date(2009, 1, 1), date(2009, 1, 9))


@pytest.mark.slow
def test_a_public_log_runs_from_init_to_readouts_as_published(spillover, datasets, tmp_path):
    spillover("init", tmp_path, "--from", datasets / "CollegeMsg.txt.gz")
    run_up_to(tmp_path, "readouts", through=date(2004, 5, 21))
    with gzip.open(datasets / "CollegeMsg.txt.gz") as file:
        expected = sum(int(line.split()[2]) < datetime(2004, 5, 22, tzinfo=UTC).timestamp() for line in file)
    assert rows(tmp_path, "SELECT count(*) FROM interactions") == [(expected,)]
    assert rows(tmp_path, "SELECT count(DISTINCT day) FROM readouts WHERE status = 'ok'") == [(2,)]


@given(st.sets(st.integers(0, 300), min_size=2))
def test_the_example_starts_on_a_snapshot_and_ends_within_the_log(offsets):
    days = Counter(date(2026, 1, 1) + timedelta(offset) for offset in offsets)
    calendar = fit_calendar(days)
    first, last = calendar.experiment
    since_first_snapshot = (first - calendar.start).days - calendar.window_days
    assert (calendar.start, calendar.end) == (min(days), max(days))
    assert since_first_snapshot >= 0
    assert since_first_snapshot % 7 == 0
    assert first <= last <= calendar.end


def test_a_name_that_the_terminal_cannot_show_is_escaped_there_and_stored_whole(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(log("source,target,time,behavior\n", "{a},{b},{t},消息"), encoding="utf-8")
    command = [sys.executable, "-m", "spillover_assets", "init", tmp_path / "project", "--from", path]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0, done.stderr
    assert rb"\u6d88\u606f" in done.stdout
    assert list(load_project(tmp_path / "project").graph.weights) == ["消息"]
