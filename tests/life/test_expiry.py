"""Files leave a source in many ways. The expected events are worked out from the log, with pandas."""

import os
import shutil

import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, frame, log_path, rows, run_stages, small_log, small_project, write_settings

LOG = small_log(days=6, events_a_day=60)
COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")}
BARE = {"end": day(6), "experiments": {}}


def save(events, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    events.drop(columns="day").to_csv(path, index=False)


def of_days(*numbers):
    return LOG[LOG.day.isin([day(number) for number in numbers])]


def load(folder):
    return run_stages(folder, stages="interactions")


def assert_holds(folder, events):
    stored = frame(folder, "SELECT epoch(time)::BIGINT AS second, source, behavior FROM interactions")
    expected = zip(events.time.astype("datetime64[s]").astype("int64"), events.source, events.behavior, strict=True)
    assert sorted(stored.itertuples(index=False, name=None)) == sorted(expected)
    [(read, *fates)] = rows(folder, "FROM row_accounting")
    assert read == sum(fates)


def taken_for(folder):
    return {each.file.removeprefix("logs/"): each.taken_for for each in open_project(folder).status().removed_files}


def failed(folder):
    return {each.check: each.description for each in open_project(folder).status().failed_checks}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    load(folder := small_project(tmp_path_factory.mktemp("loaded"), LOG, **BARE))
    return folder


@pytest.fixture
def loaded(original, tmp_path):
    return shutil.copytree(original, tmp_path / "project")


def test_the_oldest_files_expire_and_one_among_newer_files_is_a_correction(loaded, spillover):
    for number in 1, 2, 4:
        log_path(loaded, number).unlink()
    said = spillover("status", "-p", loaded).out
    assert "events stay in the warehouse: logs/2026-03-01.csv, logs/2026-03-02.csv (2026-03-01 to 2026-03-02)" in said
    assert "correction, so the events leave the warehouse: logs/2026-03-04.csv" in said
    assert [each.day for each in load(loaded)] == [day(4)]
    assert_holds(loaded, of_days(1, 2, 3, 5, 6))
    assert taken_for(loaded) == {
        "2026-03-01.csv": "expired",
        "2026-03-02.csv": "expired",
        "2026-03-04.csv": "correction",
    }


@pytest.mark.parametrize("how", ["unmounted", "emptied", "truncated"])
def test_an_empty_source_stops_the_run_and_changes_nothing(loaded, how):
    for path in (loaded / "logs").iterdir():
        path.write_text("source,target,behavior,time,value\n") if how == "truncated" else path.unlink()
    if how == "unmounted":
        (loaded / "logs").rmdir()
    with pytest.raises(SpilloverError, match=r"logs/\*\.csv.*empty.*nothing was changed"):
        load(loaded)
    assert "empty" in open_project(loaded).status().problems[0]
    assert taken_for(loaded) == {}
    assert_holds(loaded, LOG)


def test_a_late_file_adds_to_an_expired_day_and_repeats_none_of_its_events(loaded):
    log_path(loaded, 1).unlink()
    load(loaded)
    late = of_days(1).head(5).assign(source="latecomer")
    save(pd.concat([late, of_days(1).tail(3)]), loaded / "logs" / "late.csv")
    load(loaded)
    assert_holds(loaded, pd.concat([LOG, late]))
    assert rows(loaded, "SELECT repeated FROM row_accounting") == [(3,)]


def test_an_expired_file_that_comes_back_is_the_truth_again(loaded):
    log_path(loaded, 1).unlink()
    load(loaded)
    save(corrected := of_days(1).head(10), log_path(loaded, 1))
    load(loaded)
    assert_holds(loaded, pd.concat([corrected, of_days(2, 3, 4, 5, 6)]))
    assert taken_for(loaded) == {}


def test_files_that_are_compacted_or_exported_again_count_once(loaded):
    for number in 1, 2, 3:
        log_path(loaded, number).unlink()
    save(of_days(1, 2), loaded / "logs" / "archive.csv")
    save(again := of_days(3).assign(source="renamed"), loaded / "logs" / "again.csv")
    assert [each.day for each in load(loaded)] == [day(3)]
    assert_holds(loaded, pd.concat([of_days(1, 2, 4, 5, 6), again]))
    assert set(taken_for(loaded).values()) == {"replaced"}


def test_stray_rows_and_a_file_that_was_delivered_late_do_not_turn_expiry_into_a_correction(loaded):
    save(pd.concat([of_days(6), stray := of_days(2).head(2).assign(source="stray")]), log_path(loaded, 6))
    later = log_path(loaded, 3).stat().st_mtime + 86_400
    os.utime(log_path(loaded, 1), (later, later))
    load(loaded)
    for number in 2, 3:
        log_path(loaded, number).unlink()
    assert load(loaded) == []
    assert_holds(loaded, pd.concat([LOG, stray]))


def test_a_day_that_spans_an_expired_file_and_a_corrected_one_keeps_the_first_part(tmp_path):
    write_settings(tmp_path, **BARE)
    parts = dict(list(LOG.groupby((LOG.time + pd.Timedelta(hours=5)).dt.date)))
    for name, events in parts.items():
        save(events, tmp_path / "logs" / f"{name}.csv")
    load(tmp_path)
    log_path(tmp_path, 1).unlink()
    parts[day(2)] = parts[day(2)].assign(source="corrected")
    save(parts[day(2)], log_path(tmp_path, 2))
    load(tmp_path)
    assert_holds(tmp_path, pd.concat(parts.values()))
    assert "expired_events" not in failed(tmp_path)


def test_a_rolling_export_keeps_what_it_drops_even_in_mid_day(tmp_path):
    write_settings(tmp_path, **BARE)
    for first, last in (0, 3), (1.4, 5), (2.4, 6):
        hours = (LOG.time - pd.Timestamp(day(1))) / pd.Timedelta(days=1)
        save(LOG[hours.between(first, last)], tmp_path / "logs" / "recent.csv")
        made = load(tmp_path)
    assert [each.day for each in made] == [day(6)]
    assert_holds(tmp_path, LOG)


def test_expired_events_outlive_a_new_path_and_a_calendar_that_leaves_them_out(loaded):
    log_path(loaded, 1).unlink()
    load(loaded)
    log_path(loaded, 2).unlink()
    (loaded / "logs").rename(loaded / "moved")
    moved = BARE | {"sources": [{"path": "moved", "columns": COLUMNS}]}
    write_settings(loaded, **moved, start=day(4))
    load(loaded)
    assert_holds(loaded, of_days(1, 2, 4, 5, 6))
    write_settings(loaded, **moved)
    assert [each.day for each in load(loaded)] == [day(3)]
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


def test_a_correction_that_cannot_be_told_from_expired_events_fails_a_check(tmp_path):
    sources = [{"path": name, "columns": COLUMNS} for name in ("web", "app")]
    write_settings(tmp_path, **BARE, sources=sources)
    for number in range(1, 7):
        for name in "web", "app":
            save(of_days(number).assign(source=name), tmp_path / name / f"{number}.csv")
    load(tmp_path)
    (tmp_path / "web" / "1.csv").unlink()
    save(of_days(1).head(50).assign(source="app"), tmp_path / "app" / "1.csv")
    load(tmp_path)
    assert "Rows of 2026-03-01 were corrected or removed" in failed(tmp_path)["expired_events"]


def test_an_event_delivered_again_stays_dropped_after_its_first_file_expires(tmp_path):
    log = LOG.assign(id=LOG.index)
    again = log.head(7).assign(time=log.time.head(7) + pd.Timedelta(days=2), day=day(3))
    sources = [{"path": "logs/*.csv", "columns": COLUMNS | {"event_id": "id"}}]
    load(small_project(tmp_path, pd.concat([log, again]), **BARE, sources=sources))
    log_path(tmp_path, 1).unlink()
    assert load(tmp_path) == []
    assert_holds(tmp_path, LOG)
