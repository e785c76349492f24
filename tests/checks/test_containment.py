"""Without `min_wgsr`, containment is judged by what the design expected."""

import numpy as np
import pytest

from tests.support.pipeline import day, rows, small_log, write_settings
from tests.support.quick import one_file_project, run_up_to


def failed(folder, last_stage="readouts"):
    run_up_to(folder, last_stage)
    return dict(rows(folder, """SELECT "check", consequence FROM checks WHERE "check" LIKE '%wgsr' AND NOT passed"""))


@pytest.mark.parametrize(("scattered_from", "expected"), [(1, {}), (15, {"observed_wgsr": "ship_with_reservations"})])
def test_leaky_clusters_fail_only_if_they_were_expected_to_hold(tmp_path, scattered_from, expected):
    log, rng = small_log(), np.random.default_rng(0)
    scattered = (log["day"] >= day(scattered_from)) & log["target"].notna() & (rng.random(len(log)) < 0.6)
    log.loc[scattered, "target"] = [f"u{user}" for user in rng.integers(0, 216, scattered.sum())]
    assert failed(one_file_project(tmp_path, log)) == expected


def test_a_minimum_that_is_set_later_applies_to_both_checks(finished):
    write_settings(finished, checks={"min_wgsr": 0.99})
    assert failed(finished, "report") == dict.fromkeys(("expected_wgsr", "observed_wgsr"), "ship_with_reservations")
