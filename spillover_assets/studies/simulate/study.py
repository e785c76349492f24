"""The paper's simulation study, run through the product's own clustering, assignment and estimator.

On each small-world network, a growing share of users is taken out of their clusters and randomised alone, which
moves the design from one by cluster to one by user.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, product

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.assignment.assign import arms_and_waves
from spillover_assets.assignment.hashing import buckets
from spillover_assets.assignment.layout import lay_out
from spillover_assets.clustering.api import cluster
from spillover_assets.inference.estimate import compare
from spillover_assets.inference.exposure import observed_exposure
from spillover_assets.inference.lazy_statsmodels import statsmodels
from spillover_assets.studies.demo.society import Integers

DEGREES = (4, 10, 20)
REWIRING = 0.1
LEVELS = 10
SPLITS = {"50/50": 0.5, "10/10": 0.1}
BUCKETS = 20
DIRECT_EFFECT = 1.0
SPILLOVER_PER_SHARE = 0.2
CHANCE_OF_SHARING = 0.3
NOISE = 0.1


@dataclass(frozen=True)
class Network:
    """Each friendship in both directions, and each user's cluster."""

    sender: Integers
    receiver: Integers
    cluster: Integers


def true_effect(degree: float) -> float:
    """With everyone treated, each friend shares with the same chance."""
    return DIRECT_EFFECT + SPILLOVER_PER_SHARE * CHANCE_OF_SHARING * degree


def run_study(
    users: int = 10_000, runs: int = 30, seed: int = 0, say: Callable[[str], None] = lambda _: None
) -> pd.DataFrame:
    """One row per experiment: split, degree, the share of users randomised `alone`, wgsr, exposure_contrast, effect."""
    rows: list[tuple] = []
    for degree in DEGREES:
        say(f"Clustering the network of degree {degree}")
        network = _small_world(users, degree, seed)
        for split in SPLITS:
            say(f"Running the {split} experiments on the network of degree {degree}")
            rows += _experiments(network, degree, split, runs, seed)
    return pd.DataFrame(rows, columns=["split", "degree", "alone", "wgsr", "exposure_contrast", "effect"])


def _small_world(users: int, degree: int, seed: int) -> Network:
    graph = nx.watts_strogatz_graph(users, degree, REWIRING, seed=seed)
    one, other = np.array(graph.edges).T
    found = cluster(graph, method="louvain", seed=seed)
    labels = np.empty(users, np.int64)
    labels[found["user_id"].astype(int)] = pd.factorize(found["cluster_id"])[0]
    return Network(np.concatenate([one, other]), np.concatenate([other, one]), labels)


def _experiments(network: Network, degree: int, split: str, runs: int, seed: int) -> Iterator[tuple]:
    users = len(network.cluster)
    shares = dict.fromkeys(("control", "treatment"), SPLITS[split])
    unit_ids = pa.array(np.arange(2 * users)).cast(pa.string())
    for level, run in product(range(LEVELS), range(runs)):
        random = np.random.default_rng([seed, degree, level, run])
        alone = level / (LEVELS - 1)
        unit = np.where(random.permutation(users) < round(alone * users), users + np.arange(users), network.cluster)
        names = (f"study/{seed}/{split}/{degree}/{level}/{run}/{draw}/" for draw in count())
        results = (_experiment(network, unit_ids.take(unit), name, shares, random) for name in names)
        yield split, degree, alone, *next(result for result in results if None not in result)


def _experiment(
    network: Network, unit_ids: pa.Array, name: str, shares: dict[str, float], random: np.random.Generator
) -> tuple[float | None, float | None, float | None]:
    """WGSR, exposure contrast and effect. A draw that leaves an arm one bucket gives None, and is drawn again."""
    users = len(network.cluster)
    arm, _ = arms_and_waves(lay_out(name, [shares], BUCKETS).by_cluster, unit_ids)
    shared = _sharers(users, random)[network.sender]
    sender_arm, receiver = arm[network.sender[shared]], network.receiver[shared]
    from_treated = np.bincount(receiver[sender_arm == 1], minlength=users)
    outcome = DIRECT_EFFECT * (arm == 1) + SPILLOVER_PER_SHARE * from_treated + random.normal(0, NOISE, users)

    cell = (arm * BUCKETS + buckets(name, unit_ids, BUCKETS))[arm >= 0]
    sums = np.bincount(cell, outcome[arm >= 0], 2 * BUCKETS)
    sizes = np.bincount(cell, minlength=2 * BUCKETS).astype(float)
    estimate = compare(sums.astype(float), sizes, np.arange(2 * BUCKETS) >= BUCKETS)

    counts = np.bincount((sender_arm + 1) * 3 + arm[receiver] + 1, minlength=9).reshape(3, 3)
    events = {(a, b): int(counts[i, j]) for i, a in enumerate(shares, 1) for j, b in enumerate([None, *shares])}
    exposure = observed_exposure(shares, events)["treatment"]
    return exposure.wgsr, exposure.exposure_contrast, estimate.effect


def _sharers(users: int, random: np.random.Generator) -> NDArray[np.bool_]:
    """Each user shares with the paper's chance, drawn in strata of ten so that a small arm gets its fair number."""
    ranks = random.random((users // 10 + 1, 10)).argsort(axis=1).ravel()[:users]
    return (ranks + random.random(users)) / 10 < CHANCE_OF_SHARING


def summarise(experiments: pd.DataFrame) -> pd.DataFrame:
    """The paper's table, a row per split and network, with lines through the levels' mean WGSR and contrast."""
    rows = []
    for (split, degree), group in experiments.groupby(["split", "degree"], sort=False):
        truth = true_effect(degree)
        row = {"split": split, "degree": degree, "experiments": len(group), "true_effect": truth}
        for design, alone in ("cluster", 0), ("user", 1):
            row |= {f"{design}_{name}": value for name, value in _level(group[group["alone"] == alone], truth).items()}
        row["bias_reduction"] = 1 - row["cluster_bias"] / row["user_bias"]
        levels = group.groupby("alone")[["wgsr", "exposure_contrast", "effect"]].mean()
        for measure in "wgsr", "exposure_contrast":
            # With the measure counted from 1, the intercept is the effect at full rollout.
            inputs = np.column_stack([np.ones(len(levels)), levels[measure] - 1])
            line = statsmodels("regression.linear_model").OLS(levels["effect"].to_numpy(), inputs).fit()
            at_one = float(line.params[0])
            row[f"extrapolated_on_{measure}"] = at_one
            row[f"error_on_{measure}"] = at_one / truth - 1
            row[f"r_squared_on_{measure}"] = line.rsquared
        rows.append(row)
    return pd.DataFrame(rows)


def _level(experiments: pd.DataFrame, truth: float) -> dict[str, float]:
    effect = experiments["effect"].mean()
    low, high = statsmodels("stats.weightstats").DescrStatsW(experiments["effect"]).tconfint_mean()
    exposure = experiments[["wgsr", "exposure_contrast"]].mean().to_dict()
    return exposure | {"effect": effect, "ci_low": low, "ci_high": high, "bias": effect - truth}
