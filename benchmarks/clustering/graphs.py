"""The graphs that are measured, as (users, a, b) with each edge once."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

REAL = {
    "deezer-hu.csv.gz": {},
    "github.csv.gz": {},
    "email-Enron.txt.gz": {"sep": "\t", "comment": "#", "header": None},
}
MIXING = 0.4


def dataset(name):
    return Path(os.environ.get("SPILLOVER_DATASETS") or sys.exit("Set SPILLOVER_DATASETS to the data's folder.")) / name


def real(name):
    users, numbers = np.unique(pd.read_csv(dataset(name), **REAL[name]).to_numpy(), return_inverse=True)
    return len(users), *_each_once(*numbers.reshape(-1, 2).T)


def large_communities():
    """NetworKit's LFR graph of a million users, in which most users' communities are above a cap of 1%.

    It takes minutes to make, so it is kept in the folder for temporary files.
    """
    kept = Path(tempfile.gettempdir(), "spillover-lfr-large-communities.npy")
    if not kept.exists():
        import networkit

        networkit.setSeed(1, False)
        generator = networkit.generators.LFRGenerator(1_000_000)
        generator.generatePowerlawDegreeSequence(20, 1_000, -2.2)
        generator.generatePowerlawCommunitySizeSequence(30, 50_000, -1.8)
        generator.setMu(MIXING)
        np.save(kept, _each_once(*np.fromiter(generator.generate().iterEdges(), (np.int32, 2)).T))
    return 1_000_000, *np.load(kept)


def lfr(users):
    """The LFR model, with shuffled ids: power laws of degree (mean 20, to 200) and community size (20 to 1,000).

    Stubs are paired at random and repeats dropped. Rewiring them instead, as NetworKit does, takes minutes.
    """
    random = np.random.default_rng(1)
    degrees = (1 / random.uniform(1 / 200, 1 / 6.2, users)).astype(np.int64)
    sizes = np.exp(random.uniform(np.log(20), np.log(1000), users // 100)).astype(np.int64)
    communities = np.repeat(np.arange(len(sizes)), sizes)[:users]
    outside = random.binomial(degrees, MIXING)
    ids = random.permutation(users).astype(np.int32)
    stubs = []
    for part in np.array_split(np.arange(users), max(1, users // 100_000)):
        inner = np.repeat(part, (degrees - outside)[part])
        stubs.append(ids[inner[np.argsort(communities[inner] + random.random(len(inner)))]][: len(inner) // 2 * 2])
    stubs = np.concatenate([*stubs, random.permutation(np.repeat(ids, outside))])
    return users, *_each_once(stubs[:-1:2], stubs[1::2])


def _each_once(a, b):
    pairs = (np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b))[a != b]
    pairs.sort()
    pairs = pairs[np.r_[True, pairs[1:] != pairs[:-1]]]
    return (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
