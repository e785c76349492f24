import json

import dagster as dg
import pytest

from tests.support.pipeline import day, run_stages, small_log, small_project, tables


@pytest.mark.slow
def test_snapshots_made_together_are_each_checked_and_equal_those_made_apart(tmp_path, spillover):
    log = small_log(days=36, users=60, events_a_day=40)
    log.loc[0, "behavior"] = "Share."
    settings = {
        "end": day(36),
        "experiments": {},
        "checks": {"min_stability": 1},
        "clustering": {"max_cluster_size": 5},
    }
    together, apart = (small_project(tmp_path / name, log, **settings) for name in ("together", "apart"))
    events, *_, quality = json.loads(spillover("run", "-p", together, "--json").out)["runs"]
    assert quality["days"] == [str(day(number)) for number in (8, 15, 22, 29, 36)]
    [warning] = quality["warnings"]
    assert "below the minimum stability" in warning
    assert '"Share." beside "share"' in events["warnings"][0]
    with dg.DagsterInstance.from_config(str(together / "dagster_home")) as instance:
        stability = dg.AssetCheckKey(dg.AssetKey("cluster_quality"), "stability")
        history = instance.event_log_storage.get_asset_check_execution_history(stability, limit=100)
    by_snapshot = {record.partition: record.status.value for record in history}
    assert [by_snapshot[str(day(number))] for number in (8, 15, 22)] == ["SUCCEEDED", "FAILED", "FAILED"]
    run_stages(apart, through=day(14))
    run_stages(apart)
    assert tables(together) == tables(apart)
