"""Every key and type through the pipeline, against pandas on the raw log."""

import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import yaml

from spillover_assets import open_project
from tests.support import by_hand
from tests.support.pipeline import day, experiment, frame, run_stages, small_log
from tests.support.quick import one_file_project, run_up_to

pytestmark = pytest.mark.slow

RAMP = {"arms": {"control": 0.3, "treatment": 0.3}}
FULL = {"control": 0.5, "treatment": 0.5}


def metrics_of(behavior, first, second):
    """`first` and `second` are conditions."""
    return {
        "received": {"type": "count", "behavior": behavior, "role": "target"},
        "filtered": {"type": "count", "where": first},
        "reached_often": {"type": "penetration", "role": "target", "at_least": 2, "where": second},
        "keen": {"type": "penetration", "behavior": behavior, "at_least": 3},
        "early": {"type": "penetration", "behavior": behavior, "within_days": 3},
        "friends": {"type": "contacts", "behavior": behavior},
        "early_senders": {"type": "contacts", "role": "target", "within_days": 4},
        "days_of_week": {"type": "active_days", "days": 7},
        "days_filtered": {"type": "active_days", "where": first},
        "back_on_day_3": {"type": "retention", "days": 1, "within_days": 3},
        "per_friend": {
            "type": "ratio",
            "numerator": {"type": "count", "where": second, "within_days": 2},
            "denominator": {"type": "contacts", "behavior": behavior},
        },
    }


def assert_all_agree_with_pandas(folder, log, metrics, conditions, days, pre_period):
    assigned = frame(folder, "FROM assignments").merge(pd.read_csv(folder / "users.csv", dtype=str), how="left")
    assigned["segment"] = assigned.side.fillna("(unknown)")
    expected = by_hand.sums(log, metrics, assigned, days, conditions)
    assert {key[1] for key, value in expected.items() if key[-1] == "numerator" and value} == set(metrics)
    assert by_hand.stored(frame(folder, "FROM bucket_metrics")) == pytest.approx(expected)
    by = "segment", "arm"
    totals = "sum(numerator) AS numerator, sum(denominator) AS denominator, sum(users)::BIGINT AS users"
    sql = f"SELECT day, metric, segment, arm, {totals} FROM segment_metrics WHERE day = ? GROUP BY ALL"
    expected = by_hand.sums(log, metrics, assigned, days[-1:], conditions, by)
    assert by_hand.stored(frame(folder, sql, days[-1]), by) == pytest.approx(expected)
    history = "sum(features[1]) AS numerator, sum(features[2]) AS denominator, sum(users)::BIGINT AS users"
    cells = "bookkeeping.covariate_sums WHERE attribute IS NULL"
    sql = f"SELECT ? AS day, metric, arm, bucket, {history} FROM {cells} GROUP BY ALL"
    expected = by_hand.sums(log, metrics, assigned, pre_period[1:], conditions, first=pre_period[0])
    assert by_hand.stored(frame(folder, sql, pre_period[1])) == pytest.approx(expected)


WHERE = {
    "surface = 'it''s'": lambda log: log.surface == "it's",
    "value >= 30 OR level < 4": lambda log: (log.value >= 30) | (log.level < 4),
}
METRICS = metrics_of("share", *WHERE) | {"watched": {"type": "sum", "where": "surface = 'it''s'", "within_days": 5}}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder, log, random = tmp_path_factory.mktemp("keys"), small_log(), np.random.default_rng(0)
    log = log.assign(surface=random.choice(["it's", "feed", None], len(log)), level=random.integers(0, 12, len(log)))
    pd.DataFrame({"user_id": [f"u{n}" for n in range(240)], "side": ["a", "b"] * 120}).to_csv(
        folder / "users.csv", index=False
    )
    settings = {
        "sources": [{"path": "logs/*.csv", "properties": ["surface", "level"]}],
        "experiments": {"trial": experiment(**RAMP, ramp=[{"date": day(17), "arms": FULL}], buckets=10)},
    }
    run_stages(one_file_project(folder, log, users="users.csv", metrics=METRICS, **settings))
    return folder, log


def test_sums_segments_and_covariates_agree_with_pandas_under_a_ramp(small):
    assert_all_agree_with_pandas(*small, METRICS, WHERE, [day(n) for n in range(15, 22)], (day(8), day(14)))


def test_a_metric_waits_for_its_window_and_then_has_a_readout_and_an_effect_at_full_rollout(small):
    readouts = frame(small[0], "FROM readouts WHERE headline")
    waiting = readouts[readouts.status == "not_yet"].groupby("metric").size().to_dict()
    assert waiting == {
        "early": 2,
        "early_senders": 3,
        "days_of_week": 6,
        "back_on_day_3": 2,
        "per_friend": 1,
        "watched": 4,
    }
    for table in "readouts", "full_rollout":
        rows = frame(small[0], f"FROM {table} WHERE day = ? AND status = 'ok'", day(21))
        assert set(rows.metric) == set(METRICS)


def test_the_report_says_what_each_metric_measures(small):
    page = (small[0] / "reports" / "trial.html").read_text(encoding="utf-8").replace("&#39;", "'")
    for words in (
        "Number of share events received per user",
        "Number of events where surface = 'it''s' per user",
        "Fraction of users with at least 3 share events on any day so far",
        "Fraction of users with any share events in a user's first 3 days.",
        "Number of distinct other users in share events per user",
        "Number of days with any events in the last 7 days per user",
        "in the last 1 day of a user's first 3 days",
    ):
        assert words in page


def test_aa_and_plan_take_every_metric(small, tmp_path):
    project = open_project(shutil.copytree(small[0], tmp_path / "project"))
    assert {row["metric"] for row in project.aa("trial", runs=20).results if row["runs"]} == set(METRICS)
    found = project.plan("trial", caps=[12], traffics=["100%"], days=[7]).configured.detectable
    assert {name for name, lift in found.items() if lift.baseline} == set(METRICS)


@pytest.mark.long
def test_travian_agrees_with_pandas_day_by_day_and_in_one_backfill(datasets, tmp_path):
    log = pd.read_csv(datasets / "travian.csv.gz", dtype={"source": str, "target": str})
    log["day"] = pd.to_datetime(log.timestamp).dt.tz_convert("America/New_York").dt.tz_localize(None).dt.normalize()
    log = log.assign(hour=log.timestamp.str[11:13].astype(int), behavior=log.behavior.astype("category"))
    conditions = {
        "kind <> 'attack' AND source <> target": lambda log: (log.behavior != "attack") & (log.source != log.target),
        "CAST(substr(utc, 12, 2) AS INTEGER) < 6": lambda log: log.hour < 6,
    }
    settings = yaml.safe_load((datasets / "travian.yaml").read_text(encoding="utf-8"))
    settings["sources"][0] |= {
        "path": str(datasets / "travian.csv.gz"),
        "properties": {"kind": "behavior", "utc": "timestamp"},
    }
    settings |= {"users": "users.csv", "metrics": metrics_of("message", *conditions)}
    days = [date(2009, 12, 15) + timedelta(number) for number in range(9)]
    settings["experiments"]["null_test"] |= RAMP | {"end": days[-1], "ramp": [{"date": days[2], "arms": FULL}]}
    once, daily = tmp_path / "once", tmp_path / "daily"
    once.mkdir()
    (once / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    users = log.source.drop_duplicates().to_frame("user_id")
    users.assign(side=users.user_id.str[-1] < "5").to_csv(once / "users.csv", index=False)
    run_up_to(once, "assignments", through=days[0] - timedelta(1))
    shutil.copytree(once, daily)

    run_up_to(once, "full_rollout", through=days[-1])
    for today in days[0], days[1], days[2], days[-2], days[-1]:
        run_up_to(daily, "full_rollout", through=today)

    pre_period = date(2009, 12, 1), date(2009, 12, 14)
    assert_all_agree_with_pandas(once, log.drop(columns="timestamp"), settings["metrics"], conditions, days, pre_period)
    for name in "bucket_metrics", "segment_metrics", "readouts", "segment_readouts", "full_rollout":
        pd.testing.assert_frame_equal(
            *(frame(each, f"FROM {name} ORDER BY ALL") for each in (once, daily)), check_exact=True
        )
