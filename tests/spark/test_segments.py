"""Segments are frozen on Spark as on DuckDB."""

import pytest

from tests.assignment.test_segments import IMPORTED, LATER, LOG, USERS, assert_split_by, configure
from tests.support.pipeline import run_stages, write_days


@pytest.mark.long
def test_a_later_users_file_moves_nobody_through_a_new_name_and_a_further_column(spark, section, tmp_path):
    write_days(tmp_path, LOG)
    USERS[["user_id"]].assign(arm=["control", "treatment"] * 60).to_csv(tmp_path / "arms.csv", index=False)
    stages, engine = ["interactions", "users", "assignments"], {"engine": "spark", "spark": section}
    configure(tmp_path, USERS, engine, imported=IMPORTED)
    run_stages(tmp_path, stages=stages)
    configure(tmp_path, LATER, engine, renamed=IMPORTED | {"segments": ["plan", "phone"]})
    run_stages(tmp_path, stages=[*stages, "bucket_metrics"])
    assert_split_by(tmp_path, "renamed", plan=USERS, phone=LATER)
    configure(tmp_path, USERS, engine, renamed=IMPORTED | {"segments": ["plan", "phone"]})
    assert [partition.stage for partition in run_stages(tmp_path, stages=[*stages, "bucket_metrics"])] == ["users"]
