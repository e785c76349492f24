"""Visitors' rows count for the user who signs in, and excluded users count nowhere, as a recomputation has it."""

import shutil

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, frame, rows, run_stages, write_settings
from tests.support.stored import BARE, COLUMNS, load

WITH_ANONYMOUS = COLUMNS | {"anonymous": "cookie"}


def visits(seed=0, days=6, events_a_day=40):
    """Has cookies of one user, of two and of nobody, and rows with no id at all. A quarter of rows have no target."""
    rng, count = np.random.default_rng(seed), days * events_a_day
    cookie = rng.integers(0, 90, count)
    user = np.where((cookie % 5 == 0) & (rng.random(count) < 0.5), cookie + 1, cookie) % 20
    seconds = np.sort(rng.choice(days * 86_400, count, replace=False))
    log = pd.DataFrame(
        {
            "source": pd.Series([f"u{each}" for each in user]).where(rng.random(count) < 0.5),
            "cookie": pd.Series([f"cookie{each}" for each in cookie]).where(rng.random(count) < 0.9),
            "target": pd.Series([f"u{each}" for each in rng.integers(0, 20, count)]).where(rng.random(count) < 0.75),
            "behavior": rng.choice(["view", "message"], count),
            "time": pd.Timestamp(day(1)) + pd.to_timedelta(seconds, unit="s"),
            "value": np.arange(count, dtype=float),
        }
    )
    return log.assign(day=log.time.dt.date)


def save(folder, log, kind="csv"):
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for its_day, events in log.groupby("day"):
        getattr(events.drop(columns="day"), f"to_{kind}")(folder / "logs" / f"{its_day}.{kind}", index=False)


def set_up(folder, bots=None, columns=WITH_ANONYMOUS, **changes):
    if bots is not None:
        ids = [f"u{each}" for each in range(20)]
        folder.mkdir(exist_ok=True)
        pd.DataFrame({"user_id": ids, "is_bot": np.isin(ids, bots)}).to_csv(folder / "users.csv", index=False)
        changes |= {"users": "users.csv", "exclude": "is_bot"}
    write_settings(
        folder, **BARE | {"sources": [{"path": "logs", "columns": columns, "skip_anonymous": True}]} | changes
    )


def recomputed(log, bots=()):
    """Returns the events, and the numbers of anonymous and of excluded rows."""
    seen_with = log.dropna(subset=["source", "cookie"]).groupby("cookie").source
    source = log.source.fillna(log.cookie.map(seen_with.first()[seen_with.nunique() == 1]))
    events = log.assign(source=source, target=log.target.mask(log.target.isin(bots)))
    return events[source.notna() & ~source.isin(bots)], source.isna().sum(), source.isin(bots).sum()


def listed(events):
    return sorted(zip(events.value, events.source, events.target.fillna(""), events.behavior, strict=True))


def assert_as_recomputed(folder, log, bots=(), repeated=0):
    events, anonymous, excluded = recomputed(log, bots)
    assert listed(frame(folder, "FROM interactions")) == listed(events)
    assert rows(folder, "FROM row_accounting") == [
        (len(log) + repeated, len(events), 0, repeated, 0, anonymous, excluded)
    ]


def changed_days(before, after):
    days = sorted({*before.day, *after.day})
    return [each.day for each in days if listed(before[before.day == each]) != listed(after[after.day == each])]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.slow
def test_day_by_day_equals_a_recomputation_and_redoes_only_the_days_that_change(tmp_path, kind):
    log, before = visits(seed=len(kind)), visits()[:0]
    set_up(tmp_path, bots=["u3"])
    for last in 2, 3, 6:
        so_far = log[log.day <= day(last)]
        save(tmp_path, so_far[~so_far.day.isin(before.day)], kind)
        redone, after = load(tmp_path), recomputed(so_far, ["u3"])[0]
        assert_as_recomputed(tmp_path, so_far, ["u3"])
        assert set(changed_days(before, after)) <= set(redone)
        before = after
    assert load(tmp_path) == []
    assert open_project(tmp_path).status().rows["anonymous"] == recomputed(log)[1]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    save(folder := tmp_path_factory.mktemp("visits"), visits())
    set_up(folder, bots=[])
    load(folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "project")


def sign_in(user, cookie, number=6):
    time = pd.Timestamp(day(number)) + pd.Timedelta("1.5s")
    row = {"source": user, "cookie": cookie, "behavior": "view", "time": time, "value": -1.0, "day": day(number)}
    return pd.DataFrame([row]).reindex(columns=visits().columns).astype({"target": visits().target.dtype})


def test_an_id_that_turns_out_to_be_shared_is_untied_and_a_correction_ties_it_again(folder):
    log = visits()
    assert_as_recomputed(folder, log)
    events = recomputed(log)[0]
    tied = events[log.source.isna().reindex(events.index) & (events.day == day(2))].iloc[0]
    shared = pd.concat([log, sign_in("u99", tied.cookie)], ignore_index=True)
    for before, after in (log, shared), (shared, log):
        save(folder, after[after.day == day(6)])
        assert load(folder) == changed_days(recomputed(before)[0], recomputed(after)[0]) != [6]
        assert_as_recomputed(folder, after)


@pytest.mark.slow
def test_sign_ins_and_anonymous_rows_outlast_their_files(folder):
    log = visits()
    seen = set(log.dropna(subset="source").cookie)
    stranger = log[(log.day == day(1)) & log.cookie.notna() & ~log.cookie.isin(seen)].cookie.iloc[0]
    for number in 1, 2:
        (folder / "logs" / f"{day(number)}.csv").unlink()
    assert load(folder) == []
    assert_as_recomputed(folder, log)
    log = pd.concat([log, sign_in("u7", stranger)], ignore_index=True)
    save(folder, log[log.day == day(6)])
    set_up(folder, bots=["u2"])
    assert 1 in load(folder)
    assert_as_recomputed(folder, log, ["u2"])


@pytest.mark.slow
def test_excluded_users_leave_and_come_back_and_only_their_days_are_redone(folder):
    log, before = visits(), []
    for bots in ["u1"], ["u1", "u12"], ["u12"], []:
        set_up(folder, bots)
        assert load(folder) == changed_days(recomputed(log, before)[0], recomputed(log, bots)[0])
        assert_as_recomputed(folder, log, before := bots)


def test_a_users_file_that_excludes_the_same_people_redoes_no_day_and_the_key_can_go(folder):
    set_up(folder, ["u1"])
    load(folder)
    with (folder / "users.csv").open("a") as file:
        file.write("u20,False\nunseen,True\n")
    assert load(folder) == []
    run_stages(folder, stages="users")
    assert rows(folder, "SELECT count(*), bool_or(user_id IN ('u1', 'unseen')) FROM users") == [(20, False)]
    set_up(folder)
    load(folder)
    assert_as_recomputed(folder, visits())


def test_a_copy_of_a_file_counts_once_whoever_its_rows_are_of(folder):
    log = visits()
    set_up(folder, ["u1"])
    copied = log[(log.day == day(3)) & (log.source.notna() | log.cookie.notna())]
    copied.drop(columns="day").to_csv(folder / "logs" / "again.csv", index=False)
    load(folder)
    assert_as_recomputed(folder, log, ["u1"], repeated=len(copied))


@pytest.mark.slow
def test_days_that_leave_the_calendar_come_back_as_they_were(folder):
    for end in 3, 6:
        set_up(folder, ["u1"], end=day(end))
        load(folder)
        [(read, *fates)] = rows(folder, "FROM row_accounting")
        assert read == sum(fates) == len(visits())
    assert_as_recomputed(folder, visits(), ["u1"])


@pytest.mark.slow
def test_an_erased_users_anonymous_rows_go_for_good_even_if_they_sign_in_later(folder):
    log = visits()
    seen = set(log.dropna(subset="source").cookie)
    stranger = log[log.cookie.notna() & ~log.cookie.isin(seen)].cookie.iloc[0]
    set_up(folder, ["u6"])
    load(folder)
    open_project(folder).forget(users=["u5", "u6"])
    log = pd.concat([log, sign_in("u5", stranger)], ignore_index=True)
    save(folder, log)
    load(folder)
    erased = ["u5", "u6"]
    cookies = log[log.source.isin(erased)].cookie.dropna()
    is_theirs = log.source.isin(erased) | log.target.isin(erased) | (log.source.isna() & log.cookie.isin(cookies))
    assert listed(frame(folder, "FROM interactions")) == listed(recomputed(log)[0][lambda each: ~is_theirs[each.index]])
    held = rows(folder, "SELECT value FROM bookkeeping.uncounted UNION SELECT value FROM bookkeeping.set_aside")
    assert not set(log[is_theirs].value) & {value for [value] in held}
    assert rows(folder, "FROM bookkeeping.sign_ins WHERE user_id IN ('u5', 'u6')") == []
    assert b"cookie" not in (folder / "warehouse.duckdb").read_bytes()
    [(read, *fates)] = rows(folder, "FROM row_accounting")
    assert read == sum(fates)


@pytest.mark.slow
def test_forgotten_days_take_their_visitors_and_sign_ins_with_them(folder):
    open_project(folder).forget(before=day(3))
    load(folder)
    assert listed(frame(folder, "FROM interactions")) == listed(recomputed(visits()[lambda log: log.day >= day(3)])[0])
    for table in "uncounted", "sign_ins", "identified_days":
        assert rows(folder, f"SELECT min(day) FROM bookkeeping.{table}") == [(day(3),)]


def test_an_event_that_is_delivered_again_with_its_user_counts_once(tmp_path):
    log = visits(days=2)
    filled = recomputed(log)[0]
    set_up(tmp_path, columns=WITH_ANONYMOUS | {"event_id": "value"})
    save(tmp_path, pd.concat([log, filled]))
    load(tmp_path)
    assert_as_recomputed(tmp_path, log, repeated=len(filled))


def test_rows_with_no_user_are_counted_when_they_are_skipped(tmp_path):
    log = visits(days=2)
    save(tmp_path, log.assign(source=log.source.fillna(log.cookie)))
    set_up(tmp_path, columns=COLUMNS | {"device": "cookie"})
    load(tmp_path)
    assert_as_recomputed(tmp_path, log.assign(cookie=log.cookie.where(log.source.notna()) + log.source))


def test_exclude_needs_a_users_file_and_its_columns(folder):
    set_up(folder, exclude="is_bot")
    with pytest.raises(SpilloverError, match=r"exclude.*Set users"):
        load(folder)
    set_up(folder, exclude="is_robot", users="users.csv")
    with pytest.raises(SpilloverError, match=r"exclude.*is_robot"):
        load(folder)
