"""The numbered copy of the events gives what SQL gives, whatever has happened to its files."""

import shutil

import duckdb
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.store.counting.events import read_events
from spillover_assets.warehouse import connection
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    log_path,
    run_stages,
    small_log,
    small_project,
    tables,
    write_settings,
)
from tests.support.quick import one_file_project, run_up_to

LOG = small_log(days=12, users=1200, events_a_day=3000)
ARMS = {"control": 0.2, "treatment": 0.2}
SETTINGS = {
    "end": day(12),
    "graph": {"window_days": 7, "strength": "forecast"},
    "metrics": {
        "shares": {"type": "count", "behavior": "share", "winsorize": 0.9},
        "keen": {"type": "penetration", "at_least": 3},
        "back": {"type": "retention", "days": 2},
        "watched": {"type": "sum", "behavior": "watch"},
    },
    "experiments": {
        "trial": experiment(
            start=day(9), end=day(12), arms=ARMS, ramp=[{"date": day(11), "arms": dict.fromkeys(ARMS, 0.4)}]
        )
    },
}


@pytest.mark.slow
def test_every_table_is_what_sql_alone_makes(tmp_path, monkeypatch):
    quick, plain = (one_file_project(tmp_path / name, LOG, **SETTINGS) for name in ("quick", "plain"))
    run_stages(quick)
    choose = connection.chosen_engine

    def without_arrays(local, *others):
        local.arrays = None
        return choose(local, *others)

    monkeypatch.setattr(connection, "chosen_engine", without_arrays)
    run_stages(plain)
    assert [len(list(each.glob(f"{connection.CACHE}/events-*"))) for each in (quick, plain)] == [12, 0]
    assert "ok" in set(frame(quick, "FROM full_rollout").status)
    assert tables(quick) == tables(plain)


def copied(folder):
    """The events of days 1 to 3, as the copy has them and as the warehouse does."""
    with connection.open_warehouse(open_project(folder).settings) as engine:
        events = read_events(engine, day(1), day(3))
        ids = [*events.users.numbering.texts.to_pylist(), ""]
        stored = engine.execute(
            "SELECT day, behavior, source, coalesce(target, '') FROM interactions WHERE day <= $last", last=day(3)
        ).fetchall()
    found = [(*block[:2], ids[a], ids[b]) for block in events.blocks for a, b in zip(*block[2:], strict=True)]
    return sorted(found), sorted(stored)


def zero_the_end(folder):
    path = folder / connection.CACHE / f"events-{day(2)}"
    path.write_bytes(path.read_bytes()[:-400] + bytes(400))


def cut_short(name):
    def cut(folder):
        path = folder / connection.CACHE / name
        path.write_bytes(path.read_bytes()[:-400])

    return cut


def take_another_projects_users(folder):
    other = small_project(folder / "other", small_log(days=3, seed=1), end=day(3), experiments={})
    run_stages(other, stages=["interactions"])
    copied(other)
    shutil.copy(other / connection.CACHE / "users.arrow", folder / connection.CACHE)


def delete_a_users_events_by_hand(folder):
    with duckdb.connect(folder / "warehouse.duckdb") as warehouse:
        assert warehouse.execute("DELETE FROM interactions WHERE source < 'u2' AND day = ?", [day(2)]).fetchone()[0]


def correct_a_day(folder):
    events = pd.read_csv(log_path(folder, 2))
    events.assign(source="someone new").to_csv(log_path(folder, 2), index=False)
    run_stages(folder, stages=["interactions"])


def restore_a_backup(folder):
    shutil.copy(folder / "warehouse.duckdb", folder / "backup")
    correct_a_day(folder)
    copied(folder)
    (folder / "backup").replace(folder / "warehouse.duckdb")


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    folder = small_project(tmp_path_factory.mktemp("loaded"), small_log(days=4), end=day(4), experiments={})
    run_stages(folder, stages=["interactions"])
    return folder


@pytest.mark.parametrize(
    "happening",
    [
        lambda folder: shutil.rmtree(folder / connection.CACHE),
        zero_the_end,
        cut_short(f"events-{day(2)}"),
        cut_short("users.arrow"),
        take_another_projects_users,
        delete_a_users_events_by_hand,
        correct_a_day,
        restore_a_backup,
    ],
)
@pytest.mark.parametrize("large_day", [100, 1_000_000])
def test_the_copy_follows_the_warehouse(loaded, tmp_path, happening, large_day, monkeypatch):
    folder = shutil.copytree(loaded, tmp_path / "project")
    monkeypatch.setattr("spillover_assets.store.counting.events._ROWS_AT_ONCE", large_day)
    copied(folder)
    happening(folder)
    found, stored = copied(folder)
    assert found == stored != []


def test_forgetting_leaves_no_id_of_the_forgotten_events_in_the_cache(tmp_path):
    log = small_log()
    log.loc[0, "source"] = "long-gone"
    run_up_to(one_file_project(tmp_path, log, experiments={}), "clusters")

    def holders():
        return [path.name for path in (tmp_path / connection.CACHE).iterdir() if b"long-gone" in path.read_bytes()]

    assert holders()
    open_project(tmp_path).forget(day(10))
    assert not holders()


@pytest.mark.slow
def test_an_experiments_ties_are_kept_only_while_it_runs_and_follow_its_settings(tmp_path):
    daily, whole = (one_file_project(tmp_path / name, LOG, **SETTINGS) for name in ("daily", "whole"))
    run_up_to(daily, "full_rollout", through=day(10))
    assert len(list(daily.glob(f"{connection.CACHE}/network-*"))) == 1
    by_message = {"trial": SETTINGS["experiments"]["trial"] | {"spillover_behavior": "message"}}
    for folder in daily, whole:
        write_settings(folder, **SETTINGS | {"experiments": by_message})
        run_up_to(folder, "full_rollout")
    assert tables(daily)["full_rollout"] == tables(whole)["full_rollout"]
    assert not [path for kind in ("network", "graph") for path in daily.glob(f"{connection.CACHE}/{kind}-*")]
