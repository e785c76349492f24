"""Both engines see the same users, and the same misspelt ids."""

import pandas as pd

from tests.spark.test_engines import spark_copy
from tests.support.pipeline import day, experiment, frame, run_stages, small_log, small_project


def test_presence_and_id_matches_are_the_same(spark, section, tmp_path):
    trial = experiment(start=day(3), end=day(3), assignments="arms.csv")
    local = small_project(tmp_path / "local", small_log(days=3), end=day(3), experiments={"trial": trial})
    ids = [f"u{number}" if number % 3 else f"U{number:04}" for number in range(240)]
    pd.DataFrame({"user_id": ids, "arm": ["control", "treatment"] * 120}).to_csv(local / "arms.csv", index=False)
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in local, on_spark:
        run_stages(folder, stages=["interactions", "assignments", "presence"])
    for sql in "FROM presence WHERE p_value > 0", "FROM id_matches WHERE unmatched_lookalikes > 0":
        assert len(frame(local, sql)) == 1
        pd.testing.assert_frame_equal(frame(on_spark, sql), frame(local, sql))
