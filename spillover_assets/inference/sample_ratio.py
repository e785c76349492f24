"""Whether the arms are as large as planned, allowing for users who are assigned in clusters."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, chdtrc, expit, logit

Sizes = Mapping[int, int]
"""How many units (clusters, or users on their own) there are of each size: {users in a unit: units}."""

ALARM_LEVEL = 0.001
"""For each of the two tests, so that at most 0.2% of fair assignments raise the alarm."""


@dataclass(frozen=True)
class ArmSize:
    arm: str
    units: int
    expected_units: float
    users: int
    expected_users: float


@dataclass(frozen=True)
class SampleRatio:
    """The result of the check. Both p-values are corrected for the number of arms; users' is an upper bound."""

    arms: tuple[ArmSize, ...]
    p_value_units: float
    p_value_users: float

    @property
    def passed(self) -> bool:
        return all(arm.units for arm in self.arms) and min(self.p_value_units, self.p_value_users) >= ALARM_LEVEL

    @property
    def description(self) -> str:
        verdict = "The arms are as large as planned" if self.passed else "The arms are not as large as planned"
        arms = "; ".join(
            f"{arm.arm} has {arm.units:,} units ({arm.expected_units:,.0f} expected) "
            f"and {arm.users:,} users ({arm.expected_users:,.0f} expected)"
            for arm in self.arms
        )
        return f"{verdict}: {arms}."


def check_sample_ratio(
    shares: Mapping[str, float], assigned: Mapping[str, Sizes], population: Sizes | None = None
) -> SampleRatio:
    """Test each planned arm's count of units, and its count of users, against a fair draw of whole units.

    `population` is every unit that could have been drawn, and `shares` are then shares of it. Leave it out where only
    the assigned units are known (an imported assignment), or where they were drawn from whole clusters that another
    design left (the design by user): the arms are then tested against each other.
    """
    if population is None:
        population = sum((Counter(assigned.get(arm, {})) for arm in shares), Counter[int]())
        shares = {arm: share / sum(shares.values()) for arm, share in shares.items()}
    all_units, all_users = _units_and_users(population)
    arms, p_units, p_users = [], 1.0, 1.0
    for arm, share in shares.items():
        units, users = _units_and_users(assigned.get(arm, {}))
        arms.append(ArmSize(arm, units, share * all_units, users, share * all_users))
        p_units = min(p_units, _binomial_p_value(units, all_units, share))
        p_users = min(p_users, _users_p_value(users, population, share))
    # Two arms that hold every unit mirror each other, and make one test.
    mirrored = (
        len(arms) == 2
        and np.isclose(sum(shares.values()), 1)
        and (sum(arm.units for arm in arms), sum(arm.users for arm in arms)) == (all_units, all_users)
    )
    tests = 1 if mirrored else len(arms)
    return SampleRatio(tuple(arms), min(1.0, tests * p_units), min(1.0, tests * p_users))


def entry_p_value(entered: NDArray[np.int64]) -> float:
    """Whether units entered at the same pace in every arm. `entered` has a row for each date and a column for each arm.

    Fisher's exact test of each arm's share of those who had entered by each date, corrected for their number.
    """
    from scipy.stats import hypergeom

    so_far, arms = entered.cumsum(axis=0)[:-1], entered.sum(axis=0)
    if not so_far.size:
        return 1.0
    draw = hypergeom(arms.sum(), arms, so_far.sum(axis=1, keepdims=True))
    return min(1.0, 2 * so_far.size * float(np.minimum(draw.cdf(so_far), draw.sf(so_far - 1)).min()))


def strata_p_value(counts: NDArray[np.intp]) -> float:
    """Pearson's test that all strata were treated at one rate. `counts` has units by stratum (rows) and arm.

    It is near 1 when the strata are more alike than chance would make them, as blocks and matched pairs are.
    """
    if min(counts.shape) < 2:
        return 1.0
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(chdtrc((counts.shape[0] - 1) * (counts.shape[1] - 1), ((counts - expected) ** 2 / expected).sum()))


def _units_and_users(sizes: Sizes) -> tuple[int, int]:
    return int(sum(sizes.values())), int(sum(size * units for size, units in sizes.items()))


def _binomial_p_value(drawn: int, units: int, share: float) -> float:
    """The two-sided exact binomial p-value: twice the smaller tail."""
    if drawn > units:
        return 0.0
    at_least = betainc(drawn, units - drawn + 1, share) if drawn > 0 else 1.0
    at_most = betainc(units - drawn, drawn + 1, 1 - share) if drawn < units else 1.0
    return min(1.0, 2 * float(min(at_least, at_most)))


def _users_p_value(users: int, population: Sizes, share: float) -> float:
    """Twice Chernoff's bound on the tail of a sum of whole units, each drawn with probability `share`.

    With many small units this is the test against a variance of share (1 - share) Σ size². The normal tail itself
    would not do: one large cluster that falls in a 5% arm, as it does one time in twenty, is 4.4 standard errors.
    """
    sizes, counts = np.array(list(population), float), np.array(list(population.values()), float)
    total = float(sizes @ counts)
    if users > total:
        return 0.0
    if total == 0 or not 0 < share < 1:
        return float(users == share * total)
    low, high = -50.0, 50.0
    for _ in range(45):  # the tightest bound is at the tilt that makes `users` the mean
        tilt = (low + high) / 2
        tilted_mean = (counts * sizes) @ expit(logit(share) + tilt * sizes)
        low, high = (tilt, high) if tilted_mean < users else (low, tilt)
    log_bound = counts @ np.logaddexp(np.log1p(-share), np.log(share) + tilt * sizes) - tilt * users
    return min(1.0, 2 * float(np.exp(log_bound)))
