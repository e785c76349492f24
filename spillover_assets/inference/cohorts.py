"""Members and newcomers in one comparison.

Who arrives, and who is seen at all, can depend on the arm. So a mean over the newcomers who were seen would compare
unlike groups. Each arm's total is divided by its share of traffic instead, since someone unseen adds nothing to either.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Estimate, Floats, compare_each, fit_levels
from spillover_assets.inference.methods import Sums, method_named, read_out
from spillover_assets.inference.triggers import excess_per_user

COHORTS = MEMBERS, NEWCOMERS, EVERYONE = "members", "newcomers", "everyone"
NO_NEWCOMERS = "no_newcomers"
_SWAYED = "Over half of the noise comes from one bucket. To narrow the interval, winsorize or use smaller clusters."

Count = TypeVar("Count", float, Floats)


def interplay(units: Count, treated: Count, share: float) -> Count:
    """Returns how many further times control's level holds a recruit with this many units in their chain.

    That level should be the one of a world in which none of the units is treated, and two units' effects may multiply.
    This term of second order puts that right, and is zero on average if they only add. `share` is the chance that a
    unit is treated. See Cortez-Rodriguez, Eichhorn and Yu (2023).

    >>> [interplay(2, treated, 0.5) for treated in (0, 1, 2)]
    [1.0, -1.0, 1.0]
    """
    untreated, odds = units - treated, share / (1 - share)
    return ((untreated * odds - treated) ** 2 - (untreated * odds**2 + treated)) / 2


class Totals(NamedTuple):
    numerator: float = 0.0
    denominator: float = 0.0
    users: float = 0.0


@dataclass(frozen=True)
class Buckets:
    """One metric's sums in control and one other arm, with a row for every bucket, even an empty one."""

    treated: NDArray[np.bool_]
    planned: Floats
    """Each bucket's planned share of the two arms' traffic."""
    members: Sums
    brought: Sums
    """The newcomers who count for a unit of members: they joined it, or it recruited them."""
    apart: Sums
    """The newcomers who count for a unit without members."""
    overlap: Totals
    """How much those two hold more than once, since a recruit counts for their own unit and their recruiters'."""
    is_ratio: bool
    interplay: Totals = field(default_factory=Totals)
    """What the recruits add to both arms' levels by the function of that name."""

    @property
    def has_newcomers(self) -> bool:
        return bool(self.brought.users.any() or self.apart.users.any())

    def totals(self, cohort: str) -> Totals:
        """Returns the cohort's sums over both arms, with each person counted once."""
        sums = np.array([self.summed(part, cohort).sum() for part in Totals._fields])
        return Totals(*map(float, sums - np.multiply(self.overlap, cohort != MEMBERS and self.has_newcomers)))

    def estimate(
        self, cohort: str, method: str, alpha: float, trees: bool = False
    ) -> tuple[Estimate, NDArray[np.bool_]]:
        """Returns the effect on a cohort, and the rows that its errors are of.

        A mean's levels are for each user whom the two arms had between them. So if treatment brings half as many
        newcomers again, who do as much as control's, the newcomers' level is half as high again.
        """
        occupied = self.members.users > 0
        if cohort == NEWCOMERS and not self.has_newcomers:
            return Estimate(NO_NEWCOMERS, "No newcomer counts for this metric."), occupied
        if cohort == MEMBERS or not self.has_newcomers:
            return read_out(self.members, self.treated, [method], alpha, trees)[method], occupied
        numerator, denominator, shares = self.terms(cohort)
        covariate = None
        if occupied.any() and (cohort == EVERYONE or self.brought.users.any()):
            known, _ = method_named(method).adjustment(self.members.take(occupied), self.treated[occupied], trees)
            if known is not None:
                covariate = np.zeros(len(shares))
                covariate[occupied] = known
        rows = (shares > 0) | (self.summed("users", EVERYONE) > 0)
        covariate = None if covariate is None else covariate[rows]
        model = partial(fit_levels, leave_out=True)
        [found] = compare_each(numerator[rows], denominator[rows], self.treated[rows], [covariate], alpha, model)
        is_swayed = found.fit is not None and np.square(found.errors).max() > found.fit.variance / 2
        return found.noting(_SWAYED if is_swayed else None), rows

    def terms(self, cohort: str) -> tuple[Floats, Floats, Floats]:
        """Returns each bucket's numerator and denominator as the arms are compared, and its share of the traffic."""
        shares = self._shares(cohort)
        shift = Totals(*np.subtract(self.interplay, self.overlap))
        numerator = self.summed("numerator", cohort) + shift.numerator * shares
        denominator = self.totals(cohort).users * shares
        if self.is_ratio:
            denominator = self.summed("denominator", cohort) + shift.denominator * shares
        return numerator, denominator, shares

    def excess(self, level: float) -> Self:
        """Returns a ratio's sums as those of a mean: each numerator, less `level` times its denominator."""
        members, brought, apart = (excess_per_user(each, level) for each in (self.members, self.brought, self.apart))
        overlap, pairs = (Totals(top - level * bottom, n, n) for top, bottom, n in (self.overlap, self.interplay))
        return replace(
            self, members=members, brought=brought, apart=apart, overlap=overlap, interplay=pairs, is_ratio=False
        )

    def summed(self, part: str, cohort: str) -> Floats:
        """Returns one of the cohort's three sums by bucket, with the overlap left in."""
        members, brought, apart = (getattr(sums, part) for sums in (self.members, self.brought, self.apart))
        return np.asarray(members * (cohort != NEWCOMERS) + (brought + apart) * (cohort != MEMBERS))

    def _shares(self, cohort: str) -> Floats:
        """Returns each bucket's share of the two arms' traffic.

        For what comes with members, that is best measured by the bucket's share of the members, since clusters differ
        in size. For the rest it is the planned share. The two are weighed by how much of the metric each stands for.
        """
        if not (members := self.members.users.sum()):
            return self.planned
        along = np.abs(self.members.numerator * (cohort == EVERYONE) + self.brought.numerator).sum()
        apart = np.abs(self.apart.numerator).sum()
        weight = along / (along + apart) if along + apart else float(not self.apart.users.any())
        return np.asarray(weight * self.members.users / members + (1 - weight) * self.planned)
