import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.chain import CHECKS, load_project
from spillover_assets.stages.covariates import learning as covariates_learning
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import day, experiment, frame, rows, small_log, write_settings
from tests.support.quick import one_file_project, run_up_to

METRICS = {
    "shares": {"type": "count", "behavior": "share"},
    "watching": {"type": "sum", "behavior": "watch", "winsorize": 0.95, "direction": "down"},
    "per_message": {"type": "ratio", "numerator": "shares", "denominator": {"type": "count", "behavior": "message"}},
    "retention": {"type": "retention", "days": 3},
    "nothing": {"type": "count", "behavior": "share", "winsorize": 0.5},
}
LOG = small_log(users=720, events_a_day=600)
USERS = pd.DataFrame({"user_id": [f"u{n}" for n in range(720)], "phone": ["ios", "android", "web"] * 240})
LAST = "day = '2026-03-21'"


def imported(folder, log=LOG, treated=None, metrics=METRICS, last_stage="readouts", **changes):
    """Groups of 12 friends, with every other one treated."""
    group = np.arange(720) // 12
    arm = np.where(group % 2 if treated is None else treated, "treatment", "control")
    trial = experiment(**{"assignments": "arms.csv", "buckets": 10} | changes)
    one_file_project(folder, log, metrics=metrics, users="users.csv", experiments={"trial": trial})
    USERS.to_csv(folder / "users.csv", index=False)
    arms = USERS[["user_id"]].assign(cluster_id=group, arm=arm, bucket=group // 2 % 10)
    arms.to_csv(folder / "arms.csv", index=False)
    run_up_to(folder, last_stage)
    return folder


def finding(folder, check):
    project = load_project(folder)
    with open_warehouse(project) as engine:
        return CHECKS[check](engine, Scope(project, "trial", (day(21),)))


def shares_by_user(folder, first, last, log=LOG):
    users = frame(folder, "SELECT * FROM assignments ORDER BY user_id")
    sent = log[(log.behavior == "share") & log.day.between(day(first), day(last))].source.value_counts()
    return users.assign(shares=users.user_id.map(sent).fillna(0))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def one_metric(tmp_path_factory):
    return imported(tmp_path_factory.mktemp("one"), metrics={"shares": METRICS["shares"]}, headline="cuped")


@pytest.fixture(scope="module")
def doubled(tmp_path_factory):
    """From the start, treated users do everything twice."""
    treated = (LOG.source.str[1:].astype(int) // 12 % 2 == 1) & (LOG.day >= day(15))
    again = LOG[treated].assign(time=lambda events: events.time.dt.floor("D"))
    log = pd.concat([LOG, again])
    return imported(tmp_path_factory.mktemp("doubled"), log, primary=["shares", "retention"], guardrails=["watching"])


def test_every_day_metric_and_method_has_a_row_and_one_method_is_the_headline(plain):
    assert rows(plain, "SELECT count(*), count(DISTINCT (day, metric, method)) FROM readouts") == [(7 * 5 * 4,) * 2]
    assert rows(plain, "SELECT DISTINCT method FROM readouts WHERE headline") == [("user_cupac",)]


def test_dim_and_cuped_agree_with_regressions_on_the_raw_log(plain):
    users = shares_by_user(plain, 15, 21).assign(before=shares_by_user(plain, 8, 14).shares)
    buckets = users.groupby(["arm", "bucket"], as_index=False)[["shares", "before"]].mean()
    for method, formula in (("dim", "shares ~ arm"), ("cuped", "shares ~ arm + before")):
        expected = smf.ols(formula, buckets).fit(cov_type="HC2")
        sql = f"SELECT effect, std_error FROM readouts WHERE {LAST} AND metric = 'shares' AND method = ?"
        assert rows(plain, sql, method)[0] == pytest.approx((expected.params.iloc[1], expected.bse.iloc[1]))


def test_retention_is_not_yet_before_its_day_while_other_metrics_go_on(plain):
    sql = "SELECT DISTINCT day, status, effect IS NULL FROM readouts WHERE metric = ? AND day <= ? ORDER BY day"
    expected = [(day(15), "not_yet", True), (day(16), "not_yet", True), (day(17), "ok", False)]
    assert rows(plain, sql, "retention", day(17)) == expected
    assert rows(plain, sql, "shares", day(15)) == [(day(15), "ok", False)]


def test_a_cap_of_zero_is_no_cap(plain):
    sql = "SELECT effect FROM readouts WHERE day = ? AND metric = ? AND method = 'dim'"
    assert rows(plain, sql, day(15), "nothing") == rows(plain, sql, day(15), "shares")
    assert rows(plain, "SELECT cap FROM metric_caps WHERE day = ? AND metric = ?", day(15), "nothing") == [(None,)]


def test_one_cap_serves_all_arms(doubled):
    watched = frame(doubled, "SELECT source, value FROM interactions WHERE day BETWEEN ? AND ?", day(15), day(21))
    totals = watched.groupby("source").value.sum().reindex(USERS.user_id, fill_value=0).to_numpy()
    capped, treated = np.minimum(totals, np.quantile(totals, 0.95, method="inverted_cdf")), np.arange(720) // 12 % 2
    [(effect,)] = rows(doubled, f"SELECT effect FROM readouts WHERE {LAST} AND metric = 'watching' AND method = 'dim'")
    assert effect == pytest.approx(capped[treated == 1].mean() - capped[treated == 0].mean())


def test_covariates_end_the_day_before_the_start(plain, doubled):
    assert rows(plain, "SELECT DISTINCT first_day, last_day FROM covariates") == [(day(8), day(14))]
    assert rows(plain, "SELECT DISTINCT covariate FROM covariates WHERE rank = 1") == [("history",)]
    for table in ("covariates", "balance", "bookkeeping.covariate_sums"):
        assert rows(plain, f"FROM {table} ORDER BY ALL") == rows(doubled, f"FROM {table} ORDER BY ALL")


def test_every_method_finds_a_planted_effect(doubled):
    found = frame(doubled, f"FROM readouts WHERE {LAST} AND metric = 'shares'")
    assert ((found.relative_ci_low > 0) & (found.relative_ci_low < 1) & (found.relative_ci_high > 1)).all()
    raw = found.std_error[found.method == "dim"].item()
    assert list(found.variance_reduction) == pytest.approx(list(1 - (found.std_error / raw) ** 2))


def test_verdicts_follow_roles_and_directions_and_a_harmed_guardrail_fails_its_check(plain, doubled):
    verdicts = frame(doubled, f"FROM verdicts WHERE {LAST}").set_index("metric")
    assert list(verdicts.role[["shares", "watching", "per_message"]]) == ["primary", "guardrail", "secondary"]
    assert list(verdicts.verdict[["shares", "watching", "per_message"]]) == ["better", "worse", "inconclusive"]
    assert verdicts.corrected_p_value["shares"] == 2 * verdicts.p_value["shares"]
    assert "watching in treatment" in finding(doubled, "guardrails").description
    assert not finding(doubled, "guardrails").passed
    assert finding(plain, "guardrails").passed


def test_a_segments_readout_is_that_of_its_users_alone(one_metric):
    users = shares_by_user(one_metric, 15, 21).assign(before=shares_by_user(one_metric, 8, 14).shares).merge(USERS)
    found = frame(one_metric, f"FROM segment_readouts WHERE {LAST}").set_index("segment")
    for phone, members in users.groupby("phone"):
        buckets = members.groupby(["arm", "bucket"], as_index=False)[["shares", "before"]].mean()
        assert found.effect[phone] == pytest.approx(smf.ols("shares ~ arm + before", buckets).fit().params.iloc[1])
    assert found.corrected_p_value.min() == pytest.approx(min(3 * found.p_value.min(), 1))


@pytest.mark.slow
def test_the_balance_check_passes_a_fair_assignment_and_names_an_unfair_one(plain, tmp_path):
    assert finding(plain, "pre_period_balance").passed
    senders = LOG[(LOG.behavior == "share") & (LOG.day < day(15))].source.str[1:].astype(int)
    activity = np.bincount(senders // 12, minlength=60)
    unfair = imported(tmp_path, treated=np.repeat(activity > np.median(activity), 12), last_stage="covariates")
    assert not finding(unfair, "pre_period_balance").passed
    assert "shares was" in finding(unfair, "pre_period_balance").description


@pytest.mark.slow
def test_a_metrics_readouts_do_not_depend_on_the_other_metrics(plain, tmp_path):
    alone = imported(tmp_path, metrics={"retention": METRICS["retention"]})
    sql = "FROM readouts WHERE metric = 'retention' ORDER BY ALL"
    assert rows(alone, sql) == rows(plain, sql)


@pytest.mark.slow
def test_an_experiment_that_starts_with_the_logs_is_read_out_unadjusted(tmp_path):
    folder = imported(tmp_path, start=day(1), end=day(2))
    found = frame(folder, "FROM readouts WHERE day = ? AND metric = 'shares'", day(2))
    assert (len(found), found.effect.nunique()) == (4, 1)
    assert found.note[found.headline].str.contains("Nothing is known").all()


@pytest.mark.slow
def test_a_model_that_learns_from_a_sample_still_adjusts_every_user(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(covariates_learning, "SAMPLE_USERS", 400)
    sampled = imported(tmp_path, metrics={"shares": METRICS["shares"]})
    assert 340 < rows(sampled, "SELECT count(DISTINCT user_id) FROM bookkeeping.covariate_sample")[0][0] < 460
    sql = f"SELECT std_error FROM readouts WHERE {LAST} AND metric = 'shares' AND headline"
    assert rows(sampled, sql)[0][0] == pytest.approx(rows(plain, sql)[0][0], rel=0.25)


@pytest.mark.slow
def test_a_blocking_wgsr_check_withholds_the_figures(tmp_path):
    one_file_project(tmp_path, checks={"min_wgsr": 1.0, "block_on": ["observed_wgsr"]})
    run_up_to(tmp_path, "readouts")
    assert rows(tmp_path, f"SELECT DISTINCT status, effect FROM readouts WHERE {LAST}") == [("blocked", None)]


@pytest.mark.slow
def test_a_ramp_counts_users_from_their_entry_and_adjusts_for_their_days(tmp_path):
    ramp = [{"date": day(20), "arms": {"control": 0.5, "treatment": 0.5}}]
    trial = experiment(arms={"control": 0.25, "treatment": 0.25}, ramp=ramp, buckets=20)
    metrics = {name: METRICS[name] for name in ("shares", "retention")}
    one_file_project(tmp_path, LOG, metrics=metrics, experiments={"trial": trial})
    run_up_to(tmp_path, "readouts")
    early, late = shares_by_user(tmp_path, 15, 21), shares_by_user(tmp_path, 20, 21)
    means = early.shares.where(early.entry == day(15), late.shares).groupby(early.arm).mean()
    found = frame(tmp_path, f"FROM readouts WHERE {LAST}").set_index(["metric", "method"])
    assert found.effect["shares", "dim"] == pytest.approx(means["treatment"] - means["control"])
    assert found.std_error["shares", "user_cupac"] < 0.8 * found.std_error["shares", "cuped"]
    assert (found.control_users + found.treatment_users)["retention", "cuped"] == (early.entry == day(15)).sum()


def aa(spillover, folder, name, *options):
    return json.loads(spillover("aa", name, "-p", folder, "--json", *options).out)


def test_aa_measures_the_variance_of_dealing_whole_clusters(one_metric, spillover):
    results = pd.DataFrame(aa(spillover, one_metric, "trial", "--runs", 300)["results"]).set_index(["metric", "method"])
    means = shares_by_user(one_metric, 15, 21).groupby("cluster_id").shares.mean()
    assert results.variance["shares", "dim"] == pytest.approx(4 * means.var() / 60, rel=0.2)


def test_aa_finds_a_large_planted_effect_and_prints_its_power(one_metric, spillover):
    assert "100.0%" in spillover("aa", "trial", "-p", one_metric, "--runs", 20, "--lift", 3).out


@pytest.mark.slow
def test_aa_rehearses_on_earlier_days_until_the_experiment_has_its_own(tmp_path, spillover):
    one_file_project(tmp_path)
    assert "no assignment yet" in spillover("aa", "trial", "-p", tmp_path).err
    run_up_to(tmp_path, "assignments", through=day(14))
    result = aa(spillover, tmp_path, "trial", "--runs", 20)
    assert (result["first_day"], result["last_day"], len(result["results"])) == (str(day(8)), str(day(14)), 4)
    write_settings(tmp_path, metrics={})
    assert "no metrics" in spillover("aa", "trial", "-p", tmp_path).err


@pytest.mark.slow
def test_aa_says_when_a_metric_is_the_same_for_everyone(tmp_path, spillover):
    daily = [{"source": user, "behavior": "login", "day": day(n)} for user in USERS.user_id for n in range(1, 23)]
    log = pd.concat([LOG, pd.DataFrame(daily).assign(time=lambda logins: pd.to_datetime(logins.day))])
    imported(tmp_path, log, metrics={"logins": {"type": "count", "behavior": "login"}}, last_stage="bucket_metrics")
    assert "is 7 in every unit" in " ".join(spillover("aa", "trial", "-p", tmp_path, "--runs", 20).err.split())


@pytest.mark.slow
@pytest.mark.long
def test_on_travian_every_method_holds_its_level_and_the_headline_beats_cuped(datasets, tmp_path, spillover):
    shutil.copy(datasets / "travian.yaml", tmp_path / "spillover.yaml")
    (tmp_path / "travian.csv.gz").symlink_to(datasets / "travian.csv.gz")
    run_up_to(tmp_path, "bucket_metrics")
    results = pd.DataFrame(aa(spillover, tmp_path, "null_test", "--runs", 2000)["results"])
    assert len(results) == 16
    assert results.false_positive_rate.between(0.035, 0.065).all()
    headline = results[results.headline].set_index("metric").variance_over_cuped
    assert (headline <= 1.03).all()
    assert headline["message_penetration"] <= 0.6
