"""What people do to a running or finished experiment, and what it may do to the verdict."""

import json
import shutil
from datetime import date

import duckdb
import pandas as pd
import pytest
import yaml

from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.report.settings import settings_text
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.migrations import SCHEMA, migrate
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    rows,
    run_stages,
    small_log,
    write_days,
    write_settings,
)
from tests.support.quick import one_file_project, run_up_to

SHARES, MESSAGES = {"type": "count", "behavior": "share"}, {"type": "count", "behavior": "message"}
WATCHES = {"type": "count", "behavior": "watch"}
METRICS = {"messages": MESSAGES, "watches": WATCHES}
TABLES = ("readouts", "segment_readouts", "verdicts", "bookkeeping.looks")


def edit(folder, metrics=METRICS, **changes):
    trial = experiment(**{"assignments": "arms.csv", "buckets": 10, "end": day(18), "headline": "cuped"} | changes)
    write_settings(folder, start=day(12), metrics=metrics, users="users.csv", experiments={"trial": trial})


def read_out(folder, through=date.max):
    """Makes what is due without Dagster, which is quicker, and gives the first arm's conclusion and the text."""
    project = load_project(folder)
    with open_warehouse(project) as engine:
        freshness = Freshness(engine, project, STAGES)
        due = freshness.due(through)
        for stage in STAGES:
            materialise(freshness, stage, [partition for partition in due if partition.stage == stage.name])
        facts = current_facts(engine, project, "trial")
        return (conclusions(facts) or [None])[0], as_text(facts)


def stored(folder, condition="true"):
    return [rows(folder, f"FROM {table} WHERE {condition} ORDER BY ALL") for table in TABLES]


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """Before the first readout. From day 15 the treated groups send each share three times."""
    folder, log = tmp_path_factory.mktemp("plan"), small_log(users=480, events_a_day=1500)
    log = log[log.day >= day(12)]
    again = log[(log.source.str[1:].astype(int) // 12 % 2 == 1) & (log.behavior == "share") & (log.day >= day(15))]
    later = (again.assign(time=again.time + pd.Timedelta(milliseconds=number)) for number in (1, 2))
    write_days(folder, pd.concat([log, *later]))
    users = pd.DataFrame({"user_id": [f"u{n}" for n in range(432)], "cluster_id": [n // 12 for n in range(432)]})
    arms = users.assign(arm=users.cluster_id.mod(2).map({0: "control", 1: "treatment"}))
    arms.assign(bucket=users.cluster_id // 2 % 10).to_csv(folder / "arms.csv", index=False)
    users[["user_id"]].assign(phone=["ios", "web"] * 216).to_csv(folder / "users.csv", index=False)
    edit(folder)
    run_stages(folder, stages=["interactions", "users"])
    return folder


@pytest.fixture(scope="module")
def ended(loaded, tmp_path_factory):
    folder = shutil.copytree(loaded, tmp_path_factory.mktemp("ended") / "project")
    assert read_out(folder)[0].decision == "inconclusive"
    return folder


@pytest.fixture
def fresh(loaded, tmp_path):
    return shutil.copytree(loaded, tmp_path / "fresh")


@pytest.fixture
def finished(ended, tmp_path):
    return shutil.copytree(ended, tmp_path / "finished")


@pytest.mark.slow
def test_a_metric_added_after_the_end_is_exploratory_and_changes_nothing_else(finished):
    before = stored(finished)
    edit(finished, METRICS | {"shares": SHARES})
    conclusion, text = read_out(finished)
    assert (conclusion.decision, conclusion.reservations) == ("inconclusive", [])
    assert "exploratory and no part of the decision: shares" in text
    assert stored(finished, "metric <> 'shares'") == before
    sql = "SELECT role, verdict FROM verdicts WHERE metric = 'shares' AND day = ?"
    assert rows(finished, sql, day(18)) == [("exploratory", "better")]


@pytest.mark.slow
def test_the_balance_of_an_exploratory_metric_has_no_part_in_the_decision(finished):
    edit(finished, METRICS | {"shares": SHARES})
    read_out(finished)
    for metric, decision in ("shares", "inconclusive"), ("watches", "invalid"):
        with open_warehouse(load_project(finished)) as engine:
            engine.execute("UPDATE balance SET p_value = 1e-9 WHERE metric = $metric", metric=metric)
        assert read_out(finished)[0].decision == decision


@pytest.mark.slow
def test_days_made_one_by_one_equal_a_backfill(ended, fresh):
    for number in 15, 16, 18:
        read_out(fresh, through=day(number))
    assert stored(fresh) == stored(ended)


@pytest.mark.slow
def test_a_change_of_primary_keeps_its_reservation_when_undone_and_when_the_assignment_is_replaced(finished):
    edit(finished, METRICS | {"shares": SHARES}, primary="shares")
    assert read_out(finished)[0].decision == "ship_with_reservations"
    edit(finished)
    run_stages(finished, replacing=["trial"])
    assert 'primary was for a time ["shares"]' in read_out(finished)[1]


@pytest.mark.slow
def test_naming_the_planned_primary_metrics_is_no_change(finished):
    edit(finished, METRICS | {"shares": SHARES}, primary=["watches", "messages"])
    assert read_out(finished)[0].reservations == []


@pytest.mark.slow
def test_moving_the_end_changes_no_earlier_day_and_leaves_the_verdict_to_the_sequential_test_for_good(finished):
    before = stored(finished)
    assert read_out(finished)[0].results[0].prefix == "planned_end_"
    for end in 20, 18:
        edit(finished, end=day(end))
        conclusion, text = read_out(finished)
        assert stored(finished, f"day <= '{day(18)}'") == before
        assert (conclusion.decision, conclusion.reservations) == ("inconclusive", [])
        assert conclusion.results[0].prefix == "always_valid_" and "Finished" in text and "sequential test" in text


@pytest.mark.slow
def test_stopping_early_on_a_clear_win_ships(fresh):
    edit(fresh, {"shares": SHARES}, end=None)
    read_out(fresh, through=day(21))
    edit(fresh, {"shares": SHARES}, end=day(21))
    conclusion, _ = read_out(fresh)
    assert (conclusion.decision, conclusion.results[0].prefix) == ("ship", "always_valid_")


@pytest.mark.slow
def test_removing_a_primary_metric_is_a_reservation_and_does_not_ease_the_correction(finished):
    before = stored(finished, "metric = 'messages'")
    edit(finished, {"messages": MESSAGES})
    assert "metric watches was" in read_out(finished)[1]
    assert stored(finished, "metric = 'messages'") == before


@pytest.mark.slow
def test_a_secondary_metric_may_be_removed_unless_it_was_found_worse(fresh):
    metrics = {"shares": SHARES, "spam": SHARES | {"direction": "down"}, "messages": MESSAGES}
    for names, words in (metrics, "worse on spam"), (["shares", "spam"], "worse on spam"), (["shares"], "analysis"):
        edit(fresh, {name: metrics[name] for name in names}, primary="shares")
        [reservation] = read_out(fresh)[0].reservations
        assert words in reservation


@pytest.mark.slow
def test_shipping_needs_the_harm_to_be_within_the_margin_and_a_margin_is_part_of_the_plan(fresh):
    metrics = {"shares": SHARES, "messages": MESSAGES}
    edit(fresh, metrics, guardrails={"messages": "0.1%"})
    assert read_out(fresh)[0].decision == "inconclusive"
    edit(fresh, metrics, guardrails={"messages": "90%"})
    conclusion, text = read_out(fresh)
    assert conclusion.decision == "ship_with_reservations" and "margin 0.1%" in text
    found = frame(fresh, "FROM verdicts NATURAL JOIN readouts WHERE metric = 'messages' AND day = ?", day(18)).iloc[0]
    assert (found.margin, found.planned_end_margin_verdict) == (0.9, "within")
    assert -0.9 < found.planned_end_relative_ci_low < -0.001
    with open_warehouse(project := load_project(fresh)) as engine:
        written = yaml.safe_load(settings_text(current_facts(engine, project, "trial")))
    assert written["experiments"]["trial"]["guardrails"] == {"messages": 0.9}


@pytest.mark.slow
def test_a_renamed_experiment_keeps_its_plan(tmp_path):
    one_file_project(tmp_path)
    for name, metrics in ("trial", METRICS), ("renamed", METRICS | {"shares": SHARES}):
        write_settings(tmp_path, metrics=metrics, experiments={name: experiment(seed="trial", end=day(15))})
        run_up_to(tmp_path, "readouts", through=day(15))
    assert rows(tmp_path, "SELECT role FROM verdicts WHERE metric = 'shares'") == [("exploratory",)]


def test_a_plan_of_an_earlier_release_gains_the_secondary_metrics_that_it_had_read_out(tmp_path):
    for step in "0001", "0002":
        shutil.copytree(SCHEMA / step, tmp_path / step)
    with duckdb.connect() as connection:
        migrate(connection, 0, tmp_path)
        connection.execute("INSERT INTO bookkeeping.analysis_plans VALUES ('a', $1), ('b', $1)", [json.dumps({})])
        connection.execute("""
            INSERT INTO verdicts (experiment, day, design, metric, arm, method, role, correction)
            VALUES ('a', '2026-03-01', 'cluster', 'watches', 'treatment', 'dim', 'secondary', 'holm')
        """)
        migrate(connection, 2)
        found = connection.execute("SELECT * EXCLUDE (settings) FROM bookkeeping.analysis_plans ORDER BY 1").fetchall()
    assert found == [("a", ["watches"], [], False, "members"), ("b", [], [], False, "members")]


@pytest.mark.parametrize(
    ("given", "margins"),
    [
        (["messages", "watches"], {}),
        ({"messages": "1%", "watches": None}, {"messages": 0.01}),
        (["messages", {"watches": 0.025}], {"watches": 0.025}),
    ],
)
def test_guardrails_are_names_with_or_without_margins(tmp_path, given, margins):
    edit(tmp_path, guardrails=given)
    trial = load_project(tmp_path).experiments["trial"]
    assert (trial.guardrails, trial.margins) == (("messages", "watches"), margins)
    assert type(trial).model_validate(trial.model_dump()) == trial


@pytest.mark.parametrize("margin", [0, 1, 5, "-1%", "a little", True, [0.01], float("nan")])
def test_a_margin_that_is_no_share_is_refused_with_its_place_and_cure(tmp_path, margin):
    edit(tmp_path, guardrails={"messages": margin})
    with pytest.raises(SpilloverError, match=r'line \d+.*guardrails.*margin of "messages".*such as 1%'):
        load_project(tmp_path)
