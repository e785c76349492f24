"""A small synthetic project, and ways to run and inspect one."""

from datetime import date, timedelta

import duckdb
import numpy as np
import pandas as pd
import yaml

from spillover_assets import open_project
from spillover_assets.api.arguments import as_date, as_names
from spillover_assets.loop.run import begin
from spillover_assets.pipeline.scope import Partition
from spillover_assets.pipeline.work import Order


def day(number):
    """Days of the small project count from 1, which is 2026-03-01."""
    return date(2026, 3, 1) + timedelta(days=number - 1)


def small_log(days=22, users=240, events_a_day=300, seed=0):
    """Friends in groups of 12 with uneven activity. The last tenth of the users first appear on day 16."""
    rng = np.random.default_rng(seed)
    activity = rng.lognormal(0, 1, users)
    frames = []
    for number in range(1, days + 1):
        known = users if number >= 16 else users * 9 // 10
        source = rng.choice(known, events_a_day, p=activity[:known] / activity[:known].sum())
        friend = source // 12 * 12 + rng.integers(0, 12, events_a_day)
        target = np.where(rng.random(events_a_day) < 0.9, friend, rng.integers(0, known, events_a_day))
        behavior = rng.choice(["share", "message", "watch"], events_a_day)
        watching = behavior == "watch"
        seconds = pd.to_timedelta(rng.integers(0, 86_400, events_a_day), unit="s")
        columns = {
            "source": [f"u{user}" for user in source],
            "target": np.where(watching, None, [f"u{user}" for user in target]),
            "behavior": behavior,
            "time": pd.Timestamp(day(number)) + seconds,
            "value": np.where(watching, rng.exponential(30, events_a_day).round(3), np.nan),
            "day": day(number),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def log_path(folder, number):
    return folder / "logs" / f"{day(number)}.csv"


def write_days(folder, log):
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for date_, events in log.groupby("day"):
        events.drop(columns="day").to_csv(folder / "logs" / f"{date_}.csv", index=False)


def experiment(**changes):
    return {"start": day(15), "end": day(21), "buckets": 6, "spillover_behavior": "share"} | changes


def write_settings(folder, **changes):
    """Snapshots fall on days 8, 15 and 22. The experiment "trial" runs from day 15 to day 21."""
    columns = {name: name for name in ("source", "target", "behavior", "time", "value")}
    settings = {
        "start": day(1),
        "end": day(22),
        "sources": [{"path": "logs/*.csv", "columns": columns}],
        "graph": {"window_days": 7, "weights": {"share": 1.0, "message": 0.5}},
        "clustering": {"max_cluster_size": 12},
        "metrics": {"shares": {"type": "count", "behavior": "share"}},
        "experiments": {"trial": experiment()},
    } | changes
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")


def small_project(folder, log=None, **changes):
    write_days(folder, small_log() if log is None else log)
    write_settings(folder, **changes)
    return folder


SHORT = {"end": day(5), "graph": {"window_days": 3}, "experiments": {"trial": experiment(start=day(4), end=day(5))}}


def short_project(folder):
    """One snapshot and two days of readouts, for tests that go through Dagster many times."""
    return small_project(folder, small_log(days=5), **SHORT)


def run_stages(folder, through=None, stages=(), replacing=()):
    """The loop of `spillover run`, without Dagster. Returns the partitions made."""
    order = Order(as_date("through", through) or date.max, as_names(stages), as_names(replacing))
    with begin(open_project(folder).settings, order) as loop:
        run = loop.run()
    return [Partition(done.stage, done.experiment, day) for done in run.done for day in done.days or [None]]


def rows(folder, sql, *values, file="warehouse.duckdb"):
    with duckdb.connect(folder / file, read_only=True) as connection:
        return connection.execute(sql, values).fetchall()


def frame(folder, sql, *values):
    """Dates are datetime.date."""
    with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
        return connection.sql(sql, params=values).to_arrow_table().to_pandas()


def tables(folder, file="warehouse.duckdb"):
    """Every public table's rows, in order. `decisions` and `parts` are left out, as they tell how those came."""
    with duckdb.connect(folder / file, read_only=True) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        names = connection.execute("SELECT table_name FROM information_schema.tables WHERE table_schema = 'main'")
        return {
            name: connection.execute(f"SELECT COLUMNS(*)::VARCHAR FROM {name} ORDER BY ALL").fetchall()
            for (name,) in names.fetchall()
            if name not in ("decisions", "parts")
        }
