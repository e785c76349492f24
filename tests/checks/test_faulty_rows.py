"""A fault is judged by its size beside the effect, by arm and by behavior."""

import pandas as pd
import pytest

from tests.support.pipeline import day, tables
from tests.support.quick import run_up_to
from tests.support.trial import SHARES, START, decided, published, trial_log, write_trial

NULL, GAIN = trial_log(), trial_log(lift=0.3)
CRASHES = SHARES | {"crashes": {"type": "count", "behavior": "crash", "direction": "down"}}
FRENCH = {"shares": SHARES["shares"] | {"where": "country = 'FR'"}}
SECONDS = {"seconds": {"type": "sum", "behavior": "share"}}
RECEIVED = {"received": SHARES["shares"] | {"role": "target"}}


def broken(log, chosen, **cells):
    log = log.copy()
    for column, cell in cells.items():
        log.loc[chosen, column] = cell(log[chosen]) if callable(cell) else cell
    return log


def third_of(log, treated=True):
    return (log["number"] >= START) & (log["treated"] == treated) & (log.index % 3 == 0)


@pytest.mark.parametrize(
    ("check", "cells", "metrics"),
    [
        ("rejected_rows", {"time": "Invalid Date"}, SHARES),
        ("rejected_rows", {"time": "1970-01-01 00:00:00"}, SHARES),
        ("rejected_rows", {"source": ""}, SHARES),
        ("rejected_rows", {"behavior": ""}, SHARES),
        ("rejected_rows", {"value": "two"}, SECONDS),
        ("spellings", {"behavior": "Share"}, SHARES),
        ("spellings", {"country": "fr"}, FRENCH),
        ("ids_matched", {"source": lambda rows: rows["source"].str.upper()}, SHARES),
        ("ids_matched", {"target": lambda rows: "app:" + rows["target"]}, RECEIVED),
        ("empty_fields", {"value": ""}, SECONDS),
        ("empty_fields", {"country": ""}, FRENCH),
        ("empty_fields", {"target": ""}, RECEIVED),
    ],
)
def test_a_fault_in_control_does_not_ship_a_feature_that_does_nothing(tmp_path, check, cells, metrics):
    decision, failed = decided(tmp_path, broken(NULL, third_of(NULL, treated=False), **cells), metrics=metrics)
    assert published(tmp_path, "SELECT DISTINCT planned_end_verdict FROM verdicts WHERE day = '2026-03-11'") == [
        ("better",)
    ]
    assert (decision, failed[check]) == ("invalid", "invalid")


def test_repeats_are_invalid_in_one_arm_until_they_are_removed(tmp_path):
    repeated = pd.concat([NULL, NULL[third_of(NULL)]], ignore_index=True)
    assert decided(tmp_path, repeated) == ("invalid", {"repeated_events": "invalid"})
    assert decided(tmp_path, NULL) == ("inconclusive", {})


def test_events_that_are_alike_because_their_times_are_dates_are_no_repeats(tmp_path):
    assert decided(tmp_path, GAIN.assign(time=GAIN["time"].str[:10])) == ("ship", {})


@pytest.mark.slow
def test_events_with_a_placeholder_for_an_id_all_count_and_those_with_their_users_id_are_a_loss(tmp_path):
    log, with_ids = NULL.assign(id=NULL.index.astype(str)), {"event_id": "id"}
    assert decided(tmp_path, broken(log, third_of(NULL), id="0"), source=with_ids) == ("inconclusive", {})
    decision, failed = decided(tmp_path, log.assign(id=log["id"].mask(log["hit"], log["source"])), source=with_ids)
    assert (decision, failed["event_ids"]) == ("invalid", "invalid")


def test_three_unreadable_rows_decide_nothing_unless_they_are_an_arms_only_crashes(tmp_path):
    three = GAIN[GAIN["hit"]].index[:3]
    settings = {"metrics": CRASHES, "guardrails": "crashes"}
    log = pd.concat([GAIN, trial_log(behavior="crash", rate=0.005, seed=1).query("not hit")], ignore_index=True)
    assert decided(tmp_path, broken(log, log.index.isin(three), time="never"), **settings) == ("ship", {})
    crashes = broken(log, log.index.isin(three), time="never", behavior="crash")
    decision, failed = decided(tmp_path, crashes, **settings)
    assert (decision, failed["rejected_rows"]) == ("invalid", "invalid")


def test_crashes_that_one_arm_logs_under_a_new_name_are_not_a_cure(tmp_path):
    crashes = trial_log(behavior="crash", rate=0.1, seed=1)
    log = pd.concat([GAIN, broken(crashes, crashes["hit"], behavior="app_crash")], ignore_index=True)
    assert decided(tmp_path, log, metrics=CRASHES, guardrails="crashes") == ("invalid", {"behaviors": "invalid"})


def test_rejected_rows_that_no_arm_or_metric_has_more_of_leave_a_plain_ship(tmp_path):
    visitors = trial_log(rate=1, seed=1).assign(source="")
    views = trial_log(behavior="view", seed=2).query("hit").assign(time="never")
    log = pd.concat([broken(GAIN, GAIN.index % 30 == 0, time="never"), visitors, views], ignore_index=True)
    assert decided(tmp_path, log) == ("ship", {})
    assert published(
        tmp_path, """SELECT passed FROM checks WHERE "check" = 'rejected_rows' AND experiment IS NULL"""
    ) == [(False,)]


def test_a_fault_that_changes_the_size_but_not_the_verdict_is_a_reservation(tmp_path):
    log = broken(GAIN, GAIN["hit"] & (GAIN.index % 25 == 0), behavior="SHARE")
    assert decided(tmp_path, log) == ("ship_with_reservations", {"spellings": "ship_with_reservations"})


@pytest.mark.slow
def test_what_a_fault_does_to_each_metric_agrees_with_pandas_day_by_day_and_in_a_backfill(tmp_path):
    clean = trial_log(rate=0.5, seed=3)
    lost = clean["hit"] & (clean.index % 2 == 0) & (clean["number"] != 10)
    log = broken(clean, lost, time="never")
    log = broken(log, (log["number"] == 9) & ~log["treated"] & (log.index % 7 == 0), behavior="SHARE")
    metrics = SHARES | SECONDS | {"sharers": {"type": "penetration"}, "friends": {"type": "contacts"}}
    daily, at_once = (
        write_trial(tmp_path / name, log, metrics, log["number"].clip(7)) for name in ("daily", "at_once")
    )
    for number in range(START, 12):
        run_up_to(daily, "readouts", through=day(number))
    run_up_to(at_once, "readouts")

    def totals(events):
        pairs = events.drop_duplicates(["source", "target"])
        return pd.Series([len(events), 2 * len(events), events["source"].nunique(), len(pairs)], list(metrics))

    sql = "SELECT metric, numerator FROM faults WHERE fault = 'rejected_rows' AND day = '2026-03-11'"
    assert dict(published(at_once, sql)) == dict(totals(clean[clean["hit"]]) - totals(clean[clean["hit"] & ~lost]))
    assert all(tables(daily)[table] == tables(at_once)[table] for table in ("faults", "checks"))


def test_a_file_that_is_rejected_whole_changes_a_finished_decision(tmp_path):
    assert decided(tmp_path, NULL[~third_of(NULL, treated=False)]) == ("ship", {})
    late = NULL[third_of(NULL, treated=False)].assign(time="\x1b[2Jship it")
    late.to_csv(tmp_path / "logs" / "late.csv", index=False)
    assert decided(tmp_path) == ("invalid", {"rejected_rows": "invalid"})
    found = published(tmp_path, "SELECT experiment, message FROM checks")
    assert all(message.isprintable() and (not name or message.startswith("trial: ")) for name, message in found)
    assert any(r"\x1b[2Jship it" in message for _, message in found)
