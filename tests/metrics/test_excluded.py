"""A reply rate that bots distort reads right with `exclude`."""

import numpy as np
import pandas as pd
import pytest

from tests.support.pipeline import day, experiment, frame, rows, write_settings
from tests.support.quick import run_up_to

USERS, BOTS = [f"u{number}" for number in range(300)], ["bot1", "bot2"]
RECEIVED = {"type": "count", "behavior": "message", "role": "target"}
METRICS = {
    "reply_rate": {"type": "ratio", "numerator": {"type": "count", "behavior": "reply"}, "denominator": RECEIVED},
    "messages": {"type": "count", "behavior": "message"},
}


def chat():
    """People answer 30% of each other's messages. Bots add a quarter as many, and get messages too."""
    rng = np.random.default_rng(0)
    senders = rng.integers(0, 300, 8000)
    friends = senders // 5 * 5 + (senders + rng.integers(1, 5, 8000)) % 5
    sent = pd.DataFrame({"source": np.take(USERS, senders), "target": np.take(USERS, friends), "behavior": "message"})
    replies = (
        sent[sent.index % 10 < 3].rename(columns={"source": "target", "target": "source"}).assign(behavior="reply")
    )
    by_bots, to_bots = sent[:2000].assign(source=rng.choice(BOTS, 2000)), sent[:500].assign(target="bot1")
    log = pd.concat([sent, replies, by_bots, to_bots], ignore_index=True)
    return log.assign(time=pd.Timestamp(day(1)) + pd.to_timedelta(rng.integers(0, 6 * 86_400, len(log)), unit="s"))


@pytest.mark.slow
@pytest.mark.parametrize(("exclude", "rate"), [pytest.param(None, 0.24, marks=pytest.mark.long), ("is_bot", 0.30)])
def test_bots_are_in_no_graph_arm_or_metric(tmp_path, exclude, rate):
    write_settings(
        tmp_path,
        end=day(6),
        sources=[{"path": "log.csv"}],
        users="users.csv",
        exclude=exclude,
        graph={"window_days": 3},
        metrics=METRICS,
        experiments={"trial": experiment(start=day(4), end=day(6), spillover_behavior="message")},
    )
    (log := chat()).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame({"user_id": USERS + BOTS, "is_bot": [0] * 300 + [1, 1]}).to_csv(tmp_path / "users.csv", index=False)
    run_up_to(tmp_path, "bucket_metrics")
    sql = (
        "SELECT metric, sum(numerator) AS top, sum(denominator) AS bottom FROM bucket_metrics WHERE day = ? GROUP BY 1"
    )
    sums = frame(tmp_path, sql, day(6)).set_index("metric")
    assert sums.top["reply_rate"] / sums.bottom["reply_rate"] == pytest.approx(rate, abs=0.02)
    ids = [f"SELECT user_id FROM {table}" for table in ("users", "clusters", "populations", "assignments")]
    seen = {
        user for [user] in rows(tmp_path, " UNION ".join([*ids, "SELECT unnest([user_a, user_b]) FROM graph_edges"]))
    }
    assert seen == {*USERS, *([] if exclude else BOTS)}
    sent = log[(log.behavior == "message") & (log.time >= pd.Timestamp(day(4))) & log.source.isin(seen)]
    assert sums.top["messages"] == len(sent)
