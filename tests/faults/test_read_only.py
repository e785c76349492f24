"""Commands that only read give the same answers in a folder that may not be written to."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

from spillover_assets.warehouse.migrations import migrate
from tests.support.pipeline import SHORT, day, rows, run_stages, small_log, small_project, tables, write_settings

PROGRAM = """
import contextlib, io, json, sys
from spillover_assets import open_project
from spillover_assets.cli.main import main

outcomes = []
for command in json.loads(sys.argv[1]):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            print(len(open_project().table(command[1]))) if command[0] == "table" else main(command)
        except SystemExit as stop:
            print(err.getvalue() if stop.code else "", end="")
    outcomes.append(out.getvalue())
print(json.dumps(outcomes))
"""
AS_ANY_USER = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (os.geteuid() == 0)
"""Root ignores the modes of files, unless it gives up that capability."""


def read_only(folder, *commands):
    """Returns what each command prints, and its error if it fails, in a process that cannot write to the folder."""
    paths = [folder, *folder.rglob("*")]
    for path in paths:
        path.chmod(path.stat().st_mode & ~0o222)
    try:
        done = subprocess.run(
            [*AS_ANY_USER, sys.executable, "-c", PROGRAM, json.dumps([["run"], *commands], default=str)],
            cwd=folder,
            env=os.environ | {"TMPDIR": str(folder.parent)},
            capture_output=True,
            text=True,
        )
    finally:
        for path in paths:
            path.chmod(path.stat().st_mode | 0o200)
    assert done.returncode == 0, done.stderr
    refusal, *outcomes = json.loads(done.stdout)
    assert "is read-only to this user" in refusal and {folder, *folder.rglob("*")} == set(paths)
    return outcomes


@pytest.mark.slow
def test_each_command_that_reads(finished, tmp_path, spillover, monkeypatch):
    shutil.rmtree(finished / ".spillover_cache")
    (finished / "warehouse.lock").unlink(missing_ok=True)
    small_log(days=1, seed=3).drop(columns="day").to_csv(finished / "logs/late.csv", index=False)
    out = tmp_path / "arms.csv", tmp_path / "page.html"
    commands = [["status"], ["experiments"], ["export", "trial", "--out", out[0]]]
    *printed, table, _ = read_only(finished, *commands, ["table", "readouts"], ["backup", tmp_path / "backup"])
    assert "late.csv" in printed[0] and tables(tmp_path, "backup") == tables(finished)
    assert [(int(table),)] == rows(finished, "SELECT count(*) FROM readouts")
    (finished / "logs/late.csv").rename(tmp_path / "late.csv")
    others = [["report", "trial", "--out", out[1]], ["aa", "trial", "--runs", "20"]]
    also, written = read_only(finished, *others), [path.read_bytes() for path in out]
    monkeypatch.chdir(finished)
    assert also == [spillover(*command).out for command in others]
    (tmp_path / "late.csv").rename(finished / "logs/late.csv")
    assert printed == [spillover(*command).out for command in commands]
    assert written == [path.read_bytes() for path in out]


@pytest.mark.slow
def test_plan_loads_the_logs_into_a_copy_of_a_warehouse_of_the_first_format(tmp_path, spillover):
    folder = small_project(tmp_path / "project")
    with duckdb.connect(folder / "warehouse.duckdb") as connection:
        migrate(connection, 0, to=1)
    command = ["plan", "trial", "--json", "--cap", "12", "--days", "7", "--traffic", "1"]
    printed, _ = read_only(folder, command, ["backup", tmp_path / "backup"])
    assert rows(tmp_path, "SELECT max(version) FROM bookkeeping.format", file="backup") == [(1,)]
    plan, usual = json.loads(printed), json.loads(spillover(*command, "-p", folder).out)
    assert Path(plan["plot"]).is_file() and plan | {"plot": ""} == usual | {"plot": ""}


@pytest.mark.slow
def test_status_asks_a_database_for_its_new_rows(tmp_path):
    def add(log):
        with closing(sqlite3.connect(tmp_path / "app.sqlite")) as database:
            log.drop(columns="day").to_sql("events", database, index=False, if_exists="append")

    folder, log = tmp_path / "project", small_log(days=5)
    write_settings(folder, **SHORT, sources=[{"database": f"sqlite:///{tmp_path}/app.sqlite", "table": "events"}])
    add(log[log.day < day(5)])
    run_stages(folder, stages=["interactions"])
    add(log[log.day == day(5)])
    [status] = read_only(folder, ["status", "--json"])
    assert [name[-10:] for name in json.loads(status)["changed_files"]] == [str(day(5))]
