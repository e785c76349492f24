"""A small project with group chats and rows of several recipients, and its contacts worked out by hand."""

from collections import defaultdict

import numpy as np
import pandas as pd

from tests.support.pipeline import day, experiment, small_log

COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")} | {"group": "room"}
METRICS = {
    "sent": {"type": "count", "behavior": "message"},
    "received": {"type": "count", "behavior": "message", "role": "target"},
    "met": {"type": "contacts", "behavior": "message"},
    "gifts": {"type": "count", "behavior": "share", "per": "row"},
    "given": {"type": "sum", "behavior": "share"},
    "got": {"type": "sum", "behavior": "share", "role": "target"},
    "given_on": {"type": "sum", "behavior": "share", "where": "target <> 'u0' AND target <> 'u12'"},
}
SETTINGS = {
    "end": day(11),
    "sources": [{"path": "logs/*.csv", "columns": COLUMNS, "list_separator": "|"}],
    "graph": {"window_days": 7},
    "metrics": METRICS,
    "experiments": {"trial": experiment(start=day(9), end=day(11), spillover_behavior="message")},
}


def chat_log():
    """Messages are in the room of the target's friends, and most have no target. Some shares have a second one."""
    log = small_log(days=11, events_a_day=400).query("behavior != 'watch'").copy()
    friends = log.target.str[1:].astype(int) // 12
    is_message = log.behavior == "message"
    log["room"] = ("room" + friends.astype(str)).where(is_message)
    log["value"] = np.where(is_message, np.nan, log.index % 7 + 1)
    log["target"] = log.target.where(is_message | (log.index % 3 > 0), log.target + "|u" + (friends * 12).astype(str))
    log["target"] = log.target.mask(is_message & (log.index % 10 > 0))
    return log


def reached(log, since, last):
    """Returns a row for each row of the log on these days and each `target` that it reached."""
    log, latest, found = log[log.day.between(since, last)], defaultdict(dict), {}
    for act in log[log.room.notna()].sort_values(["time", "source"]).itertuples():
        latest[act.room].pop(act.source, None)
        others = list(latest[act.room].items())[-3:]
        found[act.Index] = [user for user, time in others if act.time - time <= pd.Timedelta(days=7)]
        latest[act.room][act.source] = act.time
    targets = [found.get(row, []) if pd.isna(text) else list(set(text.split("|"))) for row, text in log.target.items()]
    return log.assign(target=targets).explode("target").dropna(subset="target")
