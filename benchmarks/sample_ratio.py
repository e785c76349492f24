"""How often the sample-ratio check alarms, beside the usual chi-squared test on users at the same level.

python -m benchmarks.sample_ratio
"""

from collections import Counter

import numpy as np
from scipy.stats import chisquare

from spillover_assets.inference.sample_ratio import ALARM_LEVEL, check_sample_ratio

HALVES = {"control": 0.5, "treatment": 0.5}
DRAWS = 5000


def heavy_tailed_sizes(random, clusters=2000):
    return np.ceil(random.pareto(0.9, clusters) + 1e-9).astype(int)


def draw(random, sizes, shares, kept=1.0):
    """A fair assignment, of which the last arm keeps only a part of its clusters."""
    arm = np.searchsorted(np.cumsum(list(shares.values())), random.random(len(sizes)))
    arm[(arm == len(shares) - 1) & (random.random(len(sizes)) >= kept)] = -1
    return {name: Counter(sizes[arm == index].tolist()) for index, name in enumerate(shares)}


def alarm_rates(shares, kept):
    """With the population known, with the arms alone, and by the usual test. Clusters have at most 500 users."""
    random = np.random.default_rng(0)
    sizes = np.minimum(heavy_tailed_sizes(random), 500)
    population, alarms = Counter(sizes.tolist()), []
    for _ in range(DRAWS):
        assigned = draw(random, sizes, shares, kept)
        known, alone = (check_sample_ratio(shares, assigned, given) for given in (population, None))
        usual = chisquare([arm.users for arm in alone.arms], [arm.expected_users for arm in alone.arms])
        alarms.append((not known.passed, not alone.passed, usual.pvalue < ALARM_LEVEL))
    return np.mean(alarms, axis=0)


if __name__ == "__main__":
    print(f"{'':32}{'our own':>10}{'imported':>10}{'usual test':>12}")
    for title, shares, kept in (
        ("Fair, 50/50", HALVES, 1),
        ("Fair, 95/5", {"control": 0.95, "treatment": 0.05}, 1),
        ("A fifth of an arm lost, 50/50", HALVES, 0.8),
    ):
        own, imported, usual = alarm_rates(shares, kept)
        print(f"{title:32}{own:10.2%}{imported:10.2%}{usual:12.2%}")
