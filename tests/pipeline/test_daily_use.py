"""A project among notebooks, exports and edits of its calendar."""

import subprocess
import sys

import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.sources.places.folder import list_files
from tests.support.pipeline import rows, run_stages, tables, write_settings

DYING_READER = """
import os, sys, duckdb
connection = duckdb.connect(sys.argv[1])
print(flush=True)
input()
connection.execute("DELETE FROM readouts")
os._exit(0)
"""
TWO_METRICS = {"shares": {"type": "count", "behavior": "share"}, "all": {"type": "count"}}


def reader_of(folder):
    """A process that has the published copy open. Told to go on, it deletes the readouts and dies."""
    command = [sys.executable, "-c", DYING_READER, folder / "results.duckdb"]
    reader = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    reader.stdout.readline()
    return reader


@pytest.mark.parametrize("dies", ["before the next copy", pytest.param("after it", marks=pytest.mark.slow)])
def test_a_readers_log_is_not_replayed_onto_the_next_copy(finished, dies):
    reader = reader_of(finished)
    if dies == "after it":
        write_settings(finished, metrics=TWO_METRICS)
        run_stages(finished)
    reader.communicate(b"\n")
    [(stored,)] = rows(finished, "SELECT count(*) FROM readouts")
    assert (finished / "results.duckdb.wal").exists()
    assert len(open_project(finished).table("readouts")) == stored > 0
    run_stages(finished)
    assert tables(finished, "results.duckdb")["readouts"] == tables(finished)["readouts"]


@pytest.mark.slow
def test_a_notebook_sees_the_new_copy_once_it_attaches_again(finished):
    notebook, attach = duckdb.connect(), f"ATTACH '{finished / 'results.duckdb'}' AS results (READ_ONLY)"
    metrics = "SELECT count(DISTINCT metric) FROM results.readouts"
    notebook.execute(attach)
    write_settings(finished, metrics=TWO_METRICS)
    run_stages(finished)
    assert notebook.execute(metrics).fetchall() == [(1,)]
    notebook.execute(f"DETACH results; {attach}")
    assert notebook.execute(metrics).fetchall() == [(2,)]


def test_no_pattern_matches_what_the_commands_wrote(finished):
    project = open_project(finished)
    for name in "arms.csv", "logs/arms.csv.gz", "logs/arms.parquet":
        project.export("trial", finished / name)
    project.export("trial", finished / "serving", "growthbook")
    project.report("trial", finished / "logs" / "shared.html")
    logs = sorted((finished / "logs").glob("2026-*.csv"))
    for pattern in "*", "**/*", ".", f"{finished}/**":
        assert list_files(finished, project.settings.sources[0].model_copy(update={"path": pattern})) == logs
