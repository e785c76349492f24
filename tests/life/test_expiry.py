"""Files leave a source in many ways. The expected events are worked out from the log, with pandas."""

import json
import shutil

import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, log_path, rows, write_settings
from tests.support.stored import BARE, COLUMNS, LOG, assert_holds, failed, load, of_days, question, save, states


def test_the_oldest_files_expire_and_a_gap_stops_the_run_until_it_is_answered(loaded, spillover):
    log_path(loaded, 1).unlink()
    said = spillover("status", "-p", loaded).out
    assert "events stay in the warehouse: logs/2026-03-01.csv (2026-03-01 to 2026-03-01)" in said
    for number in 3, 4:
        log_path(loaded, number).unlink()
    answers = question(loaded, r"logs/2026-03-03.csv, logs/2026-03-04.csv are gone.*Nothing was changed")
    assert_holds(loaded, LOG)
    assert states(loaded) == {}
    spillover("sources", "keep", "logs/*03.csv", "-p", loaded)
    spillover(*answers["drop"])
    assert load(loaded) == [4]
    assert_holds(loaded, of_days(1, 2, 3, 5, 6))
    listed = json.loads(spillover("sources", "--json", "-p", loaded).out)["parts"]
    assert [each["state"] for each in listed] == ["expired", "present", "expired", "set_aside", "present", "present"]
    assert listed[3] == {
        "source": "logs/*.csv",
        "part": "logs/2026-03-04.csv",
        "first_day": "2026-03-04",
        "last_day": "2026-03-04",
        "events": 60,
        "state": "set_aside",
    }
    assert open_project(loaded).keep("logs") == ["logs/2026-03-04.csv"]
    log_path(loaded, 5).unlink()  # the file that retention skipped is not asked about again
    assert load(loaded) == [4]
    assert_holds(loaded, LOG)
    assert "No part matches" in spillover("sources", "drop", "other/*", "-p", loaded).err


@pytest.mark.parametrize("how", ["unmounted", "truncated"])
def test_an_empty_source_stops_the_run_and_changes_nothing(loaded, how):
    for path in (loaded / "logs").iterdir():
        path.write_text("source,target,behavior,time,value\n") if how == "truncated" else path.unlink()
    with pytest.raises(SpilloverError, match=r"logs/\*\.csv.*empty.*nothing was changed"):
        load(loaded)
    assert "empty" in open_project(loaded).status().problems[0]
    assert_holds(loaded, LOG)


def test_a_correction_sets_events_aside_and_one_that_leaves_few_is_asked_about(loaded, spillover):
    save(of_days(2).head(40), log_path(loaded, 2))
    save(of_days(3).head(10), log_path(loaded, 3))
    spillover(*question(loaded, "of logs/2026-03-03.csv are gone")["drop"])
    assert load(loaded) == [2, 3]
    assert_holds(loaded, pd.concat([of_days(1, 4, 5, 6), of_days(2).head(40), of_days(3).head(10)]))
    assert states(loaded) == {("2026-03-02.csv", "set_aside"): 20, ("2026-03-03.csv", "set_aside"): 50}
    open_project(loaded).keep("logs/2026-03-03.csv")
    save(of_days(2), log_path(loaded, 2))
    load(loaded)
    assert_holds(loaded, LOG)
    assert states(loaded) == {("2026-03-03.csv", "expired"): 50}


def test_a_late_file_adds_to_an_expired_day_and_a_file_that_comes_back_is_the_truth_again(loaded):
    for number in 1, 2:
        log_path(loaded, number).unlink()
    load(loaded)
    late = of_days(1).head(5).assign(source="latecomer")
    save(pd.concat([late, of_days(1).tail(3)]), loaded / "logs" / "late.csv")
    save(corrected := of_days(2).head(45), log_path(loaded, 2))
    load(loaded)
    assert_holds(loaded, pd.concat([of_days(1, 3, 4, 5, 6), late, corrected]))
    assert rows(loaded, "SELECT repeated FROM row_accounting") == [(3,)]


def test_files_that_are_compacted_or_exported_again_count_once_and_then_expire(loaded):
    for number in 1, 2, 3:
        log_path(loaded, number).unlink()
    save(of_days(1, 2)[::2], loaded / "logs" / "even.csv")
    save(of_days(1, 2)[1::2], loaded / "logs" / "odd.csv")
    save(again := of_days(3).assign(source="renamed"), loaded / "logs" / "again.csv")
    assert load(loaded) == [3]
    for name in "even", "odd":
        (loaded / "logs" / f"{name}.csv").unlink()
    assert load(loaded) == []
    assert_holds(loaded, pd.concat([of_days(1, 2, 4, 5, 6), again]))
    assert states(loaded) == {
        ("even.csv", "expired"): 60,
        ("odd.csv", "expired"): 60,
        ("2026-03-03.csv", "set_aside"): 60,
    }


@pytest.mark.parametrize("name", ["recent.csv", "until-{}.csv"])
def test_a_rolling_export_keeps_what_it_drops_even_in_mid_day(tmp_path, name):
    write_settings(tmp_path, **BARE)
    for first, last in (0, 3), (1.4, 5), (2.4, 6):
        hours = (LOG.time - pd.Timestamp(day(1))) / pd.Timedelta(days=1)
        shutil.rmtree(tmp_path / "logs", ignore_errors=True)
        save(LOG[hours.between(first, last)], tmp_path / "logs" / name.format(last))
        made = load(tmp_path)
    assert made == [6]
    assert_holds(tmp_path, LOG)


def test_events_outlive_a_split_of_their_source_and_a_calendar_that_leaves_them_out(loaded):
    log_path(loaded, 1).unlink()
    save(wrong := of_days(5).assign(source="test"), loaded / "logs" / "wrong.csv")
    open_project(loaded).drop("logs/wrong.csv")
    load(loaded)
    log_path(loaded, 2).unlink()
    save(wrong, loaded / "half0" / "still dropped.csv")
    for name, events in of_days(3, 4, 5, 6).groupby(lambda row: row % 2):
        save(events, loaded / f"half{name}" / "all.csv")
    split = BARE | {"sources": [{"path": name, "columns": COLUMNS} for name in ("half0", "half1")]}
    write_settings(loaded, **split, start=day(4))
    load(loaded)
    assert_holds(loaded, of_days(1, 2, 4, 5, 6))
    write_settings(loaded, **split)
    assert load(loaded) == [3]
    assert_holds(loaded, LOG)
    assert failed(loaded) == {}


def test_what_cannot_be_applied_to_expired_events_is_refused_or_fails_a_check(loaded):
    log_path(loaded, 1).unlink()
    load(loaded)
    write_settings(loaded, **BARE, timezone="Asia/Tokyo")
    with pytest.raises(SpilloverError, match=r"timezone was UTC.*forget --before 2026-03-02"):
        load(loaded)
    swapped = COLUMNS | {"source": "behavior", "behavior": "source"}
    write_settings(loaded, **BARE, sources=[{"path": "logs/*.csv", "columns": swapped}])
    assert "settings changed after its files of 2026-03-01 expired" in failed(loaded)["expired_events"]


def test_a_correction_reaches_its_own_events_beside_those_of_an_expired_file(tmp_path):
    write_settings(tmp_path, **BARE, sources=[{"path": name, "columns": COLUMNS} for name in ("web", "app")])
    for number in 1, 2:
        for name in "web", "app":
            save(of_days(number).assign(source=name), tmp_path / name / f"{number}.csv")
    load(tmp_path)
    (tmp_path / "web" / "1.csv").unlink()
    save(app := of_days(1).head(50).assign(source="app"), tmp_path / "app" / "1.csv")
    load(tmp_path)
    assert_holds(tmp_path, pd.concat([of_days(1, 2).assign(source="web"), app, of_days(2).assign(source="app")]))


def test_late_rows_never_replace_a_file_that_expires_in_the_same_run(loaded):
    log_path(loaded, 6).unlink()
    open_project(loaded).drop("logs")
    load(loaded)
    for number, name, late in (1, "late.csv", of_days(1)[::2]), (2, "newest.csv", of_days(2)[::2]):
        log_path(loaded, number).unlink()
        save(pd.concat([late.assign(source="late"), of_days(*[6] * (number - 1))]), loaded / "logs" / name)
        load(loaded)
    assert_holds(loaded, pd.concat([LOG, of_days(1, 2)[::2].assign(source="late")]))


def test_an_update_reaches_the_rest_of_a_day_that_retention_cuts(tmp_path):
    write_settings(tmp_path, **BARE)
    save(LOG, tmp_path / "logs" / "all.csv")
    load(tmp_path)
    updated = LOG.assign(source=LOG.source.mask(LOG.index.isin(range(100, 120)), "updated"))
    save(updated[90:], tmp_path / "logs" / "all.csv")
    assert load(tmp_path) == [2]
    assert_holds(tmp_path, updated)
