"""The chance in the assignment of one arm against control, which is the only source of error."""

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.rollout.inputs import Members, precision_for
from spillover_assets.inference.rollout.sums import Reals, sums_by

FEWEST_DEGREES_OF_FREEDOM = 4.0


class Draw:
    """Which of the units in the two arms got the treatment. Users of other arms, or of none yet, are held fixed."""

    def __init__(self, members: Members, arm: int, days: int) -> None:
        self.arm = arm
        self.unit, real = members.unit.astype(np.int32, copy=False), precision_for(len(members.unit))
        self.time: Reals = (np.maximum(days - members.entry, 0) / max(days - members.entry.min(), 1)).astype(real)
        """The share of the experiment so far that each member has been in it."""
        self.is_ramped = bool(((self.time > 0) & (self.time < 1)).any())
        drawn = (self.time > 0) & ((members.arm == 0) | (members.arm == arm))
        self.treated = drawn & (members.arm == arm)
        self.units = int(self.unit.max()) + 1
        self._stratum, unit_drawn, unit_treated = np.zeros(self.units, np.intp), *np.zeros((2, self.units))
        self._stratum[self.unit] = members.stratum
        unit_drawn[self.unit[drawn]] = unit_treated[self.unit[self.treated]] = 1
        self._drawn, self._counts = unit_drawn, np.maximum(np.bincount(self._stratum, unit_drawn), 1)
        self.chance = chance = (np.bincount(self._stratum, unit_treated) / self._counts)[self._stratum]
        self.unit_shock = unit_drawn * (unit_treated - chance)
        self._widened = self.unit_shock * np.sqrt(self._counts / np.maximum(self._counts - 1, 1))[self._stratum]
        self.shock: Reals = drawn * self.unit_shock.astype(real).take(self.unit)
        """Each member's arm, as 1 or 0, less its chance. It is zero on average, whoever the member is."""
        self.compared = self.shock != 0
        """The members who could have been in either arm."""
        self.spread: Reals = np.where(self.compared, (chance * (1 - chance)).astype(real).take(self.unit), 1)
        """The variance of `shock`, or 1 where that is zero."""
        self._sizes = self.by_unit(np.ones(len(self.unit), real))

    def by_unit(self, values: Reals) -> Floats:
        """Returns the sum of `values` over each unit's compared members."""
        return sums_by(self.unit, self.units, values * self.compared)

    def sizes(self, counted: NDArray[np.bool_]) -> Floats:
        """Returns how many members of each unit are `counted`, which only compared members can be."""
        return self._sizes if np.array_equal(counted, self.compared) else self.by_unit(counted)

    def fewest_clusters(self, counted: NDArray[np.bool_]) -> float:
        """Returns the effective number of clusters among the counted members, in the arm that has fewer."""
        sizes = self.sizes(counted)
        return min(effective_count(sizes[side]) for side in (self.unit_shock > 0, self.unit_shock < 0))

    def errors(self, loads: Floats) -> Floats:
        """Returns each unit's term in the error of Σ shock × load, given a load for each unit.

        The terms are independent, and their squares add up to the sum's variance (Adão, Kolesár and Morales, 2019).
        """
        means = np.bincount(self._stratum, loads * self._drawn) / self._counts
        return np.asarray(self._widened * (loads - means[self._stratum]))


def effective_count(sizes: Floats) -> float:
    """Returns (Σ size)² / Σ size², the number of equal parts that would be as even as these."""
    return float(sizes.sum() ** 2 / (sizes @ sizes)) if sizes.any() else 0.0


def degrees_of_freedom(errors: Floats, per_term: int = 3) -> float:
    """Returns those of a variance that is the sum of the squares of these terms. For normal terms `per_term` is 3."""
    return max(per_term * effective_count(errors**2), FEWEST_DEGREES_OF_FREEDOM)
