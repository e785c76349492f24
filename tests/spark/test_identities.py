"""Visitors and excluded users come and go on Spark as a recomputation has it."""

import pandas as pd
import pytest

from spillover_assets import open_project
from tests.store.test_identities import WITH_ANONYMOUS, assert_as_recomputed, recomputed, save, set_up, visits
from tests.support.pipeline import day, rows
from tests.support.stored import load


@pytest.mark.long
def test_ties_exclusions_and_erasure_are_the_same(spark, section, tmp_path):
    log, settings = visits(days=3), {"engine": "spark", "spark": section}
    again = recomputed(log)[0][lambda events: events.day == day(3)]
    for last, bots, repeated in (2, ["u1"], again[:0]), (3, ["u2"], again):
        set_up(tmp_path, bots, WITH_ANONYMOUS | {"event_id": "value", "group": "behavior"}, **settings)
        save(tmp_path, pd.concat([log[log.day <= day(last)], repeated]))
        load(tmp_path)
        assert_as_recomputed(tmp_path, log[log.day <= day(last)], bots, len(repeated))
    user = recomputed(log)[0].source.reindex(log.index)[log.source.isna()].dropna().iloc[0]
    open_project(tmp_path).forget(users=[user])
    theirs = log[log.source.isna() & log.cookie.isin(log[log.source == user].cookie.dropna())].value
    sql = " UNION ".join(f"SELECT value FROM bookkeeping.{table}" for table in ("events", "uncounted", "set_aside"))
    assert not set(theirs) & {value for [value] in rows(tmp_path, sql)}
