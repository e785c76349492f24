"""`forget` leaves nothing of a person, or of old days, in the project's folder, and changes nothing else."""

import re
import shutil
import signal
import sqlite3

import duckdb
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.api.forget import ids_in_file
from spillover_assets.errors import SpilloverError
from spillover_assets.store.erased import Erased, Hash
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    log_path,
    rows,
    run_stages,
    small_log,
    small_project,
    write_settings,
)
from tests.support.processes import Run, kill_after
from tests.support.searching import found_in

ANN, OLD, CELL = "änn@example.org", "old@example.org", "cell@example.org"
"""Ann is in both experiments. The others are only on day 1: one as a user, and one in a rejected row."""
NAMES = {"u3": ANN}
LOG = small_log(days=7, users=96, events_a_day=150).replace(NAMES)
LOG = pd.concat([LOG, LOG.head(1).assign(source=OLD, target="u1", behavior="share")], ignore_index=True)
LOG = LOG.assign(author=LOG.source[::-1].to_numpy(), key=LOG.source + "/" + LOG.index.astype(str))
LOG.loc[LOG.author == OLD, "author"] = "u1"
LOG["key"] += "/" + LOG.author
USERS = pd.DataFrame({"user_id": [f"u{n}" for n in range(96)], "plan": ["free", f"with {ANN}"] * 48}).replace(NAMES)
ARMS = USERS[["user_id"]].assign(
    cluster_id=USERS.user_id.iloc[USERS.index // 4 * 4 + 3].to_numpy(), arm=(["control"] * 4 + ["treatment"] * 4) * 12
)
"""Each cluster is named after one of its users, and so the first after Ann."""
COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")} | {"event_id": "key"}
SETTINGS = {
    "end": day(9),
    "sources": [{"path": "logs/*.csv", "columns": COLUMNS, "properties": {"author": "author"}}],
    "users": "users.csv",
    "graph": {"window_days": 3},
    "clustering": {"max_cluster_size": 4},
    "experiments": {
        "drawn": experiment(start=day(4), end=day(5), buckets=4),
        "live": experiment(start=day(6), end=day(9), buckets=4, assignments="arms.csv"),
    },
}


def make_project(folder, **changes):
    small_project(folder, LOG, **SETTINGS | changes)
    USERS.assign(email=[f"address{n}@example.org" for n in range(96)]).to_csv(folder / "users.csv", index=False)
    ARMS.to_csv(folder / "arms.csv", index=False)
    for number, line in (1, f"u1,u2,share,{CELL},,u1,a"), (6, f"u1,u2,share,{ANN},,u1,b"), (6, f"{ANN},u2,share,?,,,c"):
        with log_path(folder, number).open("a", encoding="utf-8") as file:
            file.write(line + "\n")
    return folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    run_stages(folder := make_project(tmp_path_factory.mktemp("forget")))
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "project")


def arms(folder):
    return rows(folder, "SELECT experiment, user_id, arm, bucket, entry FROM assignments ORDER BY ALL")


def assert_only_ann_is_gone(folder, original):
    assert found_in(folder, ANN) == []
    assert arms(folder) == [row for row in arms(original) if row[1] != ANN]
    others = LOG[(LOG.source != ANN) & (LOG.target != ANN)]
    assert rows(folder, "SELECT count(*) FROM interactions") == [(len(others),)]
    shares = others[(others.behavior == "share") & (others.day >= day(6))]
    sql = "SELECT sum(numerator), sum(users) FROM bucket_metrics WHERE experiment = 'live' AND day = ?"
    assert rows(folder, sql, day(7)) == [(len(shares), 95)]


@pytest.mark.slow
def test_an_erased_user_is_in_no_file_and_no_source_brings_her_back(folder, original, spillover):
    project = open_project(folder)
    project.run()
    for name, kind in ("out.csv", "csv"), ("out.csv.gz", "csv"), ("out.parquet", "parquet"):
        project.export("live", folder / name, kind)
    project.export("drawn", folder / "serving", "growthbook")
    project.report("live", folder / "copy.html")
    project.backup(folder / "backups" / "monday.duckdb")
    (folder / ".results.duckdb.draft").write_text(ANN, encoding="utf-8")
    served = pd.read_csv(folder / "out.csv")
    assert {"out.csv.gz", "serving/units.csv", "copy.html", "results.duckdb"} < set(found_in(folder, ANN))

    events = ((LOG.source == ANN) | (LOG.target == ANN)).sum()
    assert f"1 user, with {events} events" in spillover("forget", "-p", folder, "--user", ANN, "--dry-run").out
    assert arms(folder) == arms(original)
    done = spillover("forget", "-p", folder, "--user", ANN, "--user", "nobody1")
    assert done.code == 0 and "no row of nobody1" in done.err and "could not" not in done.err
    assert found_in(folder, ANN) == []
    after = pd.read_csv(folder / "out.csv")
    assert after.drop(columns="cluster_id").equals(
        served[served.user_id != ANN].drop(columns="cluster_id").reset_index(drop=True)
    )
    assert after.cluster_id.nunique() == served.cluster_id.nunique()

    for path in [*folder.glob("logs/*"), folder / "users.csv"]:
        path.write_bytes(path.read_bytes() + b"\n")
    project.run()
    assert_only_ann_is_gone(folder, original)
    latest = frame(folder, "FROM decisions QUALIFY recorded_at = max(recorded_at) OVER (PARTITION BY experiment)")
    assert [("users were erased" in reason) for reason in latest.reason] == [True, True]
    failed = 'SELECT experiment, "check" FROM checks WHERE NOT passed'
    assert set(rows(folder, failed)) <= set(rows(original, failed))
    project.run(replace_assignment="live", stages="assignments")
    assert found_in(folder, ANN) == []

    ARMS[ARMS.user_id != ANN].to_csv(folder / "arms.csv", index=False)
    assert project.status().problems == []
    ARMS[4:].to_csv(folder / "arms.csv", index=False)
    assert "arms.csv has changed" in project.status().problems[0]


@pytest.mark.slow
@pytest.mark.parametrize("backup", [True, False])
def test_she_stays_erased_when_the_warehouse_is_restored_or_made_anew(folder, original, backup):
    open_project(folder).forget(users=ANN)
    (folder / "warehouse.duckdb").unlink()
    if backup:
        shutil.copy(original / "warehouse.duckdb", folder)
    run_stages(folder, replacing=() if backup else "drawn")
    assert found_in(folder, ANN) == []
    assert rows(folder, "SELECT count(*) FROM assignments WHERE experiment = 'live'") == [(95,)]


@pytest.mark.slow
def test_forgotten_days_leave_nothing_and_their_final_result_outlasts_an_erasure(folder):
    project = open_project(folder)
    (folder / "reports" / "live.html").unlink()
    project.run()
    with sqlite3.connect(folder / "dagster_home" / "history" / "runs" / "index.db") as history:  # as releases left it
        history.execute("UPDATE event_logs SET event = replace(event, '\\\"\\u2026\\\"', ?)", [f'\\"{CELL}\\"'])
    history.close()
    assert "dagster_home/history/runs/index.db" in found_in(folder, CELL)
    assert "warehouse.duckdb: main.clusters" in found_in(folder, OLD)
    readouts = "FROM readouts WHERE experiment = 'drawn' ORDER BY ALL"
    before, assigned = rows(folder, readouts), arms(folder)
    assert project.forget(day(2)).final == ["drawn"]
    assert found_in(folder, CELL) == []
    assert arms(folder) == assigned
    log_path(folder, 1).write_bytes(log_path(folder, 1).read_bytes() + b"\n")
    project.forget(users=[ANN, OLD])
    project.run()
    assert found_in(folder, CELL, OLD, ANN) == []
    assert rows(folder, readouts) == before
    assert rows(folder, "SELECT count(*) FROM decisions WHERE decision = 'withdrawn'") == [(0,)]


@pytest.mark.slow
def test_a_user_of_forgotten_days_leaves_the_snapshot_that_stays(tmp_path):
    log = pd.concat([small_log(days=8, users=24, events_a_day=20), LOG[LOG.source == OLD]]).iloc[:, :6]
    run_stages(small_project(tmp_path, log, end=day(8), experiments={}))
    clustered = set(rows(tmp_path, "FROM clusters"))
    open_project(tmp_path).forget(day(2))
    assert found_in(tmp_path, OLD) == []
    assert set(rows(tmp_path, "FROM clusters")) == {row for row in clustered if row[1] != OLD} != clustered


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "moment"),
    [
        (("--user", ANN), ("loop.forgetting", "erase_users")),  # inside the transaction
        (("--user", ANN), ("warehouse.compact", "rewrite")),  # with the warehouse's copy half-made
        (("--before", str(day(2))), ("loop.traces", "_rewrite")),  # with the rows deleted, and one report cleaned
    ],
)
def test_a_forget_that_was_killed_is_finished_by_the_next_run(folder, original, asked, moment):
    assert Run(folder, kill_after, *moment, command=("forget", *asked)).finish().code == -signal.SIGKILL
    with pytest.raises(SpilloverError, match="forget was stopped"):
        open_project(folder).export("live", folder / "out.csv")
    run_stages(folder)
    assert rows(folder, "FROM bookkeeping.forgetting") == rows(folder, "FROM bookkeeping.fading") == []
    if ANN in asked:
        assert_only_ann_is_gone(folder, original)
    else:
        assert found_in(folder, CELL) == []
        assert rows(folder, "SELECT experiment FROM final_results", file="results.duckdb") == [("drawn",)]


def test_a_number_is_erased_as_a_user_and_not_as_a_price_in_any_table(tmp_path, spillover):
    (tmp_path / "logs").mkdir()
    lines = ["7,8,7,9", "8,7,1,9", "8,9,7,7", "17,9,70,17", "9,,7,8"]
    log = "source,target,price,author_id,behavior,time\n" + "".join(f"{n},share,2026-03-01 10:00\n" for n in lines)
    (tmp_path / "logs" / "day.csv").write_text(log)
    source = {"path": "logs", "properties": {"price": "price", "author_id": "author_id"}}
    run_stages(small_project(tmp_path, LOG.head(0), end=day(1), sources=[source], experiments={}))
    with duckdb.connect(tmp_path / "warehouse.duckdb") as warehouse:
        warehouse.execute("CREATE TABLE later AS FROM (VALUES ('7', ''), ('8', 'by \"7\" at 7')) AS t(user_id, note)")
    (tmp_path / "people.txt").write_text(" 7.0\r\n")
    assert spillover("forget", "-p", tmp_path, "--users", tmp_path / "people.txt").code == 0
    sql = "SELECT source, properties ->> 'price', left(properties ->> 'author_id', 7) FROM interactions ORDER BY ALL"
    assert rows(tmp_path, sql) == [("17", "70", "17"), ("8", "7", "erased-"), ("9", "7", "8")]
    assert rows(tmp_path, "SELECT user_id, note LIKE 'by \"erased-%\" at 7' FROM later") == [("8", True)]
    assert "either --before" in spillover("forget", "-p", tmp_path).err


def test_a_row_has_a_first_recipient_after_the_first_is_erased(tmp_path):
    (tmp_path / "logs").mkdir()
    lines = ['s1,"u1,u2,u3"', 's2,"u0,u1"', "s3,u1"]
    log = "source,target,behavior,time\n" + "".join(f"{line},share,2026-03-01 10:00\n" for line in lines)
    (tmp_path / "logs" / "day.csv").write_text(log)
    write_settings(tmp_path, end=day(1), sources=[{"path": "logs"}], experiments={})
    run_stages(tmp_path, stages="interactions")
    open_project(tmp_path).forget(users="u1")
    run_stages(tmp_path, stages="interactions")
    found = rows(tmp_path, "SELECT source, target, is_first FROM bookkeeping.events ORDER BY ALL")
    assert found == [("s1", "u2", True), ("s1", "u3", False), ("s2", "u0", True)]


@pytest.mark.parametrize(
    "content",
    ["a@b.c\nd e\n", "user_id\na@b.c\nd e", "why,User ID\nasked,a@b.c\nleft,d e\n", "\ufeffa@b.c\r\n\r\nd e\r\n"],
)
def test_a_file_of_people_is_a_list_or_a_table(tmp_path, content):
    write_settings(tmp_path)
    (tmp_path / "people").write_text(content, encoding="utf-8", newline="")
    assert ids_in_file(open_project(tmp_path).settings, tmp_path / "people") == ["a@b.c", "d e"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u17 u170 au17 /u/u17?x", "@ u170 au17 /u/@?x"),
        ('ann wrote to "ann" and Zoë Lee.', 'ann wrote to "@" and @.'),
        ('{"to":"[5, 15]","level":"5","note":"Zo\\u00eb Lee"}', '{"to":"[@, 15]","level":"5","note":"@"}'),
    ],
)
def test_an_id_is_found_inside_a_text_by_its_hash(text, expected):
    erased = Erased(Hash.of("salt", each) for each in ("u17", "ann", "5", "Zoë Lee"))
    assert re.sub(r"erased-[0-9a-f]{12}", "@", erased.scrub(text)) == expected


@pytest.mark.slow
def test_only_the_columns_that_make_segments_are_stored(folder):
    assert found_in(folder, "address1@") == []
    with duckdb.connect(folder / "warehouse.duckdb") as warehouse:  # as earlier releases stored them
        warehouse.execute("""
            INSERT INTO user_attributes VALUES ('u1', 'email', 'address1@example.org');
            INSERT INTO bookkeeping.frozen_users VALUES ('drawn', 'u1', 'faith', 'pastafarian');
            UPDATE bookkeeping.partitions SET version = 1, fingerprint = '' WHERE stage = 'users'
        """)
    named = {name: each | {"segments": ["Plan"]} for name, each in SETTINGS["experiments"].items()}
    write_settings(folder, **SETTINGS | {"experiments": named})
    run_stages(folder)
    assert found_in(folder, "address1@", "pastafarian") == []
    assert rows(folder, "SELECT DISTINCT attribute FROM segment_readouts") == [("plan",)]
