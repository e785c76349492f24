"""Clustering on two Spark executors and Redis, with and without freezing: python -m benchmarks.spark [USERS].

Prints each round's visits and bytes, each process's peak memory, and the local engine's containment for comparison.
"""

import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil
import yaml

from benchmarks.clustering.graphs import lfr
from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.methods import partition
from spillover_assets.clustering.quality import measure
from spillover_assets.stages.chain import load_project
from spillover_assets.stages.snapshots.graphs import cluster_users
from spillover_assets.store.counting.in_sql import Edges
from spillover_assets.warehouse.connection import open_warehouse
from tests.spark.application import application, executors
from tests.spark.servers import RedisServer

MB = 1e6
BYTES = ["written", "pulled", "returned"]


def write_project(folder, section):
    settings = {"start": "2026-01-01", "sources": [{"path": "none.csv"}], "engine": "spark", "spark": section}
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings), encoding="utf-8")
    return load_project(folder)


def prepare(users, settings, file):
    """In another process, so that the driver's memory is its own. Returns the local engine's containment."""
    _, a, b = lfr(users)
    pd.DataFrame({"a": a, "b": b}).to_parquet(file, row_group_size=1_000_000)
    graph, began = Graph.from_edges(users, a, b), time.monotonic()
    quality = measure(graph, partition(graph, settings.options(users)))
    print(f"{users:,} users, {graph.edges:,} edges. Local engine, in {time.monotonic() - began:.0f} s: {quality}")
    return quality.containment


@contextmanager
def peak_memory(jvm, server):
    """Resident megabytes, sampled ten times a second. Of the executors, the larger."""
    peaks, done = defaultdict(float), threading.Event()

    def watch():
        while not done.is_set():
            watched = [("driver, Python", psutil.Process()), ("driver, JVM", jvm)]
            watched.append(("Redis", psutil.Process(server.process.pid)))
            with suppress(psutil.NoSuchProcess):
                for executor in executors(jvm):
                    watched.append(("executor, JVM", executor))
                    watched += [("executor, Python", worker) for worker in executor.children(recursive=True)]
                for _ in range(20):
                    for name, process in watched:
                        peaks[name] = max(peaks[name], process.memory_info().rss / MB)
                    done.wait(0.1)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def run(project, users, file):
    """Prints the rounds, and returns their totals."""
    with open_warehouse(project, lambda text: print(text, file=sys.stderr)) as engine:
        engine.session.read.parquet(str(file)).createOrReplaceTempView("pairs")
        edges = "SELECT concat('u', a) AS user_a, concat('u', b) AS user_b, CAST(1 AS DOUBLE) AS weight FROM pairs"
        everyone = f"SELECT concat('u', id) AS user_id FROM range({users})"
        began, worked = time.monotonic(), time.thread_time()
        found = cluster_users(engine, project.clustering, Edges.of(engine, everyone, edges), None, "c")
        seconds, worked = time.monotonic() - began, time.thread_time() - worked
        sizes = engine.query(f"SELECT count(*) AS size FROM {found.table} GROUP BY cluster_id")["size"].to_numpy()
        rounds = pd.DataFrame(map(asdict, engine.rounds))
    rounds[BYTES] /= MB
    print(f"\nRounds with freeze: {project.spark.freeze}. Bytes are in MB.\n{rounds.round(2).to_string()}")
    print(rounds.assign(rounds=1).groupby(["level", "work"], sort=False).sum().round(1).to_string(), flush=True)
    return {
        "containment": found.measures["containment"],
        "largest cluster": sizes.max(),
        "effective clusters": sizes.sum() ** 2 / np.square(sizes).sum(),
        "rounds": len(rounds),
        "nodes visited": rounds["nodes"].sum(),
        "users in them": rounds["users"].sum(),
        **{f"MB {name}": rounds[name].sum() for name in BYTES},
        "seconds in rounds": rounds["seconds"].sum(),
        "seconds in all": seconds,
        "CPU seconds of the arbiter": worked,
    }


def main(users=1_050_000):
    with TemporaryDirectory() as name, RedisServer(Path(name, "redis")) as server:
        folder, figures = Path(name), {}
        section = {"master": "local-cluster[2,1,1024]", "redis": server.address, "storage": "storage"}
        section["driver_edges"] = 2 * users
        with ProcessPoolExecutor(1) as pool:
            settings = write_project(folder, section).clustering
            local = pool.submit(prepare, users, settings, folder / "edges.parquet").result()
        with application(section) as jvm:
            for freeze in (True, False):
                with peak_memory(jvm, server) as peaks:
                    found = run(write_project(folder, section | {"freeze": freeze}), users, folder / "edges.parquet")
                figures[freeze] = found | {f"peak MB: {name}": peak for name, peak in sorted(peaks.items())}
    table = pd.DataFrame({"freezing": figures[True], "without": figures[False]})
    print(table.assign(ratio=table["freezing"] / table["without"]).to_string(float_format="{:,.4f}".format))
    print(f"Containment with freezing is {figures[True]['containment'] / local:.3f} of the local engine's.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
