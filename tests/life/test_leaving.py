"""The rules for rows that leave a source, on logs whose every row has a known fate."""

from collections import defaultdict
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets.store.leaving import Change, judge
from spillover_assets.store.pieces import Tally, rows_in

DAY = 86_400


def random_log(seed=0, daily=200, days=10):
    rng, count = np.random.default_rng(seed), daily * days
    log = pd.DataFrame({"time": np.sort(rng.integers(1, days * DAY, count)), "hash": rng.integers(0, 2**40, count)})
    behavior = rng.choice(["view", "share"], count, p=[0.7, 0.3])
    return log.assign(day=log.time // DAY, user=rng.integers(0, 200, count), behavior=behavior, luck=rng.random(count))


def pieces(rows, name):
    found = defaultdict(list)
    for row in rows.itertuples():
        found[name(row), row.day, row.behavior].append(row)
    return [
        Tally(
            "key", file, date(2026, 3, 1) + timedelta(number), behavior, len(its),
            sum({1 << row.time % DAY // 3600 for row in its}), sum(row.hash for row in its), first_time=its[0].time,
        )
        for (file, number, behavior), its in found.items()
    ]  # fmt: skip


def ruling(before, after, name, expired=()):
    was, now = pieces(before, name), pieces(after, name)
    changed = {(each.file, each.day) for each in was + now if each not in was or each not in now}
    went, came = ([each for each in some if (each.file, each.day) in changed] for some in (was, now))
    kept = [each for each in now if each not in came]
    return judge(Change(went, came, kept, list(expired), {each.holder for each in now}))


def table(row):
    return f"events::{row.day}"


def daily(row):
    return f"{row.day}.csv"


def hourly(row):
    return f"{row.time // 3600}.csv"


def by_behavior(row):
    return f"{row.behavior}.csv"


LOG = random_log()


@pytest.mark.parametrize(
    ("name", "removed", "taken_for"),
    [
        (daily, "day < 4", "expired"),
        (hourly, "time < 5 * 3600", "expired"),
        (hourly, f"time < {2 * DAY + 20 * 3600}", "expired"),
        (daily, "0 < day < 8", "undecided"),
        (daily, "day == 9", "undecided"),
        (hourly, "time // 3600 == 100", "undecided"),
        (by_behavior, "behavior == 'view'", "undecided"),
        (by_behavior, "behavior == 'share'", "undecided"),
        (daily, "day == 0 and luck < 0.9", "undecided"),
        (daily, "day == 0 and time < 9000", "correction"),
        (table, f"time < {2.3 * DAY} and luck > 0.05", "expired"),
        (table, "time < 9000", "expired"),
        (table, f"time < {3.5 * DAY} and behavior == 'share'", "expired"),
        (table, "day < 7", "expired"),
        (table, "user < 3", "correction"),
        (table, "behavior == 'share'", "correction"),
        (table, "0 < day < 4 and luck < 0.3", "correction"),
        (table, "1 < day < 5", "undecided"),
        (table, "luck < 0.8", "undecided"),
    ],
)
def test_what_leaves_is_taken_for_what_the_docs_say(name, removed, taken_for):
    found = ruling(LOG, LOG.query(f"not ({removed})"), name)
    assert {kind for kind, some in found.items() if some} - {"replaced"} == {taken_for}
    assert taken_for != "expired" or rows_in(found["expired"]) == len(LOG.query(removed))


def test_stray_rows_do_not_hold_up_expiry_and_a_far_smaller_export_is_not_taken_for_it():
    strays = LOG.tail(3).assign(day=[-400, 1, 500], user=[-1, -1, -2])
    log = pd.concat([LOG, strays])

    def name(row):
        return {-1: "9.csv", -2: "0.csv", -3: "again.csv"}.get(row.user) or daily(row)

    found = ruling(log, log[(log.day > 2) & (log.user != -2) | (log.user == -1)], name)
    assert (rows_in(found["expired"]), found["undecided"]) == (sum(LOG.day <= 2) + 1, [])
    again = LOG[LOG.day <= 2].assign(user=-3)
    for step, taken_for in (4, "undecided"), (1, "replaced"):
        found = ruling(LOG, pd.concat([again[::step], LOG[LOG.day > 2]]), name)
        assert rows_in(found[taken_for]) == len(again)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(0, DAY - 1), st.sampled_from([0, 0.03, "view", "share"]), st.booleans())
def test_nightly_retention_never_asks_and_loses_hardly_a_row_even_while_users_are_deleted(seed, cut, spared, deleting):
    log = random_log(seed)
    log["spared"] = log.behavior == spared if isinstance(spared, str) else log.luck < spared
    held, expired, taken, deleted = log[log.day < 5], [], 0, 0
    for today in range(5, 9):
        is_old = (held.time < (today - 4) * DAY + cut) & ~held.spared
        is_deleted = (held.user == today) & (held.day >= today - 4) & deleting & ~is_old
        now = pd.concat([held[~is_old & ~is_deleted], log[log.day == today]])
        found = ruling(held, now, table, expired)
        assert found["undecided"] == []
        held, expired = now, expired + found["expired"]
        taken, deleted = taken + is_old.sum(), deleted + is_deleted.sum()
    assert taken <= rows_in(expired) <= taken + deleted


def test_a_name_that_passes_to_later_rows_leaves_the_earlier_ones_expired():
    for begins in 1.6, 1.2:  # a rotated log, and a window of a day and a bit
        old, new = LOG[LOG.time < 1.6 * DAY], LOG[LOG.time.between(begins * DAY, (1.9 if begins > 1.5 else 2.6) * DAY)]
        assert rows_in(ruling(old, new, lambda row: "app.log")["expired"]) == len(old)


def test_files_that_are_kept_for_less_time_or_moved_away_each_hour_expire():
    def by_region(row):
        return f"{'eu' if row.user < 50 else 'us'}-{row.day}.csv"

    first, second = (LOG.query(f"user < 50 and day == {number}") for number in (3, 4))
    assert rows_in(ruling(LOG, LOG.drop(first.index), by_region)["undecided"]) == len(first)
    held = LOG.drop(first.index)
    assert rows_in(ruling(held, held.drop(second.index), by_region, pieces(first, by_region))["expired"]) == len(second)
    first, second = (LOG[LOG.time // 3600 == hour] for hour in (5, 6))
    assert rows_in(ruling(first, second, hourly)["expired"]) == len(first)
