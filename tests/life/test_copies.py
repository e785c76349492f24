"""The same events arrive twice in many ways. The expected events are worked out from the log, with pandas."""

import zipfile

import pandas as pd
import pytest

from spillover_assets import open_project
from tests.places.stores import DeltaTable
from tests.support.pipeline import day, log_path, rows, small_project, write_settings
from tests.support.stored import BARE, COLUMNS, LOG, assert_holds, failed, load, of_days, question, save


def test_a_redelivery_with_more_or_fewer_rows_counts_once_and_real_repeats_stay(loaded):
    logs, extra, twice = loaded / "logs", of_days(2).head(1).assign(source="late"), of_days(4).head(2)
    save(pd.concat([of_days(2), extra]), logs / "more.csv")
    save(of_days(3).sample(25, random_state=0), logs / "fewer.csv")
    for path in log_path(loaded, 4), logs / "same.csv":
        save(pd.concat([of_days(4), twice]), path)
    save(of_days(5).head(40), log_path(loaded, 5))
    save(of_days(5).tail(25), logs / "overlapping.csv")
    load(loaded)
    assert_holds(loaded, pd.concat([LOG, extra, twice]))
    for path in log_path(loaded, 2), log_path(loaded, 4), logs / "fewer.csv":
        path.unlink()
    load(loaded)
    assert_holds(loaded, pd.concat([LOG, extra, twice]))


def test_each_member_of_an_archive_is_a_part(tmp_path):
    extra = of_days(2).head(1).assign(source="late")
    members = {"1.csv": of_days(1), "1 (1).csv": of_days(1), "2.csv": of_days(2)}
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        for name, events in (members | {"again/2.csv": pd.concat([of_days(2), extra])}).items():
            archive.writestr(name, events.drop(columns="day").to_csv(index=False))
    write_settings(tmp_path, **BARE, sources=[{"path": "logs.zip", "columns": COLUMNS}])
    load(tmp_path)
    assert_holds(tmp_path, pd.concat([of_days(1, 2), extra]))
    assert rows(tmp_path, "SELECT part FROM parts WHERE events = 61") == [("logs.zip/again/2.csv",)]


def test_a_batch_that_a_table_has_twice_counts_once_after_compaction_or_is_asked_about(tmp_path, spillover):
    table, log = DeltaTable(tmp_path / "lake"), pd.concat([of_days(1, 2), of_days(1).head(2)])
    write_settings(tmp_path, **BARE, sources=[{"path": "lake", "columns": COLUMNS}])
    table.append(log)
    table.append(of_days(1)[::2])
    load(tmp_path)
    table.append(of_days(2)[20:35])  # no run sees this one in a file of its own
    table.compact()
    spillover(*question(tmp_path, r"more than once \(2026-03-02\)")["drop"])
    load(tmp_path)
    assert_holds(tmp_path, log)


@pytest.mark.parametrize(("hours", "spelling", "finding"), [(-8.5, str, "8.5 hours"), (0, str.upper, "behaviors")])
def test_a_copy_in_local_time_or_with_other_names_is_asked_about(loaded, spillover, hours, spelling, finding):
    old = of_days(3, 4)[:70]
    copy = old.assign(time=old.time + pd.Timedelta(hours=hours), behavior=old.behavior.map(spelling))
    save(copy, loaded / "logs" / "b.csv")
    spillover(*question(loaded, f"Most rows of logs/b.csv .*logs/2026-03-03.csv.*, but .*{finding}")["drop"])
    load(loaded)
    assert_holds(loaded, LOG)


def test_heartbeats_a_behavior_that_comes_with_another_and_a_round_time_are_no_copies(tmp_path):
    views, hour = of_days(1).assign(behavior="view", value=None), pd.Timedelta(hours=1)
    beats = [views[:9].assign(behavior="beat", value=1, time=views.time[:9] + n * hour) for n in range(3)]
    noon = views[:2].assign(source="cron", time=pd.Timestamp(day(1)) + 12 * hour)
    shards = [views, views[::3].assign(behavior="reply"), *beats, noon]
    for number, shard in enumerate(shards):
        save(shard, tmp_path / "logs" / f"{number}.csv")
    write_settings(tmp_path, **BARE)
    load(tmp_path)
    assert_holds(tmp_path, pd.concat(shards))


def test_real_repeats_in_different_shards_stay_and_very_many_fail_a_check(tmp_path):
    log = pd.concat([of_days(1), of_days(1)[5::20]]).sort_values("time")
    write_settings(tmp_path, **BARE)
    for shard in range(2):
        save(log[shard::2], tmp_path / "logs" / f"{shard}.csv")
    load(tmp_path)
    assert_holds(tmp_path, log)
    assert "copied_files" not in failed(tmp_path)
    for shard in range(2):
        save(pd.concat([of_days(2)[shard::2], of_days(2)[1 - shard :: 6]])[:36], tmp_path / "logs" / f"next{shard}.csv")
    load(tmp_path)
    assert "On 2026-03-02, 12 events look like one of another file" in failed(tmp_path)["copied_files"]
    open_project(tmp_path).keep("logs/next*")
    assert load(tmp_path) == [2]
    assert "copied_files" not in failed(tmp_path)


def test_shards_of_a_chat_log_in_whole_minutes_are_no_copies_but_overlaps_are(tmp_path):
    log = pd.concat([of_days(1, 2).assign(time=lambda log: log.time.dt.floor("min"))] * 4).sample(300, random_state=0)
    write_settings(tmp_path, **BARE)
    for shard in range(4):
        save(log[shard::4], tmp_path / "logs" / f"{shard}.csv")
    exports = pd.concat([of_days(3).assign(time=lambda log: log.time.dt.floor("min"))] * 2).sort_values("time")
    save(exports[:70], tmp_path / "logs" / "am.csv")
    save(exports[50:], tmp_path / "logs" / "pm.csv")
    for name in "seconds.csv", "seconds again.csv":
        save(of_days(4), tmp_path / "logs" / name)
    load(tmp_path)
    assert_holds(tmp_path, pd.concat([log, exports, of_days(4)]))


def test_one_keep_holds_for_later_days_whose_files_have_random_names(tmp_path, spillover):
    log = pd.concat([LOG, LOG.assign(behavior=LOG.behavior + "_delivered")])
    write_settings(tmp_path, **BARE)
    for number, name in enumerate(["0b7c2f1e-77aa", "fe31c9d0-abcd"], 1):
        for behavior, events in log[log.day == day(number)].groupby("behavior"):
            save(events, tmp_path / "logs" / f"{behavior}-{name}.csv")
        if number == 1:
            spillover(*question(tmp_path, "name other behaviors")["keep"])
        save(of_days(number).head(1).assign(source="other"), tmp_path / "logs" / f"other{number}.csv")
        load(tmp_path)
    assert rows(tmp_path, "SELECT count(*) FROM interactions") == [(2 * len(of_days(1, 2)) + 2,)]


def test_a_mirror_counts_once_and_can_take_the_place_of_its_original(loaded):
    save(of_days(2, 3, 4, 5, 6), loaded / "mirror" / "all.csv")
    sources = [{"path": path, "columns": COLUMNS} for path in ("logs/*.csv", "mirror")]
    log_path(loaded, 1).unlink()
    write_settings(loaded, **BARE, sources=sources)
    load(loaded)
    assert_holds(loaded, LOG)
    write_settings(loaded, **BARE, sources=sources[1:])
    load(loaded)
    assert_holds(loaded, LOG)


def test_a_provisional_copy_with_other_values_stops_the_run_until_it_is_answered(loaded, spillover):
    save(provisional := of_days(3).assign(value=1), loaded / "logs" / "intraday.csv")
    answers = question(loaded, "logs/intraday.csv for 2026-03-03 look like events of logs/2026-03-03.csv")
    spillover(*answers["drop"])
    load(loaded)
    assert_holds(loaded, LOG)
    open_project(loaded).keep("logs/intraday.csv")
    spillover(*question(loaded, "logs/intraday.csv")["keep"])
    load(loaded)
    assert_holds(loaded, pd.concat([LOG, provisional]))


@pytest.mark.slow
def test_an_archive_of_expired_days_counts_once_or_stops_the_run(loaded):
    for number in 1, 2:
        log_path(loaded, number).unlink()
    load(loaded)
    old, archive = of_days(1, 2), loaded / "logs" / "archive.csv"
    for changed in old.assign(time=old.time.dt.round("min")), old.assign(source="hashed " + old.source):
        save(changed, archive)
        assert question(loaded, "logs/archive.csv").keys() == {"keep", "drop"}
    save(old[5:].assign(time=old.time.dt.floor("D")), loaded / "cold" / "archive.csv")
    save(old[:-5], archive)
    write_settings(loaded, **BARE, sources=[{"path": path, "columns": COLUMNS} for path in ("logs/*.csv", "cold")])
    question(loaded, "Most rows of cold/archive.csv")
    write_settings(loaded, **BARE)
    load(loaded)
    assert_holds(loaded, LOG)


def test_an_event_delivered_again_stays_dropped_after_its_first_file_expires(tmp_path):
    log = LOG.assign(id=LOG.index)
    again = log.head(7).assign(time=log.time.head(7) + pd.Timedelta(days=2), day=day(3))
    others = pd.concat([log[60:65].assign(id=range(5)), log.tail(2)]).assign(source="another user with the same ids")
    sources = [{"path": "logs/*.csv", "columns": COLUMNS | {"event_id": "id"}}]
    load(small_project(tmp_path, pd.concat([log, again, others]), **BARE, sources=sources))
    log_path(tmp_path, 1).unlink()
    assert load(tmp_path) == []
    assert_holds(tmp_path, pd.concat([LOG, others]))


def test_exports_of_two_servers_that_overlap_count_once_with_a_late_row_among_them(tmp_path):
    write_settings(tmp_path, **BARE)
    for server in range(2):
        its = of_days(1)[server::2]
        save(its[:18].drop(its.index[3]), tmp_path / "logs" / f"{server}-am.csv")
        save(pd.concat([its[3:4], its[13:]]), tmp_path / "logs" / f"{server}-pm.csv")
    load(tmp_path)
    assert_holds(tmp_path, of_days(1))


def test_dropping_a_provisional_day_leaves_its_files_other_days_and_later_versions(loaded, spillover):
    final, today = log_path(loaded, 5), loaded / "logs" / "today.csv"
    for path in final, log_path(loaded, 6):
        path.unlink()
    save(pd.concat([of_days(5)[:50].assign(value=1), of_days(6)[:40]]), today)
    load(loaded)
    save(of_days(5), final)
    spillover(*question(loaded, "Most rows of logs/today.csv")["drop"])
    today.touch()
    load(loaded)
    assert_holds(loaded, LOG[:-20])
    save(of_days(6), today)
    load(loaded)
    assert_holds(loaded, LOG)


def test_a_mirror_without_properties_takes_none_from_expired_events(tmp_path):
    original = {"path": "logs/*.csv", "columns": COLUMNS, "properties": {"kind": "behavior"}}
    load(small_project(tmp_path, of_days(1, 2), **BARE, sources=[original]))
    log_path(tmp_path, 1).unlink()
    save(of_days(1, 2), tmp_path / "mirror.csv")
    write_settings(tmp_path, **BARE, sources=[original, {"path": "mirror.csv", "columns": COLUMNS}])
    load(tmp_path)
    assert rows(tmp_path, "SELECT count(*), count(properties) FROM interactions") == [(120, 120)]
