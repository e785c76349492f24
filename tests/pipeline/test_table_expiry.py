"""A table's life at random: retention each night, with or without users who are deleted meanwhile."""

import json
from collections import defaultdict
from datetime import date, timedelta
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets.store.expiry import Change, Piece
from spillover_assets.store.table_expiry import judge_table

pytestmark = pytest.mark.slow

FIRST_HOUR = 24 * 20_000


def pieces(rows):
    groups = defaultdict(list)
    for row in rows.sort_values(["day", "behavior", "time"]).itertuples():
        groups[row.day, row.behavior].append(row)
    for (number, behavior), group in groups.items():
        hashes = {hour: [row.hash for row in each] for hour, each in groupby(group, lambda row: row.hour)}
        hours = {FIRST_HOUR + hour: [len(each), sum(each)] for hour, each in hashes.items()}
        yield Piece(
            "part", date(1970, 1, 1) + timedelta(20_000 + number), behavior, len(group), 0, 0, None, 0,
            sum(row.hash for row in group), first_time=group[0].time, by_hour=json.dumps(hours),
        )  # fmt: skip


def life(seed, daily, cut_at, spared, deleting, days=9):
    """Returns the rows that retention took, those that were deleted with their users, and those ruled expired."""
    rng, count = np.random.default_rng(seed), daily * days
    log = pd.DataFrame({"time": np.sort(rng.integers(0, days * 86_400, count)), "hash": rng.integers(0, 2**40, count)})
    log = log.assign(day=log.time // 86_400, hour=log.time // 3600, user=rng.integers(0, 200, count))
    log = log.assign(behavior=rng.choice(["view", "share"], count, p=[0.7, 0.3]))
    log["spared"] = log.behavior == spared if isinstance(spared, str) else rng.random(count) < spared
    # Retention was running long before the first read, and has left what it spares.
    past = [
        log[log.spared].eval(f"day = day - {n} \n hour = hour - {24 * n} \n time = time - {86_400 * n}")
        for n in (27, 18, 9)
    ]
    table, expired, taken, deleted = pd.concat([*past, log[log.day < 5]]), [], 0, 0
    for today in range(5, days):
        is_old = (table.time < (today - 4) * 86_400 + cut_at) & ~table.spared
        is_deleted = (table.user == today) & (table.day >= today - 4) & deleting & ~is_old
        now = pd.concat([table[~is_old & ~is_deleted], log[log.day == today]])
        expired = judge_table(
            Change([*pieces(table)], [*pieces(now)], [], expired, (), {}), "table", lambda *_: ()
        ).expired
        table, taken, deleted = now, taken + is_old.sum(), deleted + is_deleted.sum()
    return taken, deleted, sum(each.rows for each in expired)


LIVES = (
    st.integers(0, 999),
    st.sampled_from([300, 1000]),
    st.integers(0, 86_399),
    st.sampled_from([0, 0.05, "view", "share"]),
)


@settings(max_examples=12)
@given(*LIVES)
def test_all_that_retention_takes_has_expired(seed, daily, cut_at, spared):
    taken, _, expired = life(seed, daily, cut_at, spared, deleting=False)
    assert expired == taken > 0


@settings(max_examples=12)
@given(*LIVES)
def test_users_who_are_deleted_meanwhile_leave_and_hardly_blur_the_cut(seed, daily, cut_at, spared):
    taken, deleted, expired = life(seed, daily, cut_at, spared, deleting=True)
    assert -0.01 * taken <= expired - taken <= deleted / 2
