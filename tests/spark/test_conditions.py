"""Conditions, every kind of metric, populations and triggers on Spark."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from spillover_assets import open_project
from spillover_assets.warehouse.connection import open_warehouse
from tests.metrics.test_every_key import WHERE, metrics_of
from tests.spark.test_engines import FILLED, assert_same_tables, spark_copy
from tests.support import conditions
from tests.support.pipeline import day, experiment, log_path, run_stages, small_log, small_project, write_settings

# One engine serves all of a test's examples, and shrinking a failure on Spark would take hours.
on_spark = settings(suppress_health_check=list(HealthCheck), phases=[Phase.generate])


@pytest.fixture
def engine(spark, section, tmp_path):
    write_settings(tmp_path, engine="spark", spark=section)
    with open_warehouse(open_project(tmp_path).settings) as opened:
        yield opened


@settings(on_spark, max_examples=8)
@given(texts=st.lists(conditions.CONDITIONS, min_size=25, max_size=25))
def test_a_condition_means_what_it_does_to_duckdb(engine, texts):
    conditions.assert_conditions_agree_with_duckdb(engine, texts)


def test_missing_values_times_and_versions_mean_what_they_say(spark, section, tmp_path):
    conditions.project_of_meanings(tmp_path, engine="spark", spark=section)
    with open_warehouse(open_project(tmp_path).settings) as opened:
        conditions.assert_meanings(opened)


@settings(on_spark, max_examples=4)
@given(events=conditions.LOGS, entries=conditions.ENTRIES, metrics=st.lists(conditions.METRICS, min_size=6, max_size=6))
def test_measures_agree_with_pandas(engine, events, entries, metrics):
    conditions.assert_measures_agree_with_pandas(engine, events, entries, metrics, [50])


@pytest.mark.long
def test_a_project_with_all_of_them_gives_the_same_tables(spark, section, tmp_path):
    log, random = small_log(days=6, events_a_day=600), np.random.default_rng(0)
    log = log.assign(surface=random.choice(["it's", "control", None], len(log)), level=random.integers(0, 12, len(log)))
    chosen = ("reached_often", "friends", "days_filtered", "per_friend")
    trigger = {"behavior": "watch", "where": "level < 6", "arm_property": "surface"}
    keys = {
        "end": day(6),
        "users": "users.csv",
        "graph": {"window_days": 4},
        "sources": [{"path": "logs/*.csv", "properties": ["surface", "level"]}],
        "metrics": {name: metric for name, metric in metrics_of("share", *WHERE).items() if name in chosen},
        "experiments": {
            "trial": experiment(start=day(5), end=day(6), population="age >= 3", trigger=trigger, segments=[])
        },
    }
    local = small_project(tmp_path / "local", log, **keys)
    pd.DataFrame({"user_id": [f"u{n}" for n in range(240)], "age": np.arange(240) % 20}).to_csv(
        local / "users.csv", index=False
    )
    other = spark_copy(local, tmp_path / "spark", section)
    for folder in local, other:
        run_stages(folder)
    assert_same_tables(local, other, (*FILLED, "triggers", "wrong_arms", "triggered_readouts", "condition_matches"))

    for folder in local, other:
        log_path(folder, 1).unlink()
        text = (folder / "spillover.yaml").read_text(encoding="utf-8")
        (folder / "spillover.yaml").write_text(
            text.replace("  - level\n", "  - level\n  - device\n", 1), encoding="utf-8"
        )
        log[log.day == day(6)].drop(columns="day").assign(device="x").to_csv(log_path(folder, 6), index=False)
        run_stages(folder, stages="interactions")
    assert_same_tables(local, other, ("interactions", "property_gaps"))
