"""Triggered readouts and their two checks, in the demo's product with a panel that a tenth of the users reach."""

import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.triggers import METRICS, NAME, Product, alarms, redrawn
from spillover_assets import open_project
from spillover_assets.inference.triggers import compare_rates
from spillover_assets.studies.demo.project import LAUNCH
from tests.support import by_hand
from tests.support.pipeline import frame, rows, run_stages

USERS = 4000
PRODUCT = Product.make(USERS)
DAYS = [LAUNCH + timedelta(number) for number in range(4)]
CHECKING = ["interactions", "triggers"]


def serve(folder, product=PRODUCT, wrong=False, change=lambda events: events):
    events = change(product.during(product.treated(frame(folder, "FROM assignments")), wrong))
    events = events[events.time.dt.date <= DAYS[-1]]
    events.to_parquet(folder / "logs" / "during.parquet", index=False)
    return events.assign(day=events.time.dt.date)


def failed(folder):
    return {each.check: each for each in open_project(folder).status().failed_checks}


def last(folder, table, condition="true"):
    return frame(folder, f"FROM {table} WHERE day = ? AND {condition}", DAYS[-1])


@pytest.fixture(scope="module")
def assigned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("triggers")
    PRODUCT.start(folder, end=DAYS[-1])
    run_stages(folder)
    return folder


@pytest.fixture
def folder(assigned, tmp_path):
    return shutil.copytree(assigned, tmp_path / "project")


@pytest.fixture(scope="module")
def finished(assigned, tmp_path_factory):
    folder = shutil.copytree(assigned, tmp_path_factory.mktemp("finished") / "project")
    events = serve(folder)
    run_stages(folder)
    return folder, events


@pytest.mark.slow
def test_the_triggered_readout_covers_the_truth_and_is_narrower_than_the_headline(finished):
    found = last(finished[0], "triggered_readouts").set_index("metric")
    headline = last(finished[0], "readouts", "headline").set_index("metric")
    assert not {"served_arm", "trigger_rate", "properties_filled"} & failed(finished[0]).keys()
    for metric, true in PRODUCT.truth(days=len(DAYS)).items():
        own = found.loc[metric]
        assert own.ci_low < true["triggered"] < own.ci_high
        assert own.diluted_ci_low < true["diluted"] < own.diluted_ci_high
        assert own.diluted_std_error < 0.7 * headline.std_error[metric]
        assert own.diluted_relative_effect == pytest.approx(own.diluted_effect / headline.control_mean[metric])
    shares = found.loc["share_count"]
    assert shares.planned_end_ci_low > 0 and shares.variance_reduction > 0.3
    assert shares.diluted_effect == pytest.approx(shares.effect * shares.triggered_share)


@pytest.mark.slow
def test_the_report_shows_those_figures_beside_the_headline(finished):
    page = (finished[0] / "reports" / f"{NAME}.html").read_text(encoding="utf-8").partition('id="triggered"')[2]
    [own] = last(finished[0], "triggered_readouts", "metric = 'share_count'").itertuples()
    assert f'"relative_effect">{own.relative_effect:+.1%}<' in page
    assert f'"diluted_relative_effect">{own.diluted_relative_effect:+.1%}<' in page


@pytest.mark.slow
def test_day_by_day_gives_the_same_tables_as_one_backfill_and_removing_the_trigger_clears_them(finished, folder):
    serve(folder)
    for day in DAYS:
        run_stages(folder, through=day)
    for table in "triggers", "triggered_readouts":
        assert rows(folder, f"FROM {table} ORDER BY ALL") == rows(finished[0], f"FROM {table} ORDER BY ALL") != []
    PRODUCT.configure(folder, end=DAYS[-1], trigger=None)
    assert {each.stage for each in run_stages(folder)} == {"report"}
    assert rows(folder, "FROM triggers") == rows(folder, "FROM triggered_readouts") == []


@pytest.mark.slow
def test_under_a_ramp_the_plain_difference_is_that_of_the_users_who_triggered_since_their_entry(tmp_path):
    ramp = {
        "arms": {"control": 0.3, "treatment": 0.3},
        "ramp": [{"date": DAYS[1], "arms": {"control": 0.5, "treatment": 0.5}}],
    }
    product = Product.make(1500, reach=0.3)
    product.start(tmp_path, end=DAYS[-1], headline="dim", buckets=10, **ramp)
    run_stages(tmp_path, stages=["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"])
    events = serve(tmp_path, product)
    run_stages(tmp_path)
    users = frame(tmp_path, "FROM assignments").set_index("user_id")
    shown = events[events.behavior == "panel_shown"].join(users, on="source")
    metrics = METRICS | {"shares_per_message": METRICS["shares_per_message"] | {"numerator": METRICS["share_count"]}}
    for own in frame(tmp_path, "FROM triggered_readouts").itertuples():
        triggered = users.loc[shown.source[(shown.entry <= shown.day) & (shown.day <= own.day)]]
        totals = by_hand.terms(events, metrics[own.metric], triggered.entry, own.day, {}).groupby(users.arm).sum()
        assert [own.control_mean, own.treatment_mean] == pytest.approx(list(totals.numerator / totals.denominator))
        assert [own.control_users, own.treatment_users] == list(triggered.groupby("arm").size())
        assert own.triggered_share == pytest.approx(len(triggered) / (users.entry <= own.day).sum())
    early = shown[(shown.day < shown.entry) & (shown.arm == "treatment")]
    assert rows(tmp_path, "SELECT assigned, users FROM wrong_arms WHERE day = ?", DAYS[-1]) == [(None, len(early))]
    assert "served_arm" not in failed(tmp_path)


@pytest.mark.slow
def test_serving_two_users_in_a_hundred_the_wrong_arm_fails_with_their_share_and_examples(folder):
    wrong = np.arange(USERS) % 50 == 0
    events = serve(folder, wrong=wrong)
    run_stages(folder, stages=CHECKING)
    shown = events[events.behavior == "panel_shown"]
    misserved = shown[shown.source.isin(PRODUCT.ids[wrong])]
    finding = failed(folder)["served_arm"]
    assert finding.figures["wrong_arm_share"] == len(misserved) / len(shown)
    example = misserved.source[misserved.variant == "treatment"].min()
    assert f'in control got "treatment" (such as "{example}")' in finding.description
    assert "trigger_rate" not in failed(folder)


@pytest.mark.slow
def test_a_feature_that_draws_users_to_its_trigger_has_its_triggered_readouts_withheld_and_keeps_its_headline(folder):
    serve(folder, Product.make(USERS, drawn=0.1))
    run_stages(folder)
    assert "of the users in treatment had triggered" in failed(folder)["trigger_rate"].description
    found = last(folder, "triggered_readouts")
    assert set(found.status) == {"trigger_rates_differ"} and found[["effect", "diluted_effect"]].isna().all(axis=None)
    assert set(last(folder, "readouts").status) == {"ok"}
    assert "Withheld.</strong> By" in (folder / "reports" / f"{NAME}.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_gap_in_the_rates_is_not_forgotten_when_it_closes(folder):
    def control_logs_late(events):
        return events.assign(time=events.time.mask(events.variant == "control", pd.Timestamp(DAYS[-1])))

    serve(folder, change=lambda events: control_logs_late(events[events.time.dt.date <= DAYS[-1]]))
    run_stages(folder, stages=CHECKING)
    assert last(folder, "triggers").p_value.min() > 0.01
    assert failed(folder)["trigger_rate"].description.startswith(f"{NAME}: By {DAYS[-2]}, ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "check", "message"),
    [
        (lambda events: events[events.variant != "control"], "trigger_rate", "and 0.0% in control"),
        (lambda events: events[events.variant.isna()], "trigger_rate", "panel_shown matches no event"),
        (lambda events: events.replace({"variant": {"control": None}}), "served_arm", "No trigger event of control"),
        (lambda events: events.drop(columns="variant"), "served_arm", "No trigger event has a value for variant"),
    ],
    ids=["only treatment logs it", "nobody logs it", "control logs no arm", "no arm is logged"],
)
def test_a_trigger_that_is_logged_wrongly_says_so(folder, change, check, message):
    serve(folder, change=change)
    run_stages(folder, stages=CHECKING)
    assert message in failed(folder)[check].description


def test_the_rate_test_allows_for_clusters_as_a_regression_with_clustered_errors_does():
    random = np.random.default_rng(0)
    cluster = np.repeat(np.arange(80), 50)
    users = pd.DataFrame(
        {"triggered": (random.random(4000) < random.beta(1, 4, 80)[cluster]) * 1.0, "treated": cluster % 2}
    )
    fit = smf.ols("triggered ~ treated", users).fit(cov_type="cluster", cov_kwds={"groups": cluster}, use_t=True)
    found = compare_rates(
        np.bincount(cluster, users.triggered), np.full(80, 50.0), np.arange(80) % 2 == 1, np.empty((80, 0))
    )
    assert found.difference == pytest.approx(fit.params.treated)
    assert found.p_value == pytest.approx(fit.pvalues.treated, rel=0.1)


def test_all_of_one_arm_against_none_of_the_other_is_a_difference():
    treated = np.arange(40) < 20
    assert compare_rates(treated * 5.0, np.full(40, 5.0), treated, np.ones((40, 3))) == (
        1.0,
        pytest.approx(0, abs=1e-9),
    )


@pytest.mark.slow
def test_neither_check_raises_an_alarm_over_fair_assignments(folder):
    def events_under(users, _):
        return PRODUCT.shown(PRODUCT.treated(users), PRODUCT.treated(users))

    assert alarms(redrawn(folder, NAME, 40, events_under)) == {"served_arm": 0, "trigger_rate": 0}
