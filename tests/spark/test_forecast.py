"""Both engines learn the same forecast, from the same sample."""

import pandas as pd
import pytest

from spillover_assets.stages.snapshots import forecast
from tests.spark.test_engines import spark_copy
from tests.support.pipeline import day, frame, run_stages, small_log, small_project


@pytest.mark.long
def test_the_forecast_and_its_edges_are_the_same(spark, section, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "SAMPLE_EVENTS", 2000)  # of about 5,000
    monkeypatch.setattr(forecast, "_PAIRS_OF_A_USER", 0.6)
    log = small_log(days=4, events_a_day=2000).replace({"message": "it's $a :b", "u1": "Ünï 😀"})
    graph = {"window_days": 4, "strength": "forecast"}
    local = small_project(tmp_path / "local", log, end=day(5), graph=graph, experiments={})
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in local, on_spark:
        run_stages(folder, stages=["interactions", "graph_edges"])
    for table in "graph_forecast", "graph_edges":
        expected, found = (frame(folder, f"FROM {table} ORDER BY ALL") for folder in (local, on_spark))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-12)
    assert 0 < frame(on_spark, "FROM graph_forecast").pairs.max() < len(found) / 2
