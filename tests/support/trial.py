"""A trial of 400 users in 80 groups of five friends, whose arms are imported, for tests that break its logs."""

import numpy as np
import pandas as pd

from tests.support.pipeline import day, rows, write_settings
from tests.support.quick import run_up_to

USERS = np.arange(400)
START, END = 8, 11
SHARES = {"shares": {"type": "count", "behavior": "share"}}


def is_treated(users):
    return users // 5 % 2 == 1


def trial_log(lift=0.0, behavior="share", rate=3.0, seed=0):
    """Events of days 1 to 11. From day 8, treated users have `lift` more. `hit` marks their events of those days."""
    rng, frames = np.random.default_rng(seed), []
    for number in range(1, END + 1):
        users = np.repeat(USERS, rng.poisson(rate * (1 + lift * is_treated(USERS) * (number >= START))))
        times = pd.Timestamp(day(number)) + pd.to_timedelta(rng.integers(0, 86_400, len(users)), unit="s")
        friends = users // 5 * 5 + (users + rng.integers(1, 5, len(users))) % 5
        columns = {"source": [f"u{user}" for user in users], "target": [f"u{user}" for user in friends]}
        columns |= {"behavior": behavior, "time": times.astype(str), "value": "2", "country": "FR", "user": users}
        frames.append(pd.DataFrame(columns | {"number": number, "treated": is_treated(users)}))
    log = pd.concat(frames, ignore_index=True)
    return log.assign(hit=log["treated"] & (log["number"] >= START))


def write_trial(folder, log, metrics=SHARES, files=None, source=None, **trial):
    """Writes a file for the days before the start and one for the rest, or one for each value of `files`."""
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for name, events in log.groupby(np.where(log["number"] < START, "before", "during") if files is None else files):
        events.drop(columns=["user", "number", "treated", "hit"]).to_csv(folder / "logs" / f"{name}.csv", index=False)
    arms = {"user_id": [f"u{user}" for user in USERS], "cluster_id": USERS // 5}
    arms["arm"] = np.where(is_treated(USERS), "treatment", "control")
    if not (folder / "arms.csv").exists():
        pd.DataFrame(arms).to_csv(folder / "arms.csv", index=False)
    columns = {name: name for name in ("source", "target", "behavior", "time", "value")}
    write_settings(
        folder,
        end=day(END),
        snapshots_from=day(END),
        quiet_days=trial.pop("quiet_days", []),
        sources=[{"path": "logs", "columns": columns | (source or {}), "properties": ["country"]}],
        graph={"window_days": 7},
        metrics=metrics,
        experiments={"trial": {"start": day(START), "end": day(END), "assignments": "arms.csv"} | trial},
    )
    return folder


def decided(folder, log=None, last_stage="full_rollout", **settings):
    """Runs the trial, and returns its published decision with what each failed check did to it."""
    run_up_to(folder if log is None else write_trial(folder, log, **settings), last_stage)
    [(decision,)] = published(folder, "SELECT arg_max(decision, recorded_at) FROM decisions")
    failed = published(folder, """SELECT "check", consequence FROM checks WHERE experiment = 'trial' AND NOT passed""")
    return decision, dict(failed)


def published(folder, sql):
    return rows(folder, sql, file="results.duckdb")
