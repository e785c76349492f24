"""Both engines choose the same design."""

from dataclasses import asdict

import pandas as pd
import pytest

from tests.planning.test_with_newcomers import LATER, LOG, METRICS, gathered, plan_of
from tests.spark.test_engines import public_tables, spark_copy
from tests.support.growth import write_growth
from tests.support.pipeline import day, experiment, run_stages, small_log, small_project
from tests.support.quick import run_up_to


@pytest.mark.long
def test_auto_and_a_layer_with_two_caps_are_the_same(spark, section, tmp_path):
    common = {"start": day(8), "end": day(8), "layer": "feed"}
    experiments = {
        "auto": experiment(arms={"control": 0.4, "treatment": 0.4}, max_cluster_size="auto", **common),
        "pairs": experiment(arms={"control": 0.1, "treatment": 0.1}, max_cluster_size=2, **common),
    }
    local = small_project(tmp_path / "local", small_log(days=7), end=day(8), experiments=experiments)
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in local, on_spark:
        run_stages(folder, stages=["interactions", "graph_edges", "clusters", "cluster_quality", "assignments"])
    expected, found = public_tables(local), public_tables(on_spark)
    for name in "design_choices", "populations", "assignments", "unit_sizes", "expected_containment":
        assert len(found[name])
        pd.testing.assert_frame_equal(found[name], expected[name], rtol=1e-9, obj=name)


@pytest.mark.long
def test_a_rehearsal_has_the_same_newcomers(spark, section, tmp_path):
    settings = {"end": LATER["end"], "recruiting": "signup", "metrics": {"capped": METRICS["capped"]}}
    local = write_growth(tmp_path / "local", LOG, LATER | {"newcomers": "inherit"}, **settings)
    found = []
    for folder in local, spark_copy(local, tmp_path / "spark", section):
        planned = asdict(plan_of(folder).configured.detectable["capped"])
        run_up_to(folder, "assignments")
        found.append([*planned.values(), *gathered(folder).by_unit("cluster", "capped").numerator])
    assert found[1] == pytest.approx(found[0])
