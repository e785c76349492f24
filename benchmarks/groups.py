"""How many of Gitter's replies the clusters keep, and how the cost of one room grows with its events.

SPILLOVER_DATASETS=DIR python -m benchmarks.groups replies
python -m benchmarks.groups cost
"""

import argparse
import os
import time
from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import yaml

from spillover_assets import open_project
from spillover_assets.loop.run import begin
from spillover_assets.pipeline.work import Order

WINDOW, AFTER = timedelta(days=56), timedelta(days=28)
SNAPSHOTS = [
    *("2015-08-15", "2016-05-01", "2015-10-01", "2015-11-15", "2016-01-01", "2016-02-15"),
    *("2016-03-20", "2016-06-15", "2016-08-01", "2016-09-15", "2016-11-01"),
]


def run(folder: Path, log: Path, stages: tuple[str, ...] = (), **settings: Any) -> None:
    """Runs a project on a log of `user`, `room` and `time`."""
    columns = {"source": "user", "group": "room", "time": "time"}
    source = {"path": str(log), "behavior": "message", "sparse": True, "columns": columns}
    (folder / "spillover.yaml").write_text(yaml.safe_dump({"sources": [source], **settings}), encoding="utf-8")
    with begin(open_project(folder).settings, Order(stages=stages)) as loop:
        loop.run()


def replies_kept(path: Path, folder: Path, snapshot: date, seeds: Iterable[int] = (0,), **graph: str) -> list[float]:
    """Returns for each seed the share of the next four weeks' replies between clustered users that stay in a cluster.

    A reply is a message that follows another user's in its room.
    """
    log = pd.read_csv(path, dtype=str)
    later = log[(log.time >= str(snapshot)) & (log.time < str(snapshot + AFTER))].sort_values("time", kind="stable")
    replies = later.assign(before=later.groupby("room").user.shift()).query("user != before")
    calendar = {"start": snapshot - WINDOW, "end": snapshot, "graph": {"window_days": WINDOW.days, **graph}}
    shares = []
    for seed in seeds:
        clustering = {"max_cluster_size": "2%", "seed": seed}
        run(folder, path, ("interactions", "graph_edges", "clusters"), clustering=clustering, **calendar)
        with duckdb.connect(folder / "warehouse.duckdb", read_only=True) as connection:
            cluster = dict(connection.sql("SELECT user_id, cluster_id FROM clusters").fetchall())
        ends = pd.DataFrame({end: replies[end].map(cluster) for end in ("user", "before")}).dropna()
        shares.append(float((ends.user == ends.before).mean()))
    return shares


def replies(seeds: int) -> None:
    path = Path(os.environ["SPILLOVER_DATASETS"], "gitter.csv.gz").resolve()
    for snapshot in map(date.fromisoformat, SNAPSHOTS):
        with TemporaryDirectory() as folder:
            default, log1p = (
                replies_kept(path, Path(folder), snapshot, range(seeds), **graph)
                for graph in ({}, {"strength": "log1p"})
            )
        print(snapshot, *(f"{share:.3f}" for share in default), f"mean {np.mean(default):.3f}", end=", ")
        print(f"with log1p {np.mean(log1p):.3f}", flush=True)


def seconds_for_one_room(events: int) -> float:
    """Times a run on ten days of one room, with a user for every ten events and an experiment on the last three."""
    rng, start = np.random.default_rng(0), date(2026, 3, 1)
    times = pd.Timestamp(start) + pd.to_timedelta(rng.integers(0, 10 * 86_400_000, events), unit="ms")
    with TemporaryDirectory() as name:
        log = Path(name, "room.parquet")
        pd.DataFrame({"user": rng.integers(0, events // 10, events), "room": "all", "time": times}).to_parquet(log)
        began = time.perf_counter()
        run(
            Path(name),
            log,
            start=start,
            end=start + timedelta(days=9),
            graph={"window_days": 7},
            metrics={"sent": {"type": "count"}, "received": {"type": "count", "role": "target"}},
            experiments={"trial": {"start": start + timedelta(days=7), "end": start + timedelta(days=9)}},
        )
        return time.perf_counter() - began


def cost() -> None:
    _, small, large = map(seconds_for_one_room, (10_000, 100_000, 1_000_000))  # the first loads the kernels
    print(f"100,000 events: {small:.1f} s. 1,000,000 events: {large:.1f} s. Ratio: {large / small:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["replies", "cost"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    replies(arguments.seeds) if arguments.part == "replies" else cost()
