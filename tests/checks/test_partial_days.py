"""A day that has only partly arrived waits, and never finishes an experiment."""

import numpy as np
import pandas as pd
import pytest

from spillover_assets.pipeline.partial_days import is_thin
from tests.support.pipeline import day
from tests.support.trial import decided, published, trial_log

GAIN = trial_log(lift=0.3).query("number > 4")
NUMBER = GAIN["number"].map("{:02}".format)
WAITING = ("wait", {"volume": "wait"})


def last_readout(folder):
    [(last, finished)] = published(folder, "SELECT max(day), (SELECT bool_or(finished) FROM decisions) FROM readouts")
    return last.day, finished


@pytest.mark.slow
def test_a_small_servers_late_file_is_waited_for(tmp_path):
    files = NUMBER + np.where(GAIN["user"] < 20, "-canary", "-stable")
    assert decided(tmp_path, GAIN[files != "11-canary"], files=files) == WAITING
    assert last_readout(tmp_path) == (10, False)
    assert decided(tmp_path, GAIN, files=files) == ("ship", {})
    assert last_readout(tmp_path) == (11, True)


def test_a_numbered_file_that_is_missing_in_the_middle_holds_back_the_later_days(tmp_path):
    files = NUMBER + "-part" + (GAIN["user"] % 13 == 0).astype(int).astype(str)
    assert decided(tmp_path, GAIN[files != "10-part1"], files=files) == WAITING
    assert last_readout(tmp_path) == (9, False)


@pytest.mark.parametrize("absent", [GAIN["treated"], GAIN["time"] > "2026-03-11 20"], ids=["an arm", "the evening"])
def test_a_thin_day_of_one_file_waits_until_it_is_declared_real(tmp_path, absent):
    log, files = GAIN[~(absent & (GAIN["number"] == 11))], NUMBER.map(lambda _: "all")
    assert decided(tmp_path, log, files=files) == WAITING
    assert last_readout(tmp_path) == (10, False)
    decided(tmp_path, log, files=files, quiet_days=[day(11)])
    assert last_readout(tmp_path) == (11, True)


def test_files_that_are_merged_under_a_new_name_are_a_whole_day(tmp_path):
    files = (NUMBER + "-part" + (GAIN["user"] % 2).astype(str)).mask(GAIN["number"] == 11, "merged")
    assert decided(tmp_path, GAIN, files=files) == ("ship", {})


def test_one_arms_loss_is_waited_for_where_the_total_swings_too_much_to_show_it(tmp_path):
    views = trial_log(behavior="view", rate=6, seed=1).query("number in (5, 7, 9, 11)")
    log = pd.concat(
        [GAIN[~(GAIN["treated"] & (GAIN["number"] == 11) & (GAIN.index % 2 == 0))], views], ignore_index=True
    )
    assert decided(tmp_path, log) == WAITING


def test_a_few_rows_that_always_come_a_day_late_hold_nothing_back(tmp_path):
    files = (GAIN["number"] + (GAIN.index % 80 == 0)).map("{:02}".format)
    assert decided(tmp_path, GAIN[files != "12"], files=files) == ("ship", {})


def test_a_harmful_feature_is_not_taken_for_missing_data(tmp_path):
    assert decided(tmp_path, trial_log(lift=-0.7))[0] == "do_not_ship"


@pytest.mark.parametrize(("weekend", "noise"), [(1, 0), (0.6, 0.05), (0.3, 0.1), (1, 0.3)])
def test_usual_ups_and_downs_are_not_thin_and_a_twentieth_of_a_day_is(weekend, noise):
    rng, numbers = np.random.default_rng(0), np.arange(1, 400)
    counts = rng.poisson(2000 * np.where(numbers % 7 < 2, weekend, 1) * rng.lognormal(0, noise, len(numbers)))
    days = {day(int(number)): int(count) for number, count in zip(numbers, counts, strict=True)}
    latest = [{each: days[each] for each in days if each <= last} for last in list(days)[14:]]
    assert not any(is_thin(rows, max(rows)) for rows in latest)
    assert all(is_thin(rows | {max(rows): min(rows.values()) // 20}, max(rows)) for rows in latest)
