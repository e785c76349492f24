"""`period_readouts` against pandas, day by day and in one backfill."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from spillover_assets.inference.estimate import BLOCKED, Estimate
from spillover_assets.stages.results.comparison import Withheld
from tests.support.by_hand import per_user
from tests.support.growth import START, acts, events, member_log, newcomers, write_growth
from tests.support.pipeline import day, frame, rows, small_log
from tests.support.quick import one_file_project, run_up_to

FIRST, LAST = 4, 21
LOG = small_log(days=LAST)
SHARES = {"type": "count", "behavior": "share"}
WEEKLY = {
    "shares": SHARES,
    "capped": SHARES | {"winsorize": 0.9},
    "regulars": {"type": "penetration", "behavior": "message", "at_least": 2},
    "friends": {"type": "contacts", "role": "target"},
    "days": {"type": "active_days"},
    "length": {"type": "ratio", "numerator": {"type": "sum", "behavior": "watch"}, "denominator": SHARES},
}
OWN_DAYS = {"back": {"type": "retention", "days": 2}, "early": SHARES | {"within_days": 3}}
NUMBERS = np.arange(240)
ARMS = pd.DataFrame(
    {"cluster_id": NUMBERS // 4, "arm": np.array(["control", "a", "b"])[NUMBERS // 4 % 3]},
    pd.Index([f"u{number}" for number in NUMBERS], name="user_id"),
).assign(entry=[day(FIRST + (0, 0, 2, 10)[number // 12 % 4]) for number in NUMBERS])
WEEK = timedelta(7)


def in_waves(folder, **trial):
    """Three imported arms, whose clusters enter on the experiment's days 1, 3 and 11."""
    trial = {"start": day(FIRST), "end": day(LAST), "assignments": "arms.csv", "buckets": 20} | trial
    trial["arms"] = dict.fromkeys(("control", "a", "b"), 0.33)
    settings = {"end": day(LAST), "snapshots_from": day(LAST), "graph": {"window_days": 3}}
    one_file_project(folder, LOG, metrics=WEEKLY | OWN_DAYS, experiments={"trial": trial}, **settings)
    ARMS.to_csv(folder / "arms.csv")
    return folder


@pytest.fixture(scope="module")
def backfilled(tmp_path_factory):
    folder = in_waves(tmp_path_factory.mktemp("waves"), headline="dim")
    run_up_to(folder, "period_readouts")
    return folder


def cap(metric, begins, through):
    """The percentile over all whose week begins in the same calendar week, on `through` or that week's last day."""
    first = begins - timedelta((begins - day(FIRST)).days % 7)
    on, entries = min(through, first + timedelta(6)), ARMS.entry[ARMS.entry < first + WEEK]
    starts = entries.map(lambda entry: first + timedelta((entry - first).days % 7))
    return np.quantile(per_user(LOG, metric, starts, on, {}), metric["winsorize"], method="inverted_cdf")


def totals(metric, today, period, weeks_back):
    """By arm, the sum over those who have reached the period, on the same days of that week or of an earlier one."""
    found = []
    for entry, wave in ARMS.groupby("entry"):
        if (begins := entry + (period - 1) * WEEK) <= today:
            begins, through = begins - weeks_back * WEEK, min(today, begins + timedelta(6)) - weeks_back * WEEK
            values = per_user(LOG, metric, pd.Series(begins, wave.index), through, {}) if metric else wave.entry.notna()
            found.append(values.clip(upper=cap(metric, begins, through)) if "winsorize" in metric else values)
    return pd.concat(found).groupby(ARMS.arm).sum()


def levels(metric, today, period, weeks_back):
    parts = metric.get("numerator", metric), metric.get("denominator", {})
    top, bottom = (sum(totals(part, today, period, back) for back in weeks_back) for part in parts)
    return top / bottom


@pytest.mark.parametrize(("today", "periods"), [(day(FIRST + 7), 2), (day(LAST), 3)])
def test_a_week_is_each_users_own_and_is_held_against_the_same_days_of_their_earlier_ones(backfilled, today, periods):
    found = frame(backfilled, "FROM period_readouts WHERE day = ?", today).set_index(["metric", "period", "arm"])
    assert set(found.loc["shares"].index) == {(period, arm) for period in range(1, periods + 1) for arm in "ab"}
    for (name, period), stored in found.loc[list(WEEKLY)].groupby(["metric", "period"]):
        now, stored = levels(WEEKLY[name], today, period, [0]), stored.droplevel([0, 1]).sort_index()
        assert stored.treatment_mean.tolist() == pytest.approx([now["a"], now["b"]]), (name, period)
        assert stored.control_mean.tolist() == pytest.approx([now["control"]] * 2)
        assert stored.differs_p_value.notna().tolist() == [period > 1] * 2
        if period > 1:
            before = levels(WEEKLY[name], today, period, range(1, period))
            assert stored.earlier_effect.to_dict() == pytest.approx((before - before["control"])[["a", "b"]].to_dict())


def test_a_row_says_how_many_users_had_how_much_of_the_week(backfilled):
    sql = "SELECT period, control_users, days, recent FROM period_readouts WHERE day = ? AND metric = ? AND arm = 'a'"
    found = sorted(rows(backfilled, sql, day(LAST), "shares"))
    assert found == [(1, 80, 7, False), (2, 80, (3 * 7 + 1) / 4, True), (3, 60, pytest.approx((2 * 4 + 2) / 3), True)]


def test_a_metric_that_names_its_own_days_has_no_weeks(backfilled):
    sql = "SELECT DISTINCT metric, period, status, effect FROM period_readouts WHERE status <> 'ok' AND day = ?"
    assert sorted(rows(backfilled, sql, day(LAST))) == [(name, 1, "no_periods", None) for name in OWN_DAYS]


def stored(folder):
    return rows(folder, "FROM period_readouts ORDER BY ALL")


@pytest.mark.slow
def test_daily_runs_store_what_a_backfill_does(tmp_path):
    whole, daily = in_waves(tmp_path / "whole"), in_waves(tmp_path / "daily")
    run_up_to(whole, "period_readouts")
    for number in 10, 11, 12, 18, 19, LAST:
        run_up_to(daily, "period_readouts", through=day(number))
    assert stored(daily) == stored(whole)


@pytest.mark.slow
def test_a_week_that_was_withheld_on_its_last_day_gets_its_figures_afterwards(backfilled, tmp_path, monkeypatch):
    withheld = Estimate(BLOCKED, "A check failed.")
    monkeypatch.setattr(Withheld, "on", lambda _, today, metric: withheld if today == day(LAST - 1) else None)
    run_up_to(in_waves(tmp_path, headline="dim"), "period_readouts")
    sql = "SELECT metric, arm, period, effect, status FROM period_readouts WHERE day = ? ORDER BY ALL"
    assert {row[3:] for row in rows(tmp_path, sql, day(LAST - 1))} == {(None, "blocked"), (None, "no_periods")}
    assert rows(tmp_path, sql, day(LAST)) == rows(backfilled, sql, day(LAST))


def grown(folder, last, **trial):
    """Ten people arrive each day from the start. Members invite half of them, and all go on posting."""
    rng, parts, joined = np.random.default_rng(0), [member_log(days=range(1, last + 1))], []
    for number in range(START, last + 1):
        joined += (new := [f"n{number}.{n}" for n in range(10)])
        inviters = [f"m{rng.integers(200)}" if n % 2 else None for n in range(10)]
        parts.append(events(*((user, other, "signup", number, 1) for user, other in zip(new, inviters, strict=True))))
        parts.append(acts(rng, joined, number, 0.7))
    log = pd.concat(parts, ignore_index=True)
    posts = {"type": "count", "behavior": "post"}
    metrics = {"posts": posts, "posters": posts | {"type": "penetration"}, "theirs": posts | {"role": "recruiter"}}
    write_growth(folder, log, {"end": day(last)} | trial, end=day(last), metrics=metrics, recruiting="signup")
    return log.assign(day=log.time.dt.date)


@pytest.mark.slow
def test_newcomers_have_weeks_from_their_own_arrival_in_both_designs(tmp_path):
    halves, last = {"control": 0.25, "treatment": 0.25}, START + 8
    log = grown(tmp_path, last, arms=halves, user_arms=halves)
    run_up_to(tmp_path, "readouts", through=day(last - 1))
    run_up_to(tmp_path, "readouts")
    figures = "design, metric, method, effect, std_error, control_users"
    first_week = f"SELECT {figures} FROM {{}} WHERE day = ? AND cohort = 'everyone' ORDER BY ALL"
    weeks, whole = (
        rows(tmp_path, first_week.format(table), day(START + 6)) for table in ("period_readouts", "cohort_readouts")
    )
    assert len(weeks) == 6 and weeks == [pytest.approx(row) for row in whole]
    people = pd.concat([frame(tmp_path, "FROM assignments").set_index("user_id"), newcomers(tmp_path)])
    second = people[people.entry + WEEK <= day(last)]
    sql = "SELECT design, treatment_users FROM period_readouts WHERE day = ? AND metric = 'posts' AND period = 2"
    assert dict(rows(tmp_path, sql, day(last))) == second[second.arm == "treatment"].design.value_counts().to_dict()
    posts = per_user(log, {"type": "count", "behavior": "post"}, second.entry + WEEK, day(last), {})
    recruits = second[second.design == second.recruiter.map(people.design)]
    sql = """
        SELECT coalesce(is_own, true), sum(numerator) FROM bookkeeping.period_sums
        WHERE day = ? AND metric = 'posts' AND week_start > entered AND arm IS NOT NULL GROUP BY 1
    """
    sums = dict(rows(tmp_path, sql, day(last)))
    assert sums[True] == posts.sum() and sums[False] >= posts[recruits.index].sum() > 0


@pytest.mark.slow
def test_a_ramps_later_users_are_missing_only_from_the_weeks_that_they_have_not_reached(tmp_path):
    last, ramp = START + 8, [{"date": day(START + 4), "arms": {"control": 0.5, "treatment": 0.5}}]
    log = grown(tmp_path, last, arms={"control": 0.2, "treatment": 0.2}, ramp=ramp, headline="dim", newcomers="none")
    run_up_to(tmp_path, "period_readouts")
    members = frame(tmp_path, "FROM assignments").set_index("user_id")
    invited = log[log.behavior == "signup"].set_index("source").target
    theirs = log[log.behavior == "post"].assign(source=lambda posts: posts.source.map(invited))
    found = frame(tmp_path, "FROM period_readouts WHERE day = ? AND metric = 'theirs' AND period = 2", day(last))
    posts = per_user(theirs, {"type": "count"}, members.entry + WEEK, day(last), {})
    assert 0 < len(posts) < len(members) and found.control_users[0] + found.treatment_users[0] == len(posts)
    assert [found.control_mean[0], found.treatment_mean[0]] == pytest.approx(list(posts.groupby(members.arm).mean()))
