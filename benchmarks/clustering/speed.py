"""Time against the fastest peers, on two LFR graphs of a million users."""

from functools import partial

import numpy as np

from benchmarks.clustering import graphs, peers
from benchmarks.clustering.timing import ours
from spillover_assets.cli.output import print_table

PAIRS = [
    {"Published": partial(ours, refine=False), "NetworKit PLM": peers.plm},
    {"Default": ours, "KaMinPar": peers.kaminpar_blocks},
]


def speed(repeats):
    _compare("Communities above the cap", *graphs.large_communities(), repeats)
    _compare("Communities under the cap", *graphs.lfr(1_000_000), repeats)


def _compare(kind, users, a, b, repeats):
    rows = []
    for pair in PAIRS:
        rounds = [[method(users, a, b, users // 100) for method in pair.values()] for _ in range(repeats)]
        medians = [np.median([run[1:] for run in runs], axis=0) for runs in zip(*rounds, strict=True)]
        for name, run, (seconds, cpu_seconds) in zip(pair, rounds[0], medians, strict=True):
            rows.append([name, run.containment(a, b), seconds, seconds / medians[1][0], cpu_seconds])
    title = f"{kind}: {users:,} users, {len(a):,} edges, cap 1%, median of {repeats} runs"
    print_table(["Method", "Containment", "Seconds", "Ratio to the peer", "CPU seconds"], rows, title)
