"""Plants an effect in users' outcomes, and then does what a readout does: caps them, fits the model and sums."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from spillover_assets.inference.adjustment import Adjustment, Cells
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.methods import Sums, add_up

TREATMENT = 1
"""The number of the arm that gets the effect. Control is 0, and any other arm is above 1."""
LARGEST_LIFT = 100


class Truth(NamedTuple):
    """A capped metric's total if nobody were treated and if everyone were, and its denominator."""

    control: float
    treatment: float
    size: float

    def effects(self) -> tuple[float, float]:
        """Returns the absolute effect and the relative one."""
        effect, size = self.treatment - self.control, self.size or np.inf
        return effect / size, effect / size / (abs(self.control / size) or np.inf)


@dataclass(frozen=True)
class Numerators:
    """A metric's numerator before any cap. A row is one user, or several whom a cap would treat alike."""

    values: Floats
    """The value of each one of a row's users."""
    users: Floats
    counted: Floats
    """The users who count in the metric. All `users` set the cap, even those whose denominator is not yet defined."""
    percentile: float | None = None
    yes_or_no: bool = False

    @property
    def mean(self) -> float:
        return float(self.values @ self.counted / self.counted.sum())

    def after(self, others: "Numerators") -> Self:
        """Returns the rows of `others`, and then these."""
        values, users, counted = (np.concatenate(pair) for pair in zip(others._columns, self._columns, strict=True))
        return replace(self, values=values, users=users, counted=counted)

    def merged(self, rows: NDArray[np.intp] | slice = slice(None)) -> Self | None:
        """Returns the distinct values of these rows and their numbers of users, or None if no user counts."""
        values, places = np.unique(self.values[rows], return_inverse=True)
        users, counted = (add_up(each[rows], places, len(values)) for each in (self.users, self.counted))
        return replace(self, values=values, users=users, counted=counted) if counted.any() else None

    @property
    def _columns(self) -> tuple[Floats, Floats, Floats]:
        return self.values, self.users, self.counted

    def lifted(self, lift: float, constant: bool = False, seed: int = 0) -> Floats:
        """Each row's value if it is treated, so that the mean is 1 + `lift` times as large.

        A total is multiplied, and a yes-or-no outcome changes for users drawn at random, as far as there are any left
        to change. With `constant`, every user gains the same amount instead.
        """
        if constant:
            return self.values + lift * self.mean
        if not (self.yes_or_no and lift):
            return self.values * (1 + lift)
        chance = min(lift * self.mean / ((1 - self.mean) or 1), 1) if lift > 0 else -lift
        may_change = self.users * (self.values == (0 if lift > 0 else 1))
        changed = np.random.default_rng([seed, 1]).binomial(may_change.astype(np.int64), chance)
        return self.values + np.sign(lift) * changed / self.users

    def cap(self, observed: Floats) -> float:
        """The cap that a readout would set on these values of the rows."""
        return winsorising_cap(observed, self.users, self.percentile)

    def lift_before_cap(self, lift: float, treated_share: float) -> float | None:
        """The rise in users' outcomes that shows as `lift` in the metric, or None if none does."""
        if self.yes_or_no:
            return lift if self.mean * (1 + lift) <= 1 else None
        if not self.percentile:
            return lift
        users = np.concatenate([self.users * (1 - treated_share), self.users * treated_share])

        def shortfall(rise: float) -> float:
            arms = np.array([self.values, self.lifted(rise)])
            control, treatment = np.minimum(arms, winsorising_cap(arms.ravel(), users, self.percentile)) @ self.counted
            return float(lift * abs(control) - abs(treatment - control))

        return brentq(shortfall, 0, LARGEST_LIFT, rtol=1e-4) if shortfall(LARGEST_LIFT) < 0 else None


def winsorising_cap(values: Floats, users: Floats, percentile: float | None) -> float:
    """Returns SQL's `percentile_disc` of values that `users` each have, or infinity if that is not above zero."""
    if not percentile:
        return np.inf
    order = np.argsort(values, kind="stable")
    below = np.cumsum(users[order])
    cap = float(values[order[np.searchsorted(below, percentile * below[-1] * (1 - 1e-12))]])
    return cap if cap > 0 else np.inf


def lowest_capped(cap: float, mean: float, lift: float, constant: bool) -> float:
    """The lowest value that could be capped, or be the cap, once an effect is planted. `cap` is that with none."""
    return cap - abs(lift * mean) if constant else cap * min(1 + lift, 1 / (1 + lift))


@dataclass(frozen=True)
class Learning:
    """What the user model needs. Its sample is the rows `sample` of the numerators, or -1 for one yet to enter."""

    adjustment: Adjustment
    sample: NDArray[np.intp]
    denominators: Floats
    """The denominator of each user in the sample, or NaN for one who does not count yet."""
    cells: Cells
    units: NDArray[np.intp]
    """The unit that each of `cells` belongs to."""
    day: int


@dataclass(frozen=True)
class Trial:
    """One metric of an experiment whose units can be dealt into arms again."""

    totals: Sums
    """Each unit's sums as they were observed. With `learning`, their covariates are made anew for each draw."""
    numerators: Numerators
    units: NDArray[np.intp]
    """The unit of each row of `numerators`."""
    learning: Learning | None = None

    @classmethod
    def of_nobody(cls) -> "Trial":
        return cls.of_sums(Sums(*np.empty((3, 0))))

    @classmethod
    def of_sums(cls, units: Sums) -> "Trial":
        """A trial in which nothing is known of single users, so nothing is capped or fitted again."""
        ones = np.ones(len(units.users))
        return cls(units, Numerators(units.numerator, ones, ones), np.arange(len(ones)))

    def distribution(self) -> Numerators | None:
        """Returns the distinct values and their numbers of users, or None if neither a cap nor a rate bounds a lift."""
        rows = self.numerators
        if not (rows.percentile or rows.yes_or_no):
            return None
        return rows.merged(self.learning.sample[self.learning.sample >= 0]) if self.learning else rows.merged()

    def observe(self, arms: NDArray[np.intp] | None = None, lifted: Floats | None = None) -> tuple[Sums, Truth, float]:
        """Returns each unit's sums with every covariate, the truth, and the cap.

        `arms` numbers each unit's arm. The rows of `TREATMENT` take their values from `lifted`.
        """
        rows, count = self.numerators, len(self.totals.users)
        row_arms = np.zeros_like(self.units) if arms is None else arms[self.units]
        lifted = rows.values if lifted is None else lifted
        observed = np.where(row_arms == TREATMENT, lifted, rows.values)
        cap = rows.cap(observed)
        observed = np.minimum(observed, cap)
        sums = replace(self.totals, numerator=add_up(observed * rows.counted, self.units, count))
        if model := self.learning:
            outcomes = observed[model.sample], model.denominators
            parts = model.adjustment.covariates(model.cells, *outcomes, row_arms[model.sample], model.day)
            sums = sums.adjusted_by(parts, model.units)
        control, treatment = (float(np.minimum(values, cap) @ rows.counted) for values in (rows.values, lifted))
        return sums, Truth(control, treatment, float(self.totals.denominator.sum())), cap
