"""A backup is whole and consistent, and after it is restored a run brings all that was published back in line."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.connection import CACHE, open_warehouse
from spillover_assets.warehouse.engine import silent
from spillover_assets.warehouse.live_copy import copy_live
from tests.support.pipeline import SHORT, day, log_path, rows, run_stages, small_log, tables, write_settings
from tests.support.restoring import contents, documented, notebook_writing


def double_a_day(folder):
    log = small_log(days=5, seed=2)
    log[log.day == day(4)].drop(columns="day").to_csv(folder / "logs/bad.csv", index=False)


def published(folder):
    pages = {path.name: path.read_bytes() for path in folder.glob("reports/*")}
    return tables(folder, "results.duckdb"), rows(folder, "FROM decisions", file="results.duckdb"), pages


@pytest.mark.slow
def test_the_documented_commands_restore_a_project(finished):
    def shell(word):
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        subprocess.run(["sh", "-ec", "\n".join(documented(word))], cwd=finished, env=environment, check=True)

    right = published(finished)
    shell("spillover backup")
    double_a_day(finished)
    run_stages(finished)
    (finished / "logs/bad.csv").unlink()
    with notebook_writing(finished / "warehouse.duckdb", "DELETE FROM readouts"):
        pass
    shell("mktemp")
    assert published(finished) == right
    assert {path.name for path in finished.glob("replaced.*/*")} == {"warehouse.duckdb", "warehouse.duckdb.wal"}


def test_the_run_after_a_restore_takes_back_what_was_published_since(finished, tmp_path):
    right = published(finished)
    shutil.copy(finished / "warehouse.duckdb", tmp_path / "backup")
    double_a_day(finished)
    run_stages(finished)
    assert all(now != before for now, before in zip(published(finished)[::2], right[::2], strict=True))
    (finished / "logs/bad.csv").unlink()
    shutil.copy(tmp_path / "backup", finished / "warehouse.duckdb")
    [report] = (each for each in open_project(finished).status().states if each.state != "done")
    assert report.stage == "report" and "not as a run of this warehouse left it" in report.reason
    run_stages(finished)
    assert published(finished) == right
    before = contents(finished)
    assert run_stages(finished) == [] and contents(finished) == before


@pytest.mark.slow
def test_a_backup_from_mid_experiment_catches_up_with_newer_and_corrected_logs(fresh, finished_original, tmp_path):
    last = log_path(fresh, 5).rename(tmp_path / "last")
    run_stages(fresh)
    open_project(fresh).backup(tmp_path / "backup")
    last.rename(log_path(fresh, 5))
    double_a_day(fresh)
    run_stages(fresh)
    (fresh / "logs/bad.csv").unlink()
    shutil.copy(tmp_path / "backup", fresh / "warehouse.duckdb")
    run_stages(fresh)
    assert tables(fresh, "results.duckdb") == tables(finished_original, "results.duckdb")


def test_the_report_of_a_removed_experiment_is_taken_back_too(finished, tmp_path):
    def effects():
        page = (finished / "reports/trial.html").read_text(encoding="utf-8")
        return page[page.index("<main") : page.index("</section>")]

    right = effects()
    open_project(finished).backup(tmp_path / "backup")
    double_a_day(finished)
    run_stages(finished)
    assert effects() != right
    write_settings(finished, **SHORT | {"experiments": {}})
    shutil.copy(tmp_path / "backup", finished / "warehouse.duckdb")
    run_stages(finished)
    assert effects() == right


def test_edited_results_and_a_damaged_cache_of_them_are_written_again(finished):
    right = published(finished)
    with duckdb.connect(finished / "results.duckdb") as results:
        results.execute("DELETE FROM readouts; UPDATE assignments SET arm = 'mine'")
    [cached] = (finished / CACHE).glob("published-*")
    cached.write_bytes(cached.read_bytes()[:20_000])
    (finished / "reports/trial.html").write_text("")
    run_stages(finished)
    assert published(finished) == right


def test_a_backup_has_what_is_committed_while_the_warehouse_is_in_use(finished, tmp_path, spillover):
    right = tables(finished)
    sql = "CREATE TABLE committed AS SELECT 1; BEGIN; DELETE FROM assignments"
    with notebook_writing(finished / "warehouse.duckdb", sql):
        assert spillover("backup", tmp_path / "it's new/backup", "-p", finished).code == 0
    assert tables(tmp_path / "it's new", "backup") == right | {"committed": [("1",)]}
    assert [path.name for path in tmp_path.glob("it's new/*")] == ["backup"]


def test_a_backup_does_not_wait_for_a_run_to_close_the_warehouse(finished, tmp_path):
    project, right = open_project(finished), tables(finished)
    with open_warehouse(project.settings):
        project.backup(tmp_path / "backup")
    assert tables(tmp_path, "backup") == right


def test_copies_made_among_commits_and_checkpoints_each_hold_whole_transactions(tmp_path):
    path, stop = tmp_path / "live.duckdb", threading.Event()

    def write(connection):
        for number in range(10**6):
            connection.execute(f"""
                BEGIN; DELETE FROM one; DELETE FROM other;
                INSERT INTO one SELECT hash(range + {number}) FROM range({(10, 130_000, 500)[number % 3]});
                INSERT INTO other FROM one; COMMIT; {"CHECKPOINT" * (number % 2)}
            """)
            if stop.wait(0.01):
                return

    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE one AS SELECT hash(0) AS n; CREATE TABLE other AS FROM one")
        (writer := threading.Thread(target=write, args=[connection])).start()
        seen = set()
        try:
            while len(seen) < 12 and writer.is_alive():
                copy_live(path, tmp_path / "copy", silent)
                [(one, other)] = rows(tmp_path, "SELECT (SELECT sum(n) FROM one), sum(n) FROM other", file="copy")
                assert one == other is not None
                seen.add(one)
        finally:
            stop.set()
            writer.join()
    assert len(seen) == 12


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("warehouse.duckdb", "own files"),
        ("warehouse.duckdb.wal", "own files"),
        ("logs/../results.duckdb", "own files"),
        ("link", "own files"),
        ("hard link", "own files"),
        ("../other/warehouse.duckdb", "own files"),
        ("spillover.yaml", "not an earlier backup"),
        ("logs/2026-03-01.csv", "not an earlier backup"),
        ("reports/trial.html", "not an earlier backup"),
        ("reports", "is a folder"),
        (f"{CACHE}/backup", "runs empty"),
        ("logs/backup.csv", "would be read as a source's events"),
    ],
)
def test_a_backup_takes_the_place_of_nothing_else(finished, name, why):
    def files():
        return {path: path.read_bytes() for path in finished.parent.rglob("*") if path.is_file()}

    shutil.copytree(finished, finished.parent / "other")
    (finished / "link").symlink_to("warehouse.duckdb")
    (finished / "hard link").hardlink_to(finished / "warehouse.duckdb")
    before = files()
    with pytest.raises(SpilloverError, match=why):
        open_project(finished).backup(finished / name)
    assert files() == before


def test_an_earlier_backup_is_replaced_but_not_from_a_missing_warehouse(finished):
    project, path = open_project(finished), finished / "warehouse.duckdb.bak"
    first = project.backup(path).read_bytes()
    second = project.backup(path).read_bytes()
    (finished / "warehouse.duckdb").unlink()
    with pytest.raises(SpilloverError, match="nothing to back up"):
        project.backup(path)
    assert path.read_bytes() == second != first
