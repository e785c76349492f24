"""The daily schedule, tick by tick, as each day's file arrives."""

from datetime import datetime, time
from zoneinfo import ZoneInfo

import dagster as dg
import pytest

from spillover_assets import open_project
from spillover_assets.assets.home import dagster_home
from tests.support.pipeline import day, experiment, rows, run_stages, small_log, small_project, tables, write_days

EXPERIMENTS = {"early": experiment(start=day(12), end=day(14)), "trial": experiment(end=day(16))}
SETTINGS = {"experiments": EXPERIMENTS, "end": day(17)}


def tick(defs, instance, morning):
    """The assets and partitions that the morning's run made."""
    when = datetime.combine(day(morning), time(6), ZoneInfo("UTC"))
    context = dg.build_schedule_context(instance, scheduled_execution_time=when)
    [request] = defs.resolve_schedule_def("daily").evaluate_tick(context).run_requests
    before = {run.run_id for run in instance.get_runs()}
    assert defs.resolve_job_def("catch_up").execute_in_process(instance=instance, tags=request.tags).success
    events = (
        entry.dagster_event
        for run in instance.get_runs()
        if run.run_id not in before
        for entry in instance.all_logs(run.run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION)
    )
    return {(event.asset_key.to_user_string(), event.partition) for event in events}


@pytest.mark.slow
def test_ticks_carry_each_day_to_the_readouts_across_a_snapshot_and_past_an_end(tmp_path):
    log = small_log(days=17)
    folder = small_project(tmp_path / "daily", log[log.day <= day(12)], **SETTINGS)
    project = open_project(folder)
    defs = project.definitions()
    made = {}
    with dg.DagsterInstance.from_config(str(dagster_home(project.settings))) as instance:
        for yesterday in range(12, 18):
            if yesterday > 12:
                write_days(folder, log[log.day == day(yesterday)])
            made[yesterday] = tick(defs, instance, yesterday + 1)
            latest = "SELECT experiment, max(day) FROM readouts GROUP BY ALL"
            expected = {"early": day(min(yesterday, 14))} | (
                {"trial": day(min(yesterday, 16))} if yesterday > 14 else {}
            )
            assert dict(rows(folder, latest, file="results.duckdb")) == expected
        assert tick(defs, instance, 19) == set()

    assert {partition for _, partition in made[13]} == {str(day(13)), None}
    assert {("clusters", str(day(15))), ("trial/assignments", None)} <= made[14]
    assert not any(asset.startswith("early/") for asset, _ in made[15])
    assert made[17] == {("interactions", str(day(17)))}
    run_stages(small_project(tmp_path / "backfill", log, **SETTINGS))
    assert tables(folder) == tables(tmp_path / "backfill")
