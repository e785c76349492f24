"""Time against the fastest peers, on an LFR graph of a million users."""

from functools import partial

from benchmarks.clustering import graphs, peers
from benchmarks.clustering.timing import ours
from spillover_assets.cli.output import print_table

PAIRS = [
    {"Published": partial(ours, refine=False), "NetworKit PLM": peers.plm},
    {"Default": ours, "KaMinPar": peers.kaminpar_blocks},
]


def speed(repeats):
    users, a, b = graphs.lfr(1_000_000)
    rows = []
    for pair in PAIRS:
        rounds = [[method(users, a, b, users // 100) for method in pair.values()] for _ in range(repeats)]
        best = [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]
        for name, run in zip(pair, best, strict=True):
            rows.append([name, run.containment(a, b), run.seconds, run.seconds / best[1].seconds, run.cpu_seconds])
    title = f"{users:,} users, {len(a):,} edges, cap 1%, best of {repeats}"
    print_table(["Method", "Containment", "Seconds", "Ratio to the peer", "CPU seconds"], rows, title)
