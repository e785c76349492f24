"""Searches for the cap and balance with the least expected error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

from spillover_assets.inference.design.error import AssumedEffect, ExpectedError, expected_error
from spillover_assets.inference.design.held_out import Measured

LEAST_CLUSTERS = 25
"""The effective clusters that the smallest arm must keep, for its intervals to hold."""
_MARGIN = 2.5
"""In standard deviations of the number of clusters that an arm draws."""


@dataclass(frozen=True)
class Candidate:
    max_cluster_size: int
    """1 is a design by user."""
    balance: float
    effective_clusters: float
    measured: Measured | None = None
    expected: ExpectedError | None = None

    def is_eligible(self, smallest_arm: float) -> bool:
        """Whether an arm with this share keeps enough clusters. No design has more than the one by user."""
        return self.max_cluster_size == 1 or self.effective_clusters >= clusters_needed(smallest_arm)


def clusters_needed(share: float) -> float:
    """The effective clusters from which an arm with this share of them draws `LEAST_CLUSTERS`, 99 times in 100."""
    spread = _MARGIN * sqrt(1 - share)
    return ((spread + sqrt(spread**2 + 4 * LEAST_CLUSTERS)) / 2) ** 2 / share


def search(
    measure: Callable[[int, float], Measured],
    users: int,
    shares: Sequence[float],
    balances: Sequence[float],
    effect: AssumedEffect | None = None,
) -> list[Candidate]:
    """The candidates tried, least error first."""
    needed = clusters_needed(min(shares))
    growth = users / max(measure(1, balances[0]).effective_clusters, 1)
    tried: dict[tuple[int, float], Candidate] = {}

    def error(cap: int, balance: float) -> float:
        if (cap, balance) not in tried:
            found = measure(cap, balance)
            expected = expected_error(found, shares, effect)
            tried[cap, balance] = Candidate(cap, balance, found.effective_clusters * growth, found, expected)
        return _error(tried[cap, balance])

    error(1, balances[0])
    cap = int(2 * users / needed)
    while cap > 1:
        error(cap, balances[0])
        cap //= 3
    return sorted(tried.values(), key=lambda each: (_error(each), each.max_cluster_size))


def _error(candidate: Candidate) -> float:
    assert candidate.expected is not None
    return candidate.expected.error
