"""Both engines give newcomers the same arms, recruiters and readouts."""

import os

import pandas as pd
import pytest

from tests.newcomers.test_tables import LOG, METRICS
from tests.spark.test_engines import assert_same_tables, spark_copy
from tests.support.growth import START, write_growth
from tests.support.pipeline import day, run_stages
from tests.support.quick import run_up_to

FILLED = ("newcomers", "cohort_readouts", "period_readouts", "newcomer_metrics")


def test_recruits_are_credited_alike(spark, section, tmp_path):
    metrics = {name: METRICS[name] for name in ("posts", "recruits")}
    trial = {"newcomers": "inherit", "end": day(START + 1)}
    local = write_growth(tmp_path / "local", LOG, trial, metrics=metrics, recruiting="signup")
    run_up_to(local, "covariates")
    on_spark = spark_copy(local, tmp_path / "spark", section)
    for folder in local, on_spark:
        run_up_to(folder, "newcomer_metrics")
    assert_same_tables(local, on_spark, ("newcomers", "newcomer_metrics"), has_readouts=False)


@pytest.mark.long
@pytest.mark.parametrize("recruiting", [None, "signup"])
def test_every_stage_reads_newcomers_out_alike_day_by_day(spark, section, tmp_path, recruiting):
    users = pd.DataFrame({"user_id": LOG.source.unique()}).assign(odd=lambda users: users.index % 4)
    late = {"assignments": "arms.csv"}
    drawn = {"population": "odd > 0", "newcomers": "own", "trigger": "message"}
    experiments = {
        name: {"start": day(START), "end": day(START + 1)} | own for name, own in (("a", late), ("b", drawn))
    }
    metrics = METRICS if recruiting else {"posts": METRICS["posts"] | {"winsorize": 0.9}}
    settings = {"metrics": metrics, "experiments": experiments, "users": "users.csv", "recruiting": recruiting}
    local = write_growth(tmp_path / "local", LOG, **settings)
    on_spark = spark_copy(local, tmp_path / "spark", section)
    arms = users.assign(cluster_id=users.index % 50, arm=["control", "treatment"] * (len(users) // 2))
    arms["entry"] = [day(START + user.startswith("n")) for user in users.user_id]
    for folder in local, on_spark:
        for through, rows in (START, users.user_id.str.startswith("m")), (START + 1, users.index):
            users.loc[rows].to_csv(folder / "users.csv", index=False)
            arms.loc[rows].to_csv(folder / "arms.csv", index=False)
            os.utime(folder / "arms.csv", (through, through))  # its stamp is stored
            run_stages(folder, through=day(through))
    assert_same_tables(local, on_spark, FILLED)
