"""A run that is killed at any point loses nothing, and the next one completes it."""

import os
import random
import re
import signal
import subprocess
import sys

import dagster as dg
import pytest

from spillover_assets import open_project
from tests.support.history import not_fresh, tick_sensor
from tests.support.pipeline import day, run_stages, short_project, small_log, tables, write_days
from tests.support.processes import Run, interrupt_in, kill_after_the_last_stage, kill_at
from tests.support.ui import PATIENCE_SECONDS, starting, until

pytestmark = pytest.mark.slow

POINTS = {"warehouse": 6, "dagster": 3}
INTERRUPTED = "Interrupted. What was finished is kept: run the command again to go on."
STOPPING = "Stopping the UI. What was finished is kept."


def late_events(folder):
    """A day before the experiment is corrected, so that most partitions are replaced."""
    log = small_log(days=3, seed=1)
    write_days(folder, log[log.day == day(3)])


def undisturbed(folder):
    run = Run(folder, kill_at).finish()
    assert run.code == 0
    return run.statements, tables(folder), tables(folder, "results.duckdb")


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    return undisturbed(short_project(tmp_path_factory.mktemp("first")))


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    folder = short_project(tmp_path_factory.mktemp("again"))
    run_stages(folder)
    late_events(folder)
    return undisturbed(folder)


def kill_and_recover(folder, spillover, reference, database, fraction, delay):
    statements, expected, published = reference
    assert (
        Run(folder, kill_at, database, 1 + int(fraction * statements[database]), delay).finish().code == -signal.SIGKILL
    )
    recover(folder, spillover, expected, published)


def recover(folder, spillover, expected, published):
    outcome = spillover("run", "-p", folder)
    assert outcome.code == 0, outcome.err
    assert tables(folder) == expected
    assert tables(folder, "results.duckdb") == published
    assert (folder / "reports" / "trial.html").exists()
    assert not list(folder.glob("**/.*.draft*"))


@pytest.mark.parametrize(("database", "point"), [(kind, n) for kind, points in POINTS.items() for n in range(points)])
def test_a_first_run_killed(fresh, spillover, first_run, database, point):
    seeded = random.Random(f"{database} {point}")
    fraction = (point + seeded.random()) / POINTS[database]
    # Cubed, so that some fall while Dagster is still making its tables.
    kill_and_recover(
        fresh, spillover, first_run, database, fraction ** (3 if database == "dagster" else 1), seeded.random() / 100
    )


@pytest.mark.parametrize("point", range(4))
def test_a_run_killed_while_it_replaces_partitions(finished, spillover, rerun, point):
    seeded = random.Random(point)
    late_events(finished)
    kill_and_recover(finished, spillover, rerun, "warehouse", (point + seeded.random()) / 4, seeded.random() / 100)


def run_statuses(folder):
    with dg.DagsterInstance.from_config(str(folder / "dagster_home")) as instance:
        return [run.status.value for run in instance.get_runs(ascending=True)]


def test_a_killed_run_is_marked_as_failed_by_the_sensor_or_the_next_run(fresh, spillover, first_run):
    halfway = kill_at, "warehouse", first_run[0]["warehouse"] // 3
    Run(fresh, *halfway).finish()
    assert run_statuses(fresh) == ["STARTED"]
    with dg.DagsterInstance.from_config(str(fresh / "dagster_home")) as instance:
        tick_sensor(open_project(fresh).definitions(), instance)
    assert run_statuses(fresh) == ["FAILURE"]
    Run(fresh, *halfway).finish()
    recover(fresh, spillover, *first_run[1:])
    assert run_statuses(fresh) == ["FAILURE", "FAILURE", "SUCCESS"]


@pytest.mark.parametrize("kind", [signal.SIGKILL, signal.SIGINT])
def test_dagster_hears_of_what_a_stopped_run_stored_last_though_nothing_is_left_to_make(fresh, spillover, kind):
    def behind():
        with dg.DagsterInstance.from_config(str(fresh / "dagster_home")) as instance:
            return not_fresh(open_project(fresh).definitions(), instance)

    Run(fresh, kill_after_the_last_stage, kind).finish()
    assert "trial/report" in behind()
    for _ in range(2):
        assert spillover("run", "-p", fresh).code == 0
        assert run_statuses(fresh) == ["FAILURE", "SUCCESS"]
    assert "trial/report" not in behind()


def besides_progress(output):
    return [line for line in output.splitlines() if not re.match(r"Made |Warning: |\[\d+ s\] ", line)]


def interrupt_and_recover(folder, spillover, reference, *fault):
    run = Run(folder, *fault).finish()
    assert (run.code, besides_progress(run.output)) == (130, [INTERRUPTED])
    recover(folder, spillover, *reference[1:])
    assert run_statuses(folder) in (["SUCCESS"], ["FAILURE", "SUCCESS"])


@pytest.mark.parametrize(
    ("database", "fraction"),
    [("warehouse", 0.01), ("warehouse", 0.3), ("warehouse", 0.7), ("dagster", 0.02), ("dagster", 0.6)],
)
def test_ctrl_c_ends_with_one_line_and_the_next_run_completes(fresh, spillover, first_run, database, fraction):
    statement = 1 + int(fraction * first_run[0][database])
    interrupt_and_recover(fresh, spillover, first_run, kill_at, database, statement, 0.002, signal.SIGINT)


@pytest.mark.parametrize("place", ["storage", "finalizer"])
def test_ctrl_c_while_a_library_cleans_up_is_neither_printed_nor_lost(fresh, spillover, first_run, place):
    interrupt_and_recover(fresh, spillover, first_run, interrupt_in, place, 50)


def test_ctrl_c_while_the_ui_starts_ends_with_one_line(fresh):
    with starting([sys.executable, "-m", "spillover_assets"], fresh) as (process, _, log):
        until(lambda: process.poll() is not None or "Launching Dagster services" in log.read_text(), "Dagster")
        os.killpg(process.pid, signal.SIGINT)
        process.wait(PATIENCE_SECONDS)
        until(lambda: STOPPING in log.read_text(), "the last line")
    assert log.read_text().splitlines()[-1] == STOPPING
    assert "Traceback" not in log.read_text()


INTERRUPTED_RUN = """
import enum, signal, sys
from spillover_assets.cli.main import main

signal.signal(signal.SIGINT, signal.default_int_handler)
{fault}
main(["run"])
"""

IN_AN_IMPORT = """
sys.addaudithook(lambda event, details: event == "import" and details[0] == {!r} and signal.raise_signal(2))
"""

IN_COMPILED_CODE = """
def create(*arguments, original=enum.EnumType._create_, **values):
    if arguments[1] == "StatementType":  # DuckDB's compiled module makes this one
        signal.raise_signal(signal.SIGINT)
    return original(*arguments, **values)

enum.EnumType._create_ = create
"""

WHILE_LOADING = {name: IN_AN_IMPORT.format(name) for name in ("spillover_assets.cli.options", "duckdb", "dagster")}
WHILE_LOADING["compiled code"] = IN_COMPILED_CODE


@pytest.mark.parametrize("place", WHILE_LOADING)
def test_ctrl_c_while_libraries_load_ends_with_one_line(fresh, place):
    program = INTERRUPTED_RUN.format(fault=WHILE_LOADING[place])
    done = subprocess.run([sys.executable, "-c", program], cwd=fresh, capture_output=True, text=True)
    assert (done.returncode, besides_progress(done.stderr)) == (130, [INTERRUPTED])
