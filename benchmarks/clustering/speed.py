"""Time against the fastest peers, on two LFR graphs of a million users."""

from functools import partial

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
        best = [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]
        for name, run in zip(pair, best, strict=True):
            rows.append([name, run.containment(a, b), run.seconds, run.seconds / best[1].seconds, run.cpu_seconds])
    title = f"{kind}: {users:,} users, {len(a):,} edges, cap 1%, best of {repeats}"
    print_table(["Method", "Containment", "Seconds", "Ratio to the peer", "CPU seconds"], rows, title)
