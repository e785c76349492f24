"""Effects planted in users' outcomes and in logs, and what the headline, `aa` and `plan` make of them."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import headline_bias
from spillover_assets import analyze, open_project
from spillover_assets.inference.adjustment import Accrual, Adjustment, Cells
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.planting import Learning, Numerators, Trial, winsorising_cap
from spillover_assets.inference.rerandomise import rerandomise
from spillover_assets.inference.user_model import FOLDS
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.covariates import learning
from spillover_assets.studies.aa import gather
from spillover_assets.studies.unit_sums import HASHED_UNITS, unit_sums
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import day, experiment, frame, small_log
from tests.support.quick import one_file_project, run_up_to

LAST_DAY = 28


def population(seed, clusters=120, waves=28, skew=1.0):
    """Clusters of 8 users, who enter on one of the first `waves` days: their cells, clusters and counts."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(clusters), 8)
    rate = rng.lognormal(-1, 1, len(labels)) * rng.lognormal(0, skew, clusters)[labels]
    entries, ones = 1 + rng.integers(waves, size=clusters)[labels], np.ones(len(labels))
    history = rng.poisson(14 * rate)
    features = np.column_stack([history, ones, np.log1p(history), ones, ones])
    return Cells(features, ones, labels % FOLDS, entries), labels, 1.0 * rng.poisson(rate * (LAST_DAY + 1 - entries))


def trial_of(cells, labels, outcome):
    ones = cells.users
    model = Learning(Adjustment(cells, labels, [], True), np.arange(len(ones)), ones, cells, labels, LAST_DAY)
    totals = Sums(outcome, ones, ones).grouped(labels, labels.max() + 1)
    return Trial(totals, Numerators(outcome, ones, ones), labels, model)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 60), st.integers(1, 28), st.integers(2, 5), st.booleans())
def test_a_constant_effect_in_any_arms_leaves_the_prediction_as_it_was(seed, clusters, waves, arm_count, ratio):
    cells, labels, outcome = population(seed, clusters, waves)
    rng = np.random.default_rng(seed)
    arms, sizes = rng.integers(arm_count, size=clusters)[labels], cells.users + ratio * rng.poisson(2, len(labels))
    model = Adjustment(cells, labels, [], True, Accrual(True, ratio))
    null, planted = (
        model.covariates(cells, outcome + effect * arms * sizes, sizes, arms, LAST_DAY).prediction for effect in (0, 50)
    )
    assert np.isfinite(null).all()
    assert planted == pytest.approx(null, abs=1e-6 * np.abs(null).max())


def test_users_who_are_yet_to_enter_do_not_change_the_prediction_of_the_others():
    cells, labels, outcome = population(0)
    early = cells.entries <= 10
    sizes, only = np.where(early, 1.0, np.nan), Cells(*(column[early] for column in vars(cells).values()))
    among_all = Adjustment(cells, labels, [], True).covariates(only, outcome, sizes, labels % 2, 10)
    alone = Adjustment(only, labels[early], [], True).covariates(
        only, outcome[early], only.users, labels[early] % 2, 10
    )
    assert among_all.prediction == pytest.approx(alone.prediction)


@pytest.mark.slow
def test_with_28_entry_days_the_headline_recovers_a_lift_as_cuped_does_with_less_variance():
    found = rerandomise(trial_of(*population(1, skew=0.5)), runs=200, methods=("cuped", "user_cupac"), lift=0.5)
    assert found["user_cupac"].recovered == pytest.approx(found["cuped"].recovered, abs=0.02)
    assert found["user_cupac"].coverage >= 0.92
    assert found["user_cupac"].variance < 0.85 * found["cuped"].variance


@pytest.mark.slow
def test_a_cluster_that_dominates_the_prediction_hides_no_more_of_a_lift_than_under_cuped():
    """The cluster is no busier than four others, but it alone is in the experiment for long."""
    cells, labels, _ = population(2, skew=0.3)
    features, entries = cells.features * np.where(labels < 5, 8, 1)[:, None] ** np.eye(5)[0], 27 - 26 * (labels == 0)
    outcome = 1.0 * np.random.default_rng(0).poisson(features[:, 0] / 14 * (LAST_DAY + 1 - entries))
    trial = trial_of(Cells(features, cells.users, cells.folds, entries), labels, outcome)
    found = rerandomise(trial, runs=200, methods=("cuped", "user_cupac"), lift=0.5)
    assert found["user_cupac"].recovered > found["cuped"].recovered - 0.03


def test_re_randomising_shows_the_bias_of_a_model_that_takes_each_waves_own_mean():
    class WaveMeans:
        def covariates(self, cells, numerator, denominator, arms, day):
            means = pd.Series(numerator).groupby(cells.entries).transform("mean").to_numpy()
            return Sums(numerator, denominator, cells.users, prediction=means)

    cells, labels, outcome = population(3, clusters=56)
    trial, ones = trial_of(cells, labels, outcome), cells.users
    biased = Learning(WaveMeans(), np.arange(len(ones)), ones, cells, labels, LAST_DAY)
    found = rerandomise(Trial(trial.totals, trial.numerators, labels, biased), runs=50, lift=5, constant=True)
    assert found["dim"].recovered == pytest.approx(1)
    assert found["user_cupac"].recovered < 1 - 10 * found["user_cupac"].recovered_std_error


@pytest.mark.parametrize("covariates", [["before"], ["before", "entry"]])
def test_analyze_recovers_a_constant_in_each_arm_exactly(covariates):
    cells, labels, outcome = population(4)
    users = pd.DataFrame({"cluster": labels, "arm": labels % 3, "before": cells.features[:, 0], "null": outcome})
    users = users.assign(entry=cells.entries.astype(str), planted=outcome + 7 * users.arm)
    found = analyze(users, "cluster", "arm", 0, ["null", "planted"], covariates).query("headline")
    effects = found.pivot_table("effect", "arm", "metric")
    assert list(effects.planted - effects.null) == pytest.approx([7, 14])


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(1, 30)), min_size=1), st.sampled_from([0.5, 0.9, 0.99]))
def test_the_cap_of_grouped_users_is_the_percentile_of_them_all(rows, percentile):
    values, users = np.array(rows).T
    expected = np.quantile(np.repeat(values, users), percentile, method="inverted_cdf")
    assert winsorising_cap(1.0 * values, 1.0 * users, percentile) == expected


@pytest.mark.parametrize(("lift", "rate"), [(0.25, 0.5), (-0.5, 0.2), (3, 1)])
def test_a_lift_in_a_rate_changes_users_answers_and_stops_at_all_of_them(lift, rate):
    values, ones = 1.0 * (np.arange(20_000) % 5 < 2), np.ones(20_000)
    lifted = Numerators(values, ones, ones, yes_or_no=True).lifted(lift)
    assert set(lifted) <= {0, 1}
    assert lifted.mean() == pytest.approx(rate, abs=0.01)


def test_no_lift_is_detectable_that_would_take_a_rate_above_one():
    rate = Numerators(np.array([0.0, 1]), np.array([20.0, 80]), np.array([20.0, 80]), yes_or_no=True)
    assert (rate.lift_before_cap(0.2, 0.5), rate.lift_before_cap(0.3, 0.5)) == (0.2, None)


METRICS = {
    "shares": {"type": "count", "behavior": "share"},
    "capped": {"type": "count", "behavior": "share", "winsorize": 0.8},
    "per_message": {"type": "ratio", "numerator": "shares", "denominator": {"type": "count", "behavior": "message"}},
    "retention": {"type": "retention", "days": 3},
}
LOG = small_log(users=720, events_a_day=900)
GROUP = np.arange(720) // 12
USERS = pd.DataFrame({"user_id": [f"u{n}" for n in range(720)], "phone": ["ios", "android"] * 360})
ARMS = USERS[["user_id"]].assign(
    cluster_id=GROUP,
    arm=np.array(["control", "treatment", "other"])[GROUP % 3],
    entry=[day(15 + int(n)) for n in GROUP // 3 % 7],
)
TREATED = ARMS[ARMS.arm == "treatment"]


def staggered(folder, log=LOG, through=None, metrics=METRICS):
    """Three arms, whose clusters enter on each of the experiment's seven days."""
    trial = experiment(assignments="arms.csv", buckets=20, arms={"control": 0.3, "treatment": 0.3, "other": 0.3})
    one_file_project(folder, log, metrics=metrics, users="users.csv", experiments={"trial": trial})
    USERS.to_csv(folder / "users.csv", index=False)
    ARMS.to_csv(folder / "arms.csv", index=False)
    run_up_to(folder, "readouts", through=through)
    return folder


@pytest.fixture(scope="module")
def null(tmp_path_factory):
    return staggered(tmp_path_factory.mktemp("null"))


@pytest.mark.slow
def test_three_more_events_from_each_treated_user_are_an_effect_of_three_in_every_segment(null, tmp_path):
    more = TREATED.assign(source=TREATED.user_id, behavior="share", day=day(21), time=pd.Timestamp(day(21)))
    log = pd.concat([LOG, *[more[["source", "behavior", "day", "time"]]] * 3])
    planted = staggered(tmp_path, log, metrics={"shares": METRICS["shares"]})
    sql = """
        SELECT arm, effect FROM (FROM readouts WHERE headline UNION ALL BY NAME FROM segment_readouts)
        WHERE day = ? AND metric = 'shares' ORDER BY arm, segment
    """
    before, after = (frame(folder, sql, day(21)) for folder in (null, planted))
    assert list(after.effect - before.effect) == pytest.approx([0, 0, 0, 3, 3, 3], abs=1e-8)


@pytest.mark.slow
def test_a_draw_of_aa_has_the_sums_of_the_pipeline_on_a_log_with_the_lift_in_it(null, tmp_path):
    doubled = LOG[(LOG.behavior == "share") & LOG.source.isin(TREATED.user_id) & (LOG.day >= day(15))]
    planted = staggered(tmp_path, pd.concat([LOG, doubled]))
    project = open_project(null).settings
    with open_warehouse(project) as engine:
        found = unit_sums(engine, project, members(engine, "trial"), day(15), day(21), lift=1.0)
    units = frame(planted, "SELECT DISTINCT cluster_id, arm, bucket FROM assignments").set_index("cluster_id")
    units = units.loc[found.units.to_pylist()]
    arms = units.arm.map({"control": 0, "treatment": 1, "other": 2}).to_numpy()
    for metric in ("shares", "capped", "per_message"):
        trial = found.trials[metric]
        sums = trial.observe(arms, trial.numerators.lifted(1.0))[0]
        sql = "SELECT numerator FROM bucket_metrics WHERE day = ? AND metric = ? ORDER BY arm, bucket"
        by_bucket = units.assign(total=sums.numerator).groupby(["arm", "bucket"]).total.sum()
        assert list(by_bucket) == pytest.approx(list(frame(planted, sql, day(21), metric).numerator))


def shares_since_entry():
    events = LOG[(LOG.behavior == "share") & (LOG.day <= day(21))].merge(ARMS, left_on="source", right_on="user_id")
    return events[events.day >= events.entry].source.value_counts().reindex(USERS.user_id, fill_value=0).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(("lift", "constant"), [(0.7, False), (-0.6, False), (0.7, True), (-0.3, True)])
def test_users_summed_in_the_database_are_capped_as_they_would_be_one_by_one(null, monkeypatch, lift, constant):
    monkeypatch.setattr(learning, "SAMPLE_USERS", 100)
    project = open_project(null).settings
    project = project.model_copy(update={"metrics": {"capped": project.metrics["capped"]}})
    with open_warehouse(project) as engine:
        found = unit_sums(engine, project, members(engine, "trial"), day(15), day(21), lift=lift, constant=constant)
    trial, order, shares = found.trials["capped"], np.array(found.units.to_pylist(), int), shares_since_entry()
    values = shares + lift * (GROUP % 2) * (shares.mean() if constant else shares)
    expected = np.bincount(GROUP, np.minimum(values, np.quantile(values, 0.8, method="inverted_cdf")))
    assert len(trial.numerators.values) < 600
    assert trial.observe(order % 2, trial.numerators.lifted(lift, constant))[0].numerator == pytest.approx(
        expected[order]
    )


@pytest.mark.slow
def test_hashed_units_hold_everyone_and_each_lies_in_one_fold(null):
    project = open_project(null).settings
    with open_warehouse(project) as engine:
        trial = unit_sums(engine, project, members(engine, "trial"), day(15), day(21), HASHED_UNITS).trials["shares"]
    assert trial.totals.numerator.sum() == pytest.approx(shares_since_entry().sum())
    assert (pd.Series(trial.learning.cells.folds).groupby(trial.learning.units).nunique() == 1).all()


@pytest.mark.slow
def test_aa_reports_what_each_method_recovers_and_what_the_cap_leaves(null, spillover):
    done = spillover("aa", "trial", "-p", null, "--runs", 10, "--lift", 0.5, "--json")
    results = pd.DataFrame(json.loads(done.out)["results"]).query("arm == 'treatment'").set_index(["metric", "method"])
    shares = shares_since_entry()
    cap = np.quantile(np.r_[shares, shares, 1.5 * shares], 0.8, method="inverted_cdf")
    left = np.minimum(1.5 * shares, cap).mean() / np.minimum(shares, cap).mean() - 1
    assert results.planted_relative_effect["shares", "dim"] == pytest.approx(0.5)
    assert results.planted_relative_effect["capped", "dim"] == pytest.approx(left, abs=0.03)
    assert "capped, by cluster: of a lift of 50.0%, the cap leaves" in " ".join(done.err.split())
    assert "1.000 (0.000)" in spillover("aa", "trial", "-p", null, "--runs", 3, "--lift", 0.5, "--constant").out
    assert "Add its size" in " ".join(spillover("aa", "trial", "-p", null, "--constant").err.split())


@pytest.mark.slow
def test_before_the_start_aa_rehearses_the_entry_days_on_earlier_ones(tmp_path):
    project = open_project(staggered(tmp_path, through=day(14))).settings
    with open_warehouse(project) as engine:
        found = gather(engine, project, "trial")
    events = LOG[LOG.behavior == "share"].merge(ARMS, left_on="source", right_on="user_id")
    counted = (events.day >= events.entry - (day(15) - day(8))) & (events.day <= day(14))
    assert (found.first, found.last) == (day(8), day(14))
    assert found.trials["cluster"]["shares"].totals.numerator.sum() == counted.sum()


@pytest.mark.slow
def test_on_a_real_log_the_pipeline_recovers_events_planted_under_a_ramp(datasets, tmp_path):
    found = headline_bias.planted_in_the_log(tmp_path, datasets, "CollegeMsg", "ramp")
    assert found["user_cupac"] == pytest.approx(1)
