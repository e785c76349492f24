"""A migration keeps every row, though it is killed or lacks room, and though the events' files have expired."""

import shutil
import time

import duckdb
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.connection import CACHE, connect, open_warehouse
from spillover_assets.warehouse.migrations import latest_version, migrate
from tests.support.pipeline import day, experiment, log_path, rows, run_stages, small_log, small_project, tables
from tests.support.processes import CONTEXT
from tests.support.releases import checked_out, spillover

CONTENT = """
    SELECT count(*), sum(hash(day, time, source, target, behavior, value, properties)) FROM interactions
    UNION ALL SELECT count(*), sum(hash(snapshot, user_a, user_b, weight)) FROM graph_edges ORDER BY 1
"""


def of_format_7(folder, events):
    """Some of its edges name users who have no event left."""
    with duckdb.connect(folder / "warehouse.duckdb") as connection:
        migrate(connection, 0, to=7)
        connection.execute(f"""
            INSERT INTO interactions
            SELECT DATE '2026-01-01' + (range // 9000)::INTEGER, to_timestamp(range), 'u' || range % 7001,
                nullif(range % 9973 % 5000, 7)::VARCHAR, 'b' || range % 3, nullif(range % 4, 0), nullif(range % 2, 0)
            FROM range({events});
            INSERT INTO graph_edges SELECT '2026-01-01', 'gone' || range, 'u' || range, range FROM range(50)
        """)
    return folder / "warehouse.duckdb"


def upgrade(path, started):
    with connect(path, lambda _: started.set()):
        pass


@pytest.mark.slow
def test_killing_it_at_any_point_loses_nothing(tmp_path):
    original = of_format_7(tmp_path, 300_000)
    expected, seconds, formats = rows(tmp_path, CONTENT), 0, set()
    for number, share in enumerate([None, 0, 0.3, 0.6, 0.8, 0.9]):
        (folder := tmp_path / str(number)).mkdir()
        path, started = folder / original.name, CONTEXT.Event()
        shutil.copy(original, path)
        (process := CONTEXT.Process(target=upgrade, args=(path, started))).start()
        assert started.wait(120)
        began = time.monotonic()
        process.join(None if share is None else share * seconds)
        seconds = seconds or time.monotonic() - began
        process.kill()
        process.join()
        formats.update(*rows(folder, "SELECT max(version) FROM bookkeeping.format"))
        assert rows(folder, CONTENT) == expected
        with connect(path) as connection:
            assert connection.execute(CONTENT).fetchall() == expected
    assert formats >= {7, latest_version()}


def test_it_is_refused_untouched_without_room_on_the_disk(tmp_path, monkeypatch):
    path = of_format_7(tmp_path, 1000)
    content, expected, usage = path.read_bytes(), rows(tmp_path, CONTENT), shutil.disk_usage(tmp_path)
    with monkeypatch.context() as patched:
        patched.setattr(shutil, "disk_usage", lambda _: usage._replace(free=len(content) // 2))
        with pytest.raises(SpilloverError, match=r"from format 7 .* needs \d+ MB of free disk"), connect(path):
            pass
    assert path.read_bytes() == content
    with connect(path) as connection:
        assert connection.execute(CONTENT).fetchall() == expected


@pytest.mark.slow
def test_a_project_of_format_6_whose_files_expired_in_mid_experiment_opens_whole_on_both_engines(
    tmp_path, tmp_path_factory
):
    release = checked_out("b5e076d", tmp_path_factory)
    trial = {"trial": experiment(start=day(8), end=day(12))}
    local = small_project(tmp_path / "local", small_log(days=10), graph={"window_days": 7}, experiments=trial)
    spillover(release, local, "run")
    for number in range(1, 6):
        log_path(local, number).unlink()
    spillover(release, local, "run")
    before, settings = tables(local), (local / "spillover.yaml").read_text()
    assert len(before["readouts"]) and list(local.glob(f"{CACHE}/events-*"))
    on_spark = shutil.copytree(local, tmp_path / "spark")
    spark = "engine: spark\nspark: {master: local, redis: 127.0.0.1, storage: big}\n"
    (on_spark / "spillover.yaml").write_text(settings + spark)
    spillover(release, on_spark, "run")  # there is nothing to do, so it moves the tables and never starts Spark

    def changed(folder, names):
        found = tables(folder)
        return {name for name in names if [row[: len(before[name][0])] for row in found[name]] != before[name]}

    for folder in local, on_spark:
        with open_warehouse(open_project(folder).settings):  # a command would start Spark, to survey the files again
            pass
        assert changed(folder, before) == set() and not list(folder.glob(f"{CACHE}/events-*"))
        assert rows(folder, "SELECT DISTINCT piece FROM bookkeeping.events") == [(None,)]
        (folder / "spillover.yaml").write_text(settings)
        run_stages(folder)
        assert changed(folder, ["interactions", "graph_edges", "clusters", "assignments", "bucket_metrics"]) == set()
        assert rows(folder, "SELECT DISTINCT piece > 0, is_first FROM bookkeeping.events") == [(True, True)]
