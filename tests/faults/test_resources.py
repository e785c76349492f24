"""A full disk, too little memory, and other users of the same files."""

import re
import subprocess
import sys
from contextlib import contextmanager

import duckdb
import pytest

from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse import connection
from tests.support.pipeline import (
    SHORT,
    day,
    log_path,
    rows,
    run_stages,
    small_log,
    tables,
    write_days,
    write_settings,
)
from tests.support.processes import Run, fill_disk_at


@pytest.mark.slow
@pytest.mark.parametrize("size", [50_000, 700_000, 1_500_000])
def test_a_full_disk_is_named_and_the_next_run_completes(fresh, finished_original, spillover, size):
    run = Run(fresh, fill_disk_at, size).finish()
    assert run.code == 1
    assert "is full" in run.output and "Traceback" not in run.output
    assert spillover("run", "-p", fresh).code == 0
    assert tables(fresh) == tables(finished_original)


@pytest.mark.slow
def test_two_runs_at_once_queue_and_do_the_work_once(fresh, finished_original):
    runs = [run.finish() for run in [Run(fresh), Run(fresh)]]
    assert [run.code for run in runs] == [0, 0]
    assert sorted("Nothing to do" in run.output for run in runs) == [False, True]
    assert tables(fresh) == tables(finished_original)


@contextmanager
def notebook(path):
    """Another process with the file open. Yields a function that counts its readouts."""
    script = (
        "import sys, duckdb; db = duckdb.connect(sys.argv[1], read_only=True)\n"
        "for _ in sys.stdin: print(db.sql('SELECT count(*) FROM readouts').fetchall()[0][0], flush=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as process:

        def count():
            print(file=process.stdin, flush=True)
            return int(process.stdout.readline())

        count()
        yield count


def test_a_warehouse_held_open_is_named_with_its_holder(finished, spillover, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_SECONDS", 0.2)
    with notebook(finished / "warehouse.duckdb"):
        outcome = spillover("run", "-p", finished)
    assert outcome.code == 1
    assert "held open by" in outcome.err and "PID" in outcome.err and "results.duckdb" in outcome.err
    assert spillover("run", "-p", finished).code == 0


@pytest.mark.slow
def test_a_notebook_on_the_results_never_stops_a_run(fresh, spillover, no_dagster):
    run_stages(fresh, through=day(4))
    with notebook(fresh / "results.duckdb") as count:
        before = count()
        assert spillover("run", "-p", fresh).code == 0
        assert count() == before
        assert rows(fresh, "SELECT count(*) FROM readouts", file="results.duckdb") == [(2 * before,)]
    storage_version = int.from_bytes((fresh / "results.duckdb").read_bytes()[12:20], "little")
    assert storage_version == 64  # what DuckDB's documentation lists for 1.0


@pytest.mark.slow
def test_a_memory_limit_spills_to_disk_and_changes_no_figure(finished, fresh):
    write_settings(fresh, **SHORT, memory_limit="128MB")
    run_stages(fresh)
    assert tables(fresh) == tables(finished)
    with connection.open_warehouse(load_project(fresh)) as engine:
        engine.scratch("SELECT md5(range::VARCHAR) FROM range(4_000_000)")
        assert engine.read("SELECT sum(size) AS bytes FROM duckdb_temporary_files()")[0]["bytes"] > 0


def test_too_little_memory_is_named(fresh, spillover):
    write_settings(fresh, **SHORT, memory_limit="1MB")
    outcome = spillover("run", "-p", fresh)
    assert outcome.code == 1 and "raise memory_limit" in outcome.err


def lose_the_files(folder):
    (folder / "logs").rename(folder / "moved")
    return "no file matches"


def lose_a_column(folder):
    log = small_log(days=5)
    write_days(folder, log[log.day == day(4)].rename(columns={"behavior": "kind"}))
    return f"{log_path(folder, 4).name}.*behavior"


def mistype_the_year(folder):
    write_settings(folder, start=day(1).replace(year=2024), end=day(22).replace(year=2024), experiments={})
    return "No event falls between"


@pytest.mark.parametrize("fault", [lose_the_files, lose_a_column, mistype_the_year])
def test_bad_input_gets_one_message_and_leaves_the_data_alone(finished, spillover, fault):
    before, named = tables(finished), fault(finished)
    outcome = spillover("run", "-p", finished)
    assert outcome.code == 1 and re.fullmatch(f"Error: .*{named}.*\n", outcome.err)
    assert tables(finished) == before


@pytest.mark.slow
def test_a_second_run_does_no_work(fresh, spillover):
    assert spillover("run", "-p", fresh).code == 0

    def files():
        found = [fresh / "results.duckdb", *fresh.glob("reports/*"), *fresh.glob("dagster_home/**/*.db")]
        return {path: path.stat().st_mtime_ns for path in found}

    before = files(), tables(fresh)
    assert "Nothing to do" in spillover("run", "-p", fresh).out
    assert (files(), tables(fresh)) == before
    with duckdb.connect(fresh / "results.duckdb", read_only=True) as results:
        assert results.sql("SELECT rows_read FROM row_accounting").fetchall() == [(len(small_log(days=5)),)]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"memory_limit": "1GB"}])
def test_emptying_the_cache_frees_its_memory_and_keeps_the_limit(fresh, settings):
    write_settings(fresh, **SHORT, **settings)
    project = load_project(fresh)
    held = "SELECT sum(memory_usage_bytes) AS n, current_setting('memory_limit') AS most FROM duckdb_memory()"
    with connection.open_warehouse(project) as engine:
        engine.execute("CREATE TABLE large AS SELECT hash(range) AS n FROM range(35000000); CHECKPOINT")
        total = engine.read("SELECT sum(n) FROM large")
        [before] = engine.read(held)
        engine.release_memory()
        [after] = engine.read(held)
        assert engine.read("SELECT sum(n) FROM large") == total
    assert before["n"] > 200e6 and after["n"] <= 130e6 and after["most"] == before["most"]
