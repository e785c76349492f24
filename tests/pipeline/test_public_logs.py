import shutil

import numpy as np
import pandas as pd
import pytest

from spillover_assets import full_rollout
from tests.support.pipeline import frame, rows, run_stages


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.slow
@pytest.mark.long
def test_travian_runs_from_its_log_to_readouts_that_pandas_confirms(datasets, tmp_path, spillover):
    shutil.copy(datasets / "travian.yaml", tmp_path / "spillover.yaml")
    shutil.copy(datasets / "travian.csv.gz", tmp_path)
    assert spillover("run", "-p", tmp_path).code == 0
    assert rows(tmp_path, "FROM row_accounting") == [(1_282_668, 1_282_668, 0, 0, 0, 0, 0)]
    assert rows(tmp_path, "SELECT count(*) FROM interactions WHERE source = target") == [(11_089,)]
    readouts = frame(tmp_path, "FROM readouts WHERE method IN ('dim', 'cuped', 'cupac')")
    assert len(readouts) == len(readouts.groupby(["day", "metric", "method"])) == 14 * 4 * 3

    log = pd.read_csv(datasets / "travian.csv.gz", dtype={"source": str, "target": str})
    days = pd.to_datetime(log.timestamp, unit="s", utc=True).dt.tz_convert("America/New_York").dt.day
    arms = frame(tmp_path, "FROM assignments").set_index("user_id").arm
    assert set(arms.index) == set(log[days <= 14].source) | set(log[days <= 14].target)
    during = log[days.between(15, 28)]
    messages = during[during.behavior == "message"]
    outcomes = {
        "messages": messages.source.value_counts().reindex(arms.index, fill_value=0),
        "trades": during[during.behavior == "trade"].source.value_counts().reindex(arms.index, fill_value=0),
        "message_penetration": arms.index.isin(messages.source),
        "retention_7d": arms.index.isin(log[days.between(22, 28)].source),
    }
    last = readouts[(readouts.day == readouts.day.max()) & (readouts.method == "dim")].set_index("metric")
    for metric, outcome in outcomes.items():
        difference = np.mean(outcome[arms == "treatment"]) - np.mean(outcome[arms == "control"])
        assert last.effect[metric] == pytest.approx(difference)

    sent = messages[messages.source != messages.target]
    ends = pd.DataFrame({"sender": sent.source.map(arms), "receiver": sent.target.map(arms)}).dropna()
    wgsr = dict(rows(tmp_path, "SELECT arm, wgsr FROM containment WHERE day = '2009-12-28'"))
    assert wgsr == pytest.approx((ends.sender == ends.receiver).groupby(ends.sender).mean().to_dict())

    log["time"] = pd.to_datetime(log.timestamp, unit="s", utc=True).dt.tz_convert("America/New_York")
    before = log[days <= 14]
    users = frame(tmp_path, "FROM assignments").set_index("user_id").assign(sent=outcomes["messages"])
    for end in "source", "target":
        users[end] = before[end][before.behavior == "message"].value_counts().reindex(arms.index, fill_value=0)
    asked = {"user": "user_id", "cluster": "cluster_id", "arm": "arm", "control": "control", "metric": "sent"}
    asked |= {"covariates": ["source", "target"], "contacts": log.loc[messages.index], "counts": {"sent": "source"}}
    sql = "SELECT effect, std_error FROM full_rollout WHERE day = '2009-12-28' AND metric = 'messages'"
    expected = tuple(
        full_rollout(users, before[before.behavior == "message"], **asked)[["effect", "std_error"]].iloc[0]
    )
    # The stage also has the newcomers, and trades and attacks as a second kind of tie.
    assert rows(tmp_path, sql) == [pytest.approx(expected, abs=expected[1] / 4)]

    settings = tmp_path / "spillover.yaml"
    every_behavior = "spillover_behavior: [message, trade, attack]\n    newcomers: none"
    edited = settings.read_text().replace("spillover_behavior: message", every_behavior)
    (other := tmp_path / "members").mkdir()
    shutil.copy(datasets / "travian.csv.gz", other)
    (other / "spillover.yaml").write_text(edited.replace("{type: count, behavior: message}", "{type: count}"))
    run_stages(other)
    users = frame(other, "FROM assignments").set_index("user_id")
    for name, ends in {"sent": during.source, "source": before.source, "target": before.target}.items():
        users[name] = ends.value_counts().reindex(users.index, fill_value=0)
    expected = full_rollout(users, before, **asked | {"contacts": log.loc[during.index]})[["effect", "std_error"]]
    assert rows(other, sql) == [pytest.approx(tuple(expected.iloc[0]), rel=1e-9)]
