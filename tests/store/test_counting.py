"""Counting on numbered events gives what SQL on texts gives, and nothing that is kept for speed changes a result."""

import numpy as np
import pytest

from spillover_assets import open_project
from spillover_assets.store.counting.in_sql import Counts
from spillover_assets.store.kept import read_kept, write_kept
from spillover_assets.warehouse.connection import CACHE, open_warehouse
from spillover_assets.warehouse.engine import EVENTS
from tests.support.pipeline import day, experiment, frame, run_stages, small_log, tables, write_settings
from tests.support.quick import one_file_project, run_up_to

LOG = small_log(days=12, users=1200, events_a_day=3000)
LOG.loc[(LOG.day > day(9)) & (LOG.index % 50 == 0), "source"] += " is new"
ARMS = {"control": 0.2, "treatment": 0.2}
TRIAL = experiment(start=day(9), end=day(12), arms=ARMS, ramp=[{"date": day(11), "arms": dict.fromkeys(ARMS, 0.4)}])
SETTINGS = {
    "end": day(12),
    "graph": {"window_days": 7, "strength": "forecast"},
    "metrics": {
        "shares": {"type": "count", "behavior": "share", "winsorize": 0.9},
        "keen": {"type": "penetration", "at_least": 3},
        "back": {"type": "retention", "days": 2},
        "watched": {"type": "sum", "behavior": "watch"},
    },
    "experiments": {"trial": TRIAL},
}


def leave_gaps_in_the_numbers(folder):
    """Numbers some users in another order than the log's, between others who are then erased."""
    ids = "unnest(['u' || (1000 - range), 'erased' || range]) AS source FROM range(500)"
    with open_warehouse(open_project(folder).settings) as engine:
        engine.insert(
            EVENTS, f"SELECT $day AS day, now() AS time, source AS behavior, * FROM (SELECT {ids})", day=day(1)
        )
        engine.delete_where(EVENTS, "source LIKE 'erased%'")
        engine.delete_unused_ids()
        engine.delete(EVENTS)


@pytest.mark.slow
def test_every_table_is_what_sql_alone_makes_whatever_the_numbers_and_the_kept_files(tmp_path, monkeypatch):
    quick, plain = (one_file_project(tmp_path / name, LOG, **SETTINGS) for name in ("quick", "plain"))
    leave_gaps_in_the_numbers(quick)
    run_up_to(quick, "full_rollout", through=day(10))
    assert len(list(quick.glob(f"{CACHE}/kept-*"))) == 1
    for folder in quick, plain:  # the kept ties are then of other behaviors
        write_settings(folder, **SETTINGS | {"experiments": {"trial": TRIAL | {"spillover_behavior": "message"}}})
    run_up_to(quick, "full_rollout", through=day(11))
    run_stages(quick)
    assert not list(quick.glob(f"{CACHE}/kept-*"))

    monkeypatch.setattr("spillover_assets.store.counting.in_arrays.ArrayCounts", Counts)
    run_stages(plain)
    assert "ok" in set(frame(quick, "FROM full_rollout").status) and frame(quick, "FROM containment").late_users.any()
    found, expected = tables(quick), tables(plain)
    assert {name for name in expected if found[name] != expected[name]} == set()


def test_no_flipped_bit_in_a_kept_file_changes_its_arrays(tmp_path):
    path, arrays = tmp_path / "kept.npz", {"one": np.arange(6.0).reshape(2, 3), "other": np.arange(3)}
    write_kept(path, arrays)
    np.testing.assert_equal(read_kept(path), arrays)
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        if (found := read_kept(path)) is not None:
            np.testing.assert_equal(found, arrays)
