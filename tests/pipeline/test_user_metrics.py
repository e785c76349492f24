"""Each user's measures against a plain loop, over spans that take several passes."""

import duckdb
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.metrics.shares import Penetration, Retention
from spillover_assets.metrics.totals import Count, Sum
from spillover_assets.warehouse.engine import Engine, silent
from tests.support.pipeline import day

LAST = 80
DAYS = st.integers(1, LAST)
BEHAVIORS = st.sampled_from([None, ("share",)])
MEASURES = st.one_of(
    *(BEHAVIORS.map(lambda behavior, kind=kind: kind(behavior=behavior)) for kind in (Count, Sum, Penetration)),
    st.builds(lambda behavior, days: Retention(behavior=behavior, days=days), BEHAVIORS, st.integers(1, 45)),
)
EVENTS = st.tuples(st.sampled_from("abcx"), DAYS, st.sampled_from(["share", "other"]), st.integers(-9, 9))


def by_hand(measure, events, entry, today):
    if today - entry + 1 < (measure.window_days or 1):
        return None
    since = today - measure.window_days + 1 if measure.window_days else entry
    values = [
        value for _, when, kind, value in events if since <= when <= today and kind in (measure.behaviors or [kind])
    ]
    return {"count": len(values), "sum": sum(values)}.get(measure.type, min(len(values), 1))


@settings(max_examples=20)
@given(
    st.lists(EVENTS, min_size=15, max_size=60),
    st.fixed_dictionaries({"a": st.just(1), "b": DAYS, "c": DAYS, "idle": st.just(1)}),
    st.lists(MEASURES, min_size=2, max_size=5, unique=True),
    st.integers(1, 9),
)
def test_measures_agree_with_a_loop_over_events(events, entries, measures, first_asked):
    engine = Engine(duckdb.connect(), silent)
    log = [{"source": user, "day": day(when), "behavior": kind, "value": value} for user, when, kind, value in events]
    members = engine.upload(pa.table({"user_id": list(entries), "entry": list(map(day, entries.values()))}))
    metrics = UserMetrics(engine, members, measures, day(1), day(LAST), engine.upload(pa.Table.from_pylist(log)))
    for today in range(first_asked, LAST + 1, 7):
        found = {
            row["user_id"]: [row[metrics.column(measure)] for measure in measures]
            for row in engine.read(metrics.on(day(today)))
        }
        assert found == {
            user: [by_hand(measure, [e for e in events if e[0] == user], entry, today) for measure in measures]
            for user, entry in entries.items()
            if entry <= today
        }
