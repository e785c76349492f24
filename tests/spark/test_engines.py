"""Both engines give the same tables."""

import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import pytest
import yaml

from tests.assignment import test_things as things
from tests.support import groups, pipeline
from tests.support.pipeline import day, experiment, log_path, run_stages, small_log, small_project, write_settings
from tests.support.quick import one_file_project, run_up_to
from tests.support.searching import found_in
from tests.support.trial import trial_log, write_trial

FILLED = ("graph_edges", "clusters", "assignments", "bucket_metrics", "containment", "readouts", "full_rollout")
FILLED += ("period_readouts",)
METRICS = {
    "shares": {"type": "count", "behavior": "share", "winsorize": 0.9},
    "watch_time": {"type": "sum", "behavior": "watch"},
    "reach": {"type": "penetration", "behavior": ["share", "it's $a :b"]},
    "time_per_share": {"type": "ratio", "numerator": "watch_time", "denominator": "shares"},
    "retention": {"type": "retention", "days": 2},
}


def public_tables(folder):
    """Each in the order of its columns that are not measurements."""
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
        names = connection.execute("SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'")
        frames = {name: connection.sql(f"FROM {name}").df() for (name,) in names.fetchall()}
    frames["decisions"] = frames["decisions"].drop(columns="recorded_at")
    return {
        name: rows.sort_values(sorted(rows, key=lambda column: rows[column].dtype == float), ignore_index=True)
        for name, rows in frames.items()
    }


def assert_same_tables(local, on_spark, filled=FILLED, has_readouts=True):
    """The last digit of a logarithm differs between Java and C."""
    expected, found = public_tables(local), public_tables(on_spark)
    assert found.keys() == expected.keys()
    for name in expected:
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-9, atol=1e-12, obj=name)
    for name in filled:
        assert len(found[name])
    assert (found["readouts"]["status"] == "ok").any() == has_readouts


def spark_copy(local, folder, section):
    shutil.copytree(local, folder)
    with (folder / "spillover.yaml").open("a", encoding="utf-8") as file:
        yaml.safe_dump({"engine": "spark", "spark": section}, file)
    return folder


def test_every_kind_of_metric_and_design_is_the_same(spark, section, tmp_path, spillover):
    log = small_log(days=10).assign(event_id=lambda events: events.index)
    odd = {"u1": "007", "u2": "7", "u3": "o'brien $first :last", "u4": "Ünï 😀", "u5": "\uff21\\"}
    log = pd.concat([log, log[:20], log[20:40].assign(time=pd.Timestamp(day(9)), day=day(9))]).replace(odd)
    log = log.replace({"message": "it's $a :b"})
    columns = {name: name for name in ("source", "target", "behavior", "time", "value", "event_id")}
    arms, user_arms = {"control": 0.2, "treatment": 0.2}, {"control": 0.1, "treatment": 0.1}
    ramp = [{"date": day(9), "arms": {"control": 0.35, "treatment": 0.35}, "user_arms": user_arms}]
    local = small_project(
        tmp_path / "local",
        log,
        end=day(10),
        sources=[{"path": "logs/*.csv", "columns": columns}],
        users={"path": "users.csv"},
        graph={"window_days": 7},
        metrics=METRICS,
        experiments={"trial": experiment(start=day(8), end=day(9), arms=arms, user_arms=user_arms, ramp=ramp)},
    )
    listed = np.arange(100, 260)
    pd.DataFrame({"user_id": [f"u{n}" for n in listed], "os": listed % 2}).to_csv(local / "users.csv", index=False)
    on_spark = spark_copy(local, tmp_path / "spark", section)

    run_stages(local)
    run_stages(on_spark)

    assert_same_tables(local, on_spark)
    served = []
    for folder in (local, on_spark):
        assert spillover("export", "trial", "-p", folder, "--format", "csv", "--out", folder / "out.csv").code == 0
        served.append((folder / "out.csv").read_bytes())
    assert served[0] == served[1]

    for folder in (local, on_spark):
        for number in 1, 2, 3:
            log_path(folder, number).unlink()
        late = log[log.day == day(3)].head(5).assign(source="late", event_id=range(-5, 0))
        late.drop(columns="day").to_csv(folder / "logs" / "late.csv", index=False)
        run_stages(folder, stages="interactions")
        assert spillover("forget", "-p", folder, "--before", day(3)).code == 0
    assert_same_tables(local, on_spark, filled=("interactions", "final_results"))
    assert (public_tables(on_spark)["interactions"].day == pd.Timestamp(day(3))).sum() == 305

    for folder in (local, on_spark):
        assert spillover("forget", "-p", folder, "--user", "u150").code == 0
        run_stages(folder, stages="interactions")
        assert found_in(folder, "u150") == []
    assert_same_tables(local, on_spark, filled=("interactions", "assignments"))


def test_the_same_targets_are_taken_for_things(spark, section, tmp_path):
    (tmp_path / "local").mkdir()
    local = things.project(tmp_path / "local", things.FRIENDS, things.to_others("post", "t{}"), things.conversations())
    on_spark = spark_copy(local, tmp_path / "spark", section)
    assert things.evidence_in(on_spark) == (expected := things.evidence_in(local)) and len(expected) == 2


def test_an_imported_assignment_is_the_same(spark, section, tmp_path):
    trial = experiment(start=day(1), end=day(1), assignments="history.csv")
    local = small_project(tmp_path / "local", small_log(days=1), end=day(1), experiments={"trial": trial})
    users = np.arange(240)
    history = {"user_id": [f"u{n}" for n in users], "cluster_id": users // 6}
    arms = np.where(users // 6 % 2, "control", "treatment")
    pd.DataFrame(history | {"arm": arms}).to_csv(local / "history.csv", index=False)
    on_spark = spark_copy(local, tmp_path / "spark", section)

    run_stages(local)
    run_stages(on_spark)

    assert_same_tables(local, on_spark, filled=FILLED[2:])


@pytest.mark.long
def test_groups_and_rows_with_several_recipients_are_the_same(spark, section, tmp_path):
    log = groups.chat_log()
    local = one_file_project(tmp_path / "local", pd.concat([log, log.tail(20)]), **groups.SETTINGS)
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in local, on_spark:
        run_stages(folder)
    assert_same_tables(local, on_spark, filled=(*FILLED, "faults"))


@pytest.mark.long
def test_what_faults_do_is_the_same(spark, section, tmp_path):
    log = trial_log(rate=1).query("6 < number < 9")
    for number, cells in enumerate([{"time": "never"}, {"source": ""}, {"source": "U5"}, {"country": "fr"}]):
        log.loc[log["hit"] & (log.index % 9 == number), list(cells)] = list(cells.values())
    metrics = {"received": {"type": "sum", "role": "target", "where": "country = 'FR'"}, "sent": {"type": "count"}}
    local = write_trial(tmp_path / "local", pd.concat([log, log.tail(20)]), metrics)
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in (local, on_spark):
        run_up_to(folder, "faults")
    expected, found = (public_tables(folder)["faults"] for folder in (local, on_spark))
    pd.testing.assert_frame_equal(found, expected)
    assert set(found["fault"]) == {"rejected_rows", "repeated_events", "ids_matched", "spellings", "visitors"}


@pytest.mark.long
def test_travian_is_the_same_through_the_command(spark, section, datasets, tmp_path, spillover):
    local = tmp_path / "local"
    local.mkdir()
    shutil.copyfile(datasets / "travian.csv.gz", local / "travian.csv.gz")
    settings = yaml.safe_load((datasets / "travian.yaml").read_text(encoding="utf-8"))
    trial = settings["experiments"]["null_test"]
    trial["end"] = trial["start"] + timedelta(1)  # each further day is the same jobs again
    (local / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    compiled = {"spark.sql.codegen.wholeStage": "true", "spark.sql.codegen.factoryMode": "FALLBACK"}
    on_spark = spark_copy(local, tmp_path / "spark", section | {"options": section["options"] | compiled})

    run_stages(local)
    outcome = spillover("run", "-p", on_spark)

    assert outcome.code == 0, outcome.err
    assert_same_tables(local, on_spark)
    with duckdb.connect(on_spark / "warehouse.duckdb", read_only=True) as connection:
        views = {name for (name,) in connection.execute("SELECT view_name FROM duckdb_views()").fetchall()}
        assert connection.execute("SELECT count(*) FROM interactions").fetchall() == [(1_282_668,)]
    assert {"interactions", "graph_edges", "clusters", "assignments"} <= views
    assert (on_spark / "results.duckdb").exists()
    assert (on_spark / "reports" / "null_test.html").exists()


@pytest.mark.long
def test_more_ties_than_the_driver_may_hold_withhold_the_effect_at_full_rollout(spark, section, tmp_path):
    trial = experiment(start=day(4), end=day(4), assignments="history.csv")
    settings = {"end": day(4), "engine": "spark", "spark": section | {"driver_edges": 240}}
    small_project(tmp_path, small_log(days=4), experiments={"trial": trial}, **settings)
    users = {"user_id": [f"u{n}" for n in range(240)], "arm": ["control", "treatment"] * 120}
    pd.DataFrame(users).to_csv(tmp_path / "history.csv", index=False)

    run_stages(tmp_path)

    found = public_tables(tmp_path)
    assert set(found["readouts"]["status"]) == {"ok"}
    assert found["full_rollout"]["status"].tolist() == ["too_large"]
    assert "spark.driver_edges" in found["full_rollout"]["note"][0]


@pytest.mark.long
def test_a_database_is_copied_to_where_executors_read_it(spark, section, tmp_path):
    log = small_log(days=2).drop(columns="day")
    with closing(sqlite3.connect(tmp_path / "app.sqlite")) as connection:
        log.to_sql("events", connection)
    sources = [{"database": "app.sqlite", "table": "events"}]
    write_settings(tmp_path, sources=sources, experiments={}, engine="spark", spark=section)
    run_stages(tmp_path, stages=["interactions"])
    assert pipeline.rows(tmp_path, "SELECT count(*), count(target) FROM interactions") == [(600, log.target.count())]
    assert not (tmp_path / ".source_copies").exists()
    # Retention cuts an hour in two, and a late row comes in that hour.
    with closing(sqlite3.connect(tmp_path / "app.sqlite")) as connection:
        connection.execute("DELETE FROM events WHERE time < '2026-03-01 07:40:00'")
        log.head(1).assign(source="late", time="2026-03-01 07:50:00").to_sql("events", connection, if_exists="append")
        connection.commit()
    run_stages(tmp_path, stages=["interactions"])
    assert pipeline.rows(tmp_path, "FROM row_accounting") == [(601, 601, 0, 0, 0, 0, 0)]
