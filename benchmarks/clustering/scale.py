"""Peak memory and time of `cluster` on a DataFrame, each in a new process. Linux only."""

import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.clustering import graphs
from benchmarks.clustering.timing import load_kernels, timed
from spillover_assets import cluster
from spillover_assets.cli.output import print_table


def scale(sizes, weighted):
    rows = []
    for users in sizes:
        with tempfile.TemporaryDirectory() as folder:
            _apart(_save, Path(folder), users, weighted)
            rows.append(_apart(_measure, Path(folder)))
        rows[-1].append(rows[-1][2] / rows[0][2])
    title = f"{'Weighted' if weighted else 'Unweighted'} LFR graphs, cap 1%. Memory includes the table of edges"
    print_table(["Edges", "Bytes per edge", "Seconds", "CPU seconds", "Containment", "Time ratio"], rows, title)


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _save(folder, users, weighted):
    random = np.random.default_rng(1)
    _, a, b = graphs.lfr(users)
    order = random.permutation(len(a))
    np.save(folder / "a.npy", a[order])
    np.save(folder / "b.npy", b[order])
    if weighted:
        np.save(folder / "weight.npy", np.log1p(random.geometric(0.3, len(a))))


def _measure(folder):
    load_kernels()
    before = _memory("VmRSS")
    edges = pd.DataFrame({path.stem: np.load(path) for path in sorted(folder.iterdir())}, copy=False)
    run = timed(cluster, edges, "1%", labels=lambda table: table["cluster_id"])
    peak = _memory("VmHWM") - before
    return [f"{len(edges):,}", peak / len(edges), run.seconds, run.cpu_seconds, run.containment(edges.a, edges.b)]


def _memory(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
