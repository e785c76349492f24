"""`strength: forecast` against `log1p`: how much of the next week's contact stays inside the clusters.

python -m benchmarks.forecast $SPILLOVER_DATASETS [--cap 1%] [--balance 0] [--seeds 5]
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

from spillover_assets.config.project import DAY
from spillover_assets.config.settings import ClusteringSettings, GraphSettings
from spillover_assets.stages.snapshots.graphs import cluster_users
from spillover_assets.stages.snapshots.held_out import reach
from spillover_assets.stages.snapshots.weighing import edges_sql
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Edges
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.studies.demo.history import BEHAVIORS, make_history
from spillover_assets.studies.demo.society import make_society
from spillover_assets.warehouse.engine import Engine, silent

POSITIONS = ["source", "target", "seconds", "behavior"]


@dataclass(frozen=True)
class Case:
    log: pd.DataFrame
    window_days: int
    weights: dict[str, float]
    spillover: str
    snapshots: list[date]


def dates(first: str, count: int, step: int) -> list[date]:
    return [date.fromisoformat(first) + number * step * DAY for number in range(count)]


def snap_log(path: Path) -> pd.DataFrame:
    log = pd.read_csv(path, sep=" ", names=POSITIONS, dtype={"behavior": str})
    return log.assign(day=pd.to_datetime(log.seconds, unit="s").dt.date).fillna({"behavior": "message"})


def demo_log() -> pd.DataFrame:
    random = np.random.default_rng(0)
    events = make_history(make_society(5000, random), days=42, launch_day=42, random=random)
    events = events.where(events.target >= 0)
    days = np.datetime64("2026-01-05") + events.day
    columns = {"source": events.source, "target": events.target, "behavior": np.take(BEHAVIORS, events.behavior)}
    return pd.DataFrame(columns | {"day": days})


def cases(folder: Path) -> Iterator[tuple[str, Case]]:
    messages = {"message": 1.0}
    travian = pd.read_csv(folder / "travian.csv.gz")
    travian["day"] = pd.to_datetime(travian.timestamp, utc=True).dt.tz_convert("America/New_York").dt.date
    december = dates("2009-12-15", 4, 3)
    yield "Travian, messages", Case(travian, 14, messages, "message", december)
    yield "Travian, messages and trades", Case(travian, 14, messages | {"trade": 0.5}, "message", december)
    college, wall = snap_log(folder / "CollegeMsg.txt.gz"), snap_log(folder / "facebook-wall.txt.gz")
    yield "CollegeMsg", Case(college, 28, messages, "message", dates("2004-05-17", 12, 7))
    yield "Facebook wall", Case(wall, 56, messages, "message", dates("2007-03-05", 21, 14))
    higgs = snap_log(folder / "higgs-activity_time.txt.gz")
    yield "Higgs", Case(higgs, 3, dict.fromkeys(("RT", "MT", "RE"), 1.0), "RT", dates("2012-07-04", 1, 1))
    weights = {"share": 1.0, "message": 0.6, "comment": 0.2}
    yield "The demo's steady product (synthetic)", Case(demo_log(), 14, weights, "share", dates("2026-01-19", 4, 7))


def next_week(engine: Engine, clusters: str, snapshot: date, behavior: str) -> dict[str, float]:
    """κ by event, the same share as a mean over receivers, and the effective clusters."""
    week = snapshot, snapshot + 6 * DAY, (behavior,)
    found = reach(engine, f"FROM {clusters}", *week)
    [by_user] = engine.read(f"""
        SELECT avg(share) AS by_receiver FROM (
            SELECT avg((sender.cluster_id = receiver.cluster_id)::INTEGER) AS share
            FROM {who_reached_whom(engine, *week)} JOIN {clusters} AS sender ON source = sender.user_id
                JOIN {clusters} AS receiver ON target = receiver.user_id
            GROUP BY target)
    """)
    [sizes] = engine.read(
        f"SELECT sum(n) ** 2 / sum(n * n) AS effective FROM (SELECT count(*) AS n FROM {clusters} GROUP BY cluster_id)"
    )
    return {"kappa": found.inside / sum(found)} | by_user | sizes


def measure(case: Case, clustering: dict, seeds: int) -> Iterator[dict]:
    with duckdb.connect() as connection:
        connection.register("log", case.log)
        connection.execute(
            "CREATE TABLE interactions AS "
            "SELECT day::DATE AS day, source::VARCHAR AS source, target::VARCHAR AS target, behavior FROM log"
        )
        engine = Engine(connection, silent)
        for snapshot in case.snapshots:
            window = snapshot - case.window_days * DAY, snapshot - DAY
            seen = engine.scratch(counts_of(engine, *window).users_seen(engine.among("behavior", case.weights)))
            for strength in "log1p", "forecast":
                graph = GraphSettings(weights=case.weights, strength=strength)
                edges = engine.scratch(edges_sql(engine, graph, *window))
                for seed in range(seeds):
                    settings = ClusteringSettings(**clustering, seed=seed)
                    clusters = cluster_users(
                        engine, settings, Edges.of(engine, f"FROM {seen}", f"FROM {edges}"), None, "c"
                    ).table
                    figures = next_week(engine, clusters, snapshot, case.spillover)
                    yield {"strength": strength, "snapshot": snapshot} | figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", type=Path)
    parser.add_argument("--cap", default="1%")
    parser.add_argument("--balance", type=float, default=0)
    parser.add_argument("--seeds", type=int, default=5)
    asked = parser.parse_args()
    print("| Log | Snapshots | κ | Gain (standard error) | By receiver | Effective clusters |\n" + "|---" * 6 + "|")
    for name, case in cases(asked.datasets):
        rows = pd.DataFrame(measure(case, {"max_cluster_size": asked.cap, "balance": asked.balance}, asked.seeds))
        weekly = rows.groupby(["strength", "snapshot"]).mean()
        old, new = weekly.loc["log1p"], weekly.loc["forecast"]
        gain = new.kappa - old.kappa
        cells = [
            name,
            len(gain),
            f"{old.kappa.mean():.3f} → {new.kappa.mean():.3f}",
            f"{gain.mean():+.3f}" + (f" ({gain.sem():.3f})" if len(gain) > 1 else ""),
            f"{old.by_receiver.mean():.3f} → {new.by_receiver.mean():.3f}",
            f"{old.effective.mean():.0f} → {new.effective.mean():.0f}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
