"""A project among notebooks, exports and edits of its calendar."""

import subprocess
import sys

import duckdb
import pytest

from spillover_assets import SpilloverError, open_project
from spillover_assets.sources.places.folder import list_files
from tests.support.pipeline import day, experiment, rows, run_stages, tables, write_settings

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


def test_an_experiment_that_starts_after_the_projects_end_is_refused(finished):
    write_settings(finished, experiments={"trial": experiment(), "next": experiment(start=day(23), end=None)})
    line = (finished / "spillover.yaml").read_text().splitlines().index(f"    start: {day(23)}") + 1
    before = tables(finished)
    message = rf"line {line}: experiments\.next\.start: .*after the project's end, {day(22)}.*Remove the project's end"
    with pytest.raises(SpilloverError, match=message) as refusal:
        run_stages(finished)
    assert open_project(finished).status().problems == [str(refusal.value)]
    assert tables(finished) == before


def test_an_assignment_that_is_already_stored_is_still_served_after_the_projects_end(finished, tmp_path):
    write_settings(finished, end=day(14))
    [(assigned,)] = rows(finished, "SELECT count(*) FROM assignments")
    assert open_project(finished).status().problems == []
    assert open_project(finished).export("trial", tmp_path / "arms.csv").users == assigned


@pytest.mark.slow
def test_the_cap_check_quotes_the_clusters_that_were_drawn_after_the_snapshot_is_redone(finished):
    write_settings(finished, clustering={"max_cluster_size": 4})
    run_stages(finished)
    assert rows(finished, "SELECT largest FROM cluster_quality WHERE snapshot = ?", day(15)) == [(4,)]
    [(drawn,)] = rows(finished, "SELECT max(n) FROM (SELECT count(*) AS n FROM assignments GROUP BY cluster_id)")
    page = (finished / "reports" / "trial.html").read_text()
    assert f"When users were assigned, the largest cluster had {drawn} users. That is within the cap of 12." in page
