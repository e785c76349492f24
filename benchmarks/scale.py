"""The whole pipeline on a large synthetic log, against DuckDB alone loading and grouping the same files.

python benchmarks/scale.py FOLDER [--events 10000000 100000000] [--ids text|integer] [--daily]
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

START, DAYS, EVENTS_PER_USER, FRIENDS = date(2026, 1, 5), 42, 20, 8
SNAPSHOT_EVE = 34
BEHAVIORS = {"message": 0.6, "share": 0.25, "comment": 0.15}

PROJECT = f"""\
start: {START}
end: {START + timedelta(DAYS - 1)}
sources:
  - path: logs/*.parquet
graph: {{window_days: 28, weights: {{share: 1.0, message: 0.6, comment: 0.3}}}}
metrics:
  share_count: {{type: count, behavior: share}}
  share_penetration: {{type: penetration, behavior: share}}
  message_penetration: {{type: penetration, behavior: message}}
  retention_7d: {{type: retention, days: 7}}
experiments:
  panel: {{start: {START + timedelta(28)}, spillover_behavior: share}}
"""

BASELINE = """
import duckdb
duckdb.connect("baseline.duckdb").execute('''
    CREATE TABLE events AS FROM 'logs/*.parquet';
    CREATE TABLE pairs AS SELECT source, target, behavior, count(*) AS events FROM events GROUP BY ALL
''').close()
"""


def write_log(folder: Path, events: int, text_ids: bool) -> None:
    """Users of uneven activity, in communities of uneven size. A fifth of friends, and 5% of events, go to anyone."""
    random, users = np.random.default_rng(0), events // EVENTS_PER_USER
    sizes = np.minimum(20 * (1 + random.pareto(1.5, users // 20)), 5_000).astype(int)
    ends = np.minimum(np.cumsum(sizes), users)
    community = np.searchsorted(ends, np.arange(users), side="right")
    first, last = np.append(0, ends)[community, None], ends[community, None]
    friends = random.integers(first, last, (users, FRIENDS), dtype=np.int32)
    distant = random.random(friends.shape) < 0.2
    friends[distant] = random.integers(0, users, distant.sum())
    activity = random.lognormal(0, 1, users)
    ids = pa.array(random.permutation(users))
    if text_ids:
        ids = pc.binary_join_element_wise("u", ids.cast(pa.string()), "")
    (folder / "logs").mkdir(parents=True)
    for day, rows in enumerate(np.diff(np.linspace(0, events, DAYS + 1, dtype=np.int64))):
        source = random.permutation(np.repeat(np.arange(users), random.multinomial(rows, activity / activity.sum())))
        friend = friends[source, np.minimum(random.geometric(0.35, rows) - 1, FRIENDS - 1)]
        target = np.where(random.random(rows) < 0.05, random.integers(0, users, rows), friend)
        seconds = np.datetime64(START + timedelta(day), "s") + np.sort(random.integers(0, 86_400, rows))
        columns = {
            "source": ids.take(source),
            "target": ids.take(target),
            "behavior": pa.array(BEHAVIORS).take(random.choice(len(BEHAVIORS), rows, p=list(BEHAVIORS.values()))),
            "time": pa.array(seconds, pa.timestamp("s", "UTC")),
        }
        pq.write_table(pa.table(columns), folder / "logs" / f"{day:02}.parquet", row_group_size=250_000)
    (folder / "spillover.yaml").write_text(PROJECT)


def measure(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and peak GB of a new Python process."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


def forget_runs(folder: Path) -> None:
    for path in folder.glob("*.duckdb*"):
        path.unlink()
    for name in "dagster_home", ".spillover_cache":
        shutil.rmtree(folder / name, ignore_errors=True)


def added_days(folder: Path) -> dict[str, float]:
    """Seconds for a run that finds one new file: the one that completes the second snapshot, and the last."""
    forget_runs(folder)
    (held := folder / "held").mkdir(exist_ok=True)
    late = [(folder / "logs" / f"{day}.parquet").rename(held / f"{day}.parquet") for day in range(SNAPSHOT_EVE, DAYS)]
    seconds = []
    try:
        for files in [], late[:1], late[1:-1], late[-1:]:
            for file in files:
                file.rename(folder / "logs" / file.name)
            seconds.append(measure(folder, "-m", "spillover_assets", "run")[0])
    finally:
        for file in held.iterdir():
            file.rename(folder / "logs" / file.name)
    return {"adding a snapshot's day": seconds[1], "adding the last day": seconds[3]}


def stage_seconds(folder: Path) -> Counter[str]:
    """Each stage's time, from the last materialization of the stage before it to its own last."""
    from dagster import DagsterEventType, DagsterInstance

    seconds, kinds = Counter[str](), {DagsterEventType.STEP_START, DagsterEventType.ASSET_MATERIALIZATION}
    with DagsterInstance.from_config(str(folder / "dagster_home")) as instance:
        for run in instance.get_runs(ascending=True):
            for before, event in pairwise(instance.all_logs(run.run_id, of_type=kinds)):
                seconds[event.asset_materialization.asset_key.path[-1]] += event.timestamp - before.timestamp
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the logs, which are kept, and the databases")
    parser.add_argument("--events", type=int, nargs="+", default=[10_000_000, 100_000_000])
    parser.add_argument("--ids", choices=["text", "integer"], default="text")
    parser.add_argument("--daily", action="store_true", help="also time runs that add one day")
    arguments = parser.parse_args()
    totals = []
    for events in arguments.events:
        folder = arguments.folder / f"{arguments.ids}-{events}"
        if not (folder / "spillover.yaml").exists():
            shutil.rmtree(folder, ignore_errors=True)
            write_log(folder, events, arguments.ids == "text")
        forget_runs(folder)
        baseline, baseline_memory = measure(folder, "-c", BASELINE)
        forget_runs(folder)
        total, memory = measure(folder, "-m", "spillover_assets", "run")
        totals.append(total)
        print(f"\n{events:,} events, {events // EVENTS_PER_USER:,} users, {arguments.ids} ids")
        stages = stage_seconds(folder)
        for stage, seconds in [*stages.items(), ("reading new files, Dagster", total - stages.total())]:
            print(f"  {stage:28} {seconds:7.1f} s")
        print(f"  {'DuckDB alone':28} {baseline:7.1f} s  {baseline_memory:.1f} GB")
        print(f"  {'spillover run':28} {total:7.1f} s  {memory:.1f} GB", end="  ")
        print(f"{total / baseline:.1f} times DuckDB alone, {total / totals[0]:.1f} times the first run", flush=True)
        for case, seconds in added_days(folder).items() if arguments.daily else ():
            print(f"  {case:28} {seconds:7.1f} s  {seconds / total:.2f} of the backfill", flush=True)


if __name__ == "__main__":
    main()
