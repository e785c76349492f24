"""Effects that change from week to week, those that only seem to, and the decisions on them."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_ind

from spillover_assets import open_project
from spillover_assets.inference.estimate import compare
from spillover_assets.inference.periods import against_earlier, differs, with_tests
from spillover_assets.stages.decision.conclusion import conclusions, decide
from spillover_assets.stages.decision.facts import Facts, current_facts
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import day, run_stages, write_settings
from tests.support.quick import run_up_to
from tests.support.trial import USERS, is_treated, published

START, END = 3, 23
DAYS = np.arange(END - START + 1)
WEEKS, FLAT = DAYS // 7, np.ones(len(DAYS))
GROWTH = 2.0**WEEKS / 2
PATTERNS = {  # control's rate on each day, and the lift
    "reversed": (FLAT, np.take([0.6, 0, -0.14], WEEKS)),
    "gone": (FLAT, np.take([0.6, 0, 0], WEEKS)),
    "fading": (FLAT, np.take([0.9, 0.6, 0.3], WEEKS)),
    "growing": (FLAT, np.take([0.1, 0.3, 0.7], WEEKS)),
    "dip": (FLAT, np.take([0.5, -0.2, 0.5], WEEKS)),
    "steady": (FLAT, 0.3 * FLAT),
    "steady_lift": (GROWTH, 0.5 * FLAT),
    "steady_effect": (GROWTH, 0.5 / GROWTH),
    "weekends": (FLAT, np.where(DAYS % 7 < 2, -0.3, 0.6)),
    "recovered": (FLAT, np.take([-0.6, -0.3, 0.3], WEEKS)),
    "late_harm": (FLAT, np.take([0.2, 0.1, -0.3], WEEKS)),
    "slight_harm": (FLAT, np.take([0.3, 0.3, -0.2], WEEKS)),
    "harm": (FLAT, -0.3 * FLAT),
}


def planted(folder, names, **trial):
    """Writes a trial of three weeks with a behavior and a metric for each of these patterns."""
    rng, parts = np.random.default_rng(0), []
    for name in names:
        rates, lifts = PATTERNS[name]
        for number, rate, lift in zip(range(1, END + 1), [1, 1, *rates], [0, 0, *lifts], strict=True):
            users = np.repeat(USERS, rng.poisson(rate * (1 + lift * is_treated(USERS))))
            parts.append(pd.DataFrame({"source": users, "behavior": name, "time": pd.Timestamp(day(number))}))
    pd.concat(parts).to_parquet(folder / "log.parquet")
    arms = {"user_id": USERS, "cluster_id": USERS // 5, "arm": np.where(is_treated(USERS), "treatment", "control")}
    pd.DataFrame(arms).to_csv(folder / "arms.csv", index=False)
    write_settings(
        folder,
        end=day(END),
        snapshots_from=day(END),
        sources=[{"path": "log.parquet", "columns": {name: name for name in ("source", "behavior", "time")}}],
        graph={"window_days": 2},
        metrics={name: {"type": "count", "behavior": name} for name in names},
        experiments={"trial": {"start": day(START), "end": day(END), "assignments": "arms.csv"} | trial},
    )
    return folder


@pytest.fixture(scope="module")
def by_day(tmp_path_factory):
    """The periods of each metric on each day from the second week on."""
    guardrails = {"late_harm": None, "slight_harm": 0.4, "harm": None}
    primary = [name for name in PATTERNS if name not in guardrails]
    folder = planted(
        tmp_path_factory.mktemp("planted"), PATTERNS, primary=primary, guardrails=guardrails, headline="dim"
    )
    run_up_to(folder, "readouts")
    project = open_project(folder).settings
    with open_warehouse(project) as engine:
        freshness = current_facts(engine, project, "trial").freshness
        days = (Facts(freshness, "trial", day(number)) for number in range(START + 7, END + 1))
        return {facts.day: {metric: weeks for (metric, _), weeks in facts.periods.items()} for facts in days}


def decision(by_day, names, number=END):
    weeks = [by_day[day(number)][name] for name in names.split()]
    return decide([each.total for each in weeks], number == END, False, weeks)[0]


def test_each_change_is_named_and_the_latest_week_given(by_day):
    last = by_day[day(END)]
    assert {name: weeks.trend for name, weeks in last.items() if weeks.trend} == {
        "reversed": "reverses",
        "gone": "fades",
        "fading": "fades",
        "growing": "grows",
        "dip": "grows",
        "recovered": "reverses",
        "late_harm": "reverses",
        "slight_harm": "reverses",
    }
    for name, weeks in last.items():
        assert weeks.latest["period"] == 3
        assert name == "weekends" or weeks.latest["relative_effect"] == pytest.approx(PATTERNS[name][1][-1], abs=0.13)


@pytest.mark.parametrize("name", ["steady", "steady_lift", "steady_effect", "weekends", "harm"])
def test_a_steady_effect_is_on_no_day_taken_for_a_changing_one(by_day, name):
    assert all((row["differs_p_value"] or 1) > 0.05 for weeks in by_day.values() for row in weeks[name].rows)


@pytest.mark.parametrize(
    ("metrics", "before_the_end", "at_the_end"),
    [
        ("reversed", "wait", "mixed"),
        ("gone", "wait", "mixed"),
        ("fading", "ship", "ship"),
        ("growing", "ship", "ship"),
        ("dip", "ship", "ship"),
        ("recovered", "wait", "mixed"),
        ("steady late_harm", "wait", "mixed"),
        ("steady slight_harm", "ship", "ship"),
        ("reversed harm", "do_not_ship", "do_not_ship"),
    ],
)
def test_a_latest_week_that_contradicts_the_total_holds_the_decision(by_day, metrics, before_the_end, at_the_end):
    assert [decision(by_day, metrics, number) for number in (END - 1, END)] == [before_the_end, at_the_end]


def test_a_new_weeks_first_days_do_not_release_a_held_decision(by_day):
    assert {decision(by_day, "gone", number) for number in range(START + 13, END)} == {"wait"}


def test_a_week_that_is_over_keeps_its_figures(by_day):
    firsts = [weeks["reversed"].rows[0] | {"day": None, "recent": None} for weeks in by_day.values()]
    assert all(row == firsts[0] for row in firsts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "recorded", "words"),
    [("reversed", "mixed", "in week 3."), ("fading", "ship_with_reservations", "The gain in fading fades")],
)
def test_the_readouts_alone_are_never_decided_on_without_their_weeks(tmp_path, name, recorded, words):
    run_up_to(planted(tmp_path, [name]), "covariates", "bucket_metrics", "containment", "newcomer_metrics")
    run_stages(tmp_path, stages=["readouts"])
    assert published(tmp_path, "SELECT decision FROM decisions") == [(recorded,)]
    project = open_project(tmp_path).settings
    with open_warehouse(project) as engine:
        [found] = conclusions(Facts(current_facts(engine, project, "trial").freshness, "trial", day(END)))
    assert words in " ".join([found.summary, *found.reservations])


def test_the_test_allows_for_what_the_weeks_share():
    """Where buckets differ in their response, that noise is in both weeks and cancels."""
    rng, treated, sizes = np.random.default_rng(0), np.arange(60) >= 30, np.ones(60)
    found = []
    for _ in range(400):
        lasting = 1000 + rng.normal(0, 10, 60)
        weeks = [lasting + rng.normal(0, 2, 60) for _ in range(2)]
        p_value = differs(*(compare(week, sizes, treated) for week in weeks))
        change = weeks[0] - weeks[1]
        assert p_value == pytest.approx(ttest_ind(change[treated], change[~treated]).pvalue, abs=0.01)
        found.append(p_value < 0.05)
    assert 0.02 < np.mean(found) < 0.08


def test_weeks_that_leave_out_different_buckets_are_lined_up():
    rng, treated, sizes = np.random.default_rng(0), np.arange(40) >= 20, np.ones(40)
    first, second, used = rng.normal(100, 5, 40), rng.normal(100, 5, 40), np.arange(40) != 3
    before, without = (compare(first, sizes, treated), sizes > 0), compare(second[used], sizes[used], treated[used])
    emptied = compare(second * used, sizes * used, treated)
    found = against_earlier((without, used), before)["differs_one_look_p_value"]
    assert found == pytest.approx(differs(emptied, before[0]), abs=0.01)


@pytest.mark.parametrize("last", [8, 14, 21, 30, 140])
def test_all_days_and_periods_together_spend_no_more_than_alpha(last):
    rng, spent = np.random.default_rng(last), 0.0
    for number in range(1, last + 1):
        periods = range(1, (number + 6) // 7 + 1)
        rows = [
            {"period": period, "days": rng.uniform(1, 7), "control_users": 1, "treatment_users": 1}
            | {"differs_p_value": None, "differs_one_look_p_value": 1e-12 if period > 1 else None}
            for period in periods
        ]
        changed = [period for period in periods if period == periods[-1] or rng.random() < 0.5]
        tested = with_tests(rows, changed, number, number == last)
        spent += sum(1e-12 / row["differs_p_value"] for row in tested if row["differs_p_value"])
    assert spent == pytest.approx(1)
