"""Searches for the cap and balance with the least expected error, and among like errors with the most power."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import hypot, inf, sqrt

from spillover_assets.inference.design.error import ExpectedError, expected_error
from spillover_assets.inference.design.held_out import Measured
from spillover_assets.inference.design.smoothing import smoothed

LEAST_CLUSTERS = 25
"""The effective clusters that the smallest arm must keep, for its intervals to hold."""
_MARGIN = 2.5
"""In standard deviations of the number of clusters that an arm draws."""

BALANCES = (0.4, 0.1)
"""A loose cap with a high balance contains most for a number of effective clusters, on every log that was tried."""
_STEPS = 4
_CLEARLY_WORSE = 1.1
_FORMULA_ERROR = 0.1
"""The share by which the expected error misjudges one design against another, however many clusters were measured."""
_LIKE_LIFTS = 1.25
"""Detectable lifts within this ratio count as equal, since they vary by more from one week to the next."""


@dataclass(frozen=True)
class Candidate:
    max_cluster_size: int
    """1 is a design by user."""
    balance: float
    effective_clusters: float
    measured: Measured | None = None
    expected: ExpectedError | None = None

    @property
    def error(self) -> float:
        return self.expected.error if self.expected else inf

    def is_eligible(self, smallest_arm: float) -> bool:
        """Whether an arm with this share keeps enough clusters. No design has more than the one by user."""
        return self.max_cluster_size == 1 or self.effective_clusters >= clusters_needed(smallest_arm)


def preferred(ranked: Sequence[Candidate]) -> Candidate:
    """Returns the first candidate, which has the least error, unless one of like error has clearly more power.

    Two errors are alike if they differ by less than one standard error. That comes from the formula, and from the
    design effect: measured on k clusters it is known to a share 2 / √k of itself, and its root to half of that.
    Of the like candidates, it takes the least error among those whose power is about the greatest.
    """
    least = ranked[0]
    if least.measured is None:
        return least
    alike = least.error * (1 + hypot(_FORMULA_ERROR, max(least.measured.effective_clusters, 1) ** -0.5))
    lifts = [(each, sqrt(each.measured.design_effect)) for each in ranked if each.measured and each.error <= alike]
    smallest = min(lift for _, lift in lifts)
    return next(each for each, lift in lifts if lift <= _LIKE_LIFTS * smallest)


def clusters_needed(share: float) -> float:
    """The effective clusters from which an arm with this share of them draws `LEAST_CLUSTERS`, 99 times in 100."""
    spread = _MARGIN * sqrt(1 - share)
    return ((spread + sqrt(spread**2 + 4 * LEAST_CLUSTERS)) / 2) ** 2 / share


def search(
    measure: Callable[[int, float], Measured], users: int, shares: Sequence[float], balances: Sequence[float] = BALANCES
) -> list[Candidate]:
    """The candidates tried, least error first. They are at most a dozen for any number of users.

    The search finds about the largest cap that leaves enough clusters, and lowers it until the error rises.

    Args:
        measure: Rehearses a cap and a balance. A cap of 1 is a design by user.
        users: How many will be clustered, which may be more than the rehearsal has.
        shares: The arms' shares of all traffic, control first.
        balances: The first is searched with. The others are tried near the best cap.
    """
    tried, balance = _Tried(measure, users, shares, balances[0]), balances[0]
    cap = _largest_cap(tried, balance, users, clusters_needed(min(shares)))
    step = max(2.0, (cap / 2) ** (1 / _STEPS))
    for power in range(1, _STEPS + 1):
        if tried.add(cap / step**power, balance).error > _CLEARLY_WORSE * tried.clustered()[0].error:
            break
    if step > 2:
        best = preferred(tried.clustered()).max_cluster_size
        for each in best / sqrt(step), min(cap, best * sqrt(step)):
            tried.add(each, balance)
    best = preferred(tried.clustered()).max_cluster_size
    for other in balances[1:]:
        tried.add(best * sqrt(other / balance), other)  # which gives clusters of about the same size
    return tried.ranked()


def worth_running(ranked: Sequence[Candidate], smallest_arm: float) -> list[Candidate]:
    """Returns, best first, the candidates with enough clusters and enough gain, and then the design by user."""
    by_user = next(each for each in ranked if each.max_cluster_size == 1)
    worthwhile = [
        each
        for each in ranked
        if each is not by_user
        and each.is_eligible(smallest_arm)
        and (each.expected is None or by_user.expected is None or each.expected.is_worth_it(by_user.expected))
    ]
    return [*sorted(worthwhile, key=lambda each: each is not preferred(worthwhile)), by_user]


def _largest_cap(tried: "_Tried", balance: float, users: int, needed: float) -> int:
    """Finds about the largest cap that leaves `needed` effective clusters. A cap of `users / needed` always does."""
    safe = max(2, int(users / needed))
    cap, fitting, too_large = safe * 3.0, safe, inf
    for _ in range(3):
        found = tried.add(cap, balance)
        cap, spare = found.max_cluster_size, found.effective_clusters / needed
        fitting, too_large = (max(fitting, cap), too_large) if spare >= 1 else (fitting, min(too_large, cap))
        if 1 <= spare < 1.25 or too_large < 1.2 * fitting or cap >= users:
            break
        cap = min(cap * min(spare / 1.1, 2), users)
        if not fitting < cap < too_large:
            cap = sqrt(fitting * too_large)
    return tried.add(fitting, balance).max_cluster_size


class _Tried:
    """The designs measured so far, with the one by user."""

    def __init__(
        self, measure: Callable[[int, float], Measured], users: int, shares: Sequence[float], balance: float
    ) -> None:
        self._measure, self._shares, self._users = measure, shares, users
        self._by_user = measure(1, balance)
        self._measured = {(1, 0.0): self._by_user}

    def add(self, cap: float, balance: float) -> Candidate:
        key = max(2, round(cap)), balance
        if key not in self._measured:
            self._measured[key] = self._measure(*key)
        return next(each for each in self.ranked() if (each.max_cluster_size, each.balance) == key)

    def ranked(self) -> list[Candidate]:
        rehearsed = max(self._by_user.effective_clusters, 1)
        candidates = []
        for key, found in zip(self._measured, smoothed(list(self._measured.values()), rehearsed), strict=True):
            effective = found.effective_clusters * self._users / rehearsed
            candidates.append(Candidate(*key, effective, found, expected_error(found, self._shares)))
        return sorted(candidates, key=lambda each: (each.error, each.max_cluster_size))

    def clustered(self) -> list[Candidate]:
        """Returns the designs by cluster, least error first. If any has enough clusters, it returns only those."""
        clustered = [each for each in self.ranked() if each.max_cluster_size > 1]
        return [each for each in clustered if each.is_eligible(min(self._shares))] or clustered
