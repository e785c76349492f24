"""Newcomers' outcomes, tied to the units that they count for, so that those units can be dealt into arms again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from spillover_assets.inference.cohorts import EVERYONE, NEWCOMERS, Buckets, Totals, interplay
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.planting import TREATMENT, Numerators, Truth

NO_UNIT = -1
MOST_VALUES = 40_000
"""A distribution is taken from about this many newcomers at most."""


@dataclass(frozen=True)
class Links:
    """Ties rows to units. A row is a newcomer's outcome since their entry, or a recruit's since their recruitment."""

    homes: NDArray[np.intp]
    """The unit whose arm each row's user has: their own, or else their nearest recruiter's. It may be `NO_UNIT`."""
    is_second: NDArray[np.bool_]
    """Whether the row's user already counts for their home through another row."""
    rows: NDArray[np.intp]
    units: NDArray[np.intp]
    """Row `rows[i]` counts for unit `units[i]`."""
    member_units: int
    """The units with members are numbered first."""

    @cached_property
    def count(self) -> int:
        """The number of all units."""
        return max(self.member_units, *(int(each.max(initial=NO_UNIT)) + 1 for each in (self.units, self.homes)))

    @cached_property
    def once(self) -> NDArray[np.bool_]:
        """Picks one row for each user who belongs to the units."""
        return np.asarray((self.homes != NO_UNIT) & ~self.is_second)

    @cached_property
    def repeats(self) -> Floats:
        """How many times too often each row counts, on average over the draws."""
        return np.bincount(self.rows, minlength=len(self.homes)) - 1.0 * self.once

    def interplay_in(self, treated: NDArray[np.bool_], share: float) -> Floats:
        """Returns each row's `interplay` if these units are treated, each with the chance `share`."""
        if not self.repeats.any():
            return self.repeats
        inside = self.homes != NO_UNIT
        in_chain = np.bincount(self.rows, treated[self.units], len(inside)) + (self.is_second & treated[self.homes])
        return np.asarray(interplay(self.repeats + inside, in_chain.astype(float), share))


@dataclass(frozen=True)
class Newcomers:
    """One metric's outcomes in the rows of `links`. Only a newcomer's first row is among its `numerators.users`."""

    numerators: Numerators
    denominators: Floats
    links: Links
    is_ratio: bool
    members: int
    """How many members there are. Newcomers get the members' cap unless they outnumber them."""
    members_cap: float

    @cached_property
    def _counted_once(self) -> Floats:
        return self.numerators.counted * self.links.once

    def shares(self, members: Sums) -> tuple[float, float | None]:
        """Returns the newcomers' share of the users, and of the metric's total if there is one."""
        sums = self.by_unit(members)
        own, whole = sums.totals(NEWCOMERS), sums.totals(EVERYONE)
        return own.users / (whole.users or np.inf), own.numerator / whole.numerator if whole.numerator else None

    def lifted(self, members: Numerators, lift: float, constant: bool, seed: int) -> list[Floats]:
        """Returns the members' rows' values and then their own, under a lift of everyone's mean."""
        own = replace(self.numerators, users=np.ones(len(self.denominators)), counted=self._counted_once)
        return np.split(own.after(members).lifted(lift, constant, seed), [len(members.values)])

    def distribution(self, members: Numerators | None) -> Numerators | None:
        """Adds the newcomers to the members' `Trial.distribution`, which may be of a sample."""
        rows, step = self.numerators, len(self.denominators) // MOST_VALUES + 1
        if not (rows.percentile or rows.yes_or_no):
            return None
        weight = step * (members.users.sum() / self.members if members else 1)
        users, counted = rows.users * self._set_their_cap, self._counted_once
        own = replace(rows, values=rows.values[::step], users=weight * users[::step], counted=weight * counted[::step])
        return (own.after(members) if members else own).merged()

    @property
    def _set_their_cap(self) -> bool:
        return bool(self.numerators.users.sum() > self.members)

    def observe(self, arms: NDArray[np.intp], lifted: Floats | None, members_cap: float) -> tuple[Floats, Truth]:
        """Returns each row's capped value, with that of `lifted` if its home is in `TREATMENT`, and the truth."""
        rows, homes = self.numerators, self.links.homes
        lifted = rows.values if lifted is None else lifted
        observed = np.where((arms[homes] == TREATMENT) & (homes != NO_UNIT), lifted, rows.values)
        cap = rows.cap(observed) if self._set_their_cap else members_cap
        control, treatment = (float(np.minimum(values, cap) @ self._counted_once) for values in (rows.values, lifted))
        return np.minimum(observed, cap), Truth(control, treatment, float(self.denominators @ self.links.once))

    def beside(self, members: Sums, groups: NDArray[np.intp], values: Floats, pairs: Floats) -> Buckets:
        """Adds up the rows' `values` in the `groups` of their units, which are the rows of `members`.

        `pairs` has each row's `interplay`. No group is yet treated, or has a planned share.
        """
        links, count = self.links, len(members.users)
        figures = values * self.numerators.counted, self.denominators, self.numerators.counted
        places = groups[links.units] + count * (links.units >= links.member_units)
        sums = Sums(*figures).take(links.rows).grouped(places, 2 * count)
        brought, apart = map(sums.take, np.arange(2 * count).reshape(2, count))
        repeated, added = (Totals(*(float(each @ times) for each in figures)) for times in (links.repeats, pairs))
        return Buckets(np.zeros(count, bool), np.zeros(count), members, brought, apart, repeated, self.is_ratio, added)

    def by_unit(self, members: Sums) -> Buckets:
        """Returns everyone's sums as they were observed, given the members'. Each unit has a row."""
        units = np.arange(self.links.count)
        values, _ = self.observe(np.zeros_like(units), None, self.members_cap)
        return self.beside(members.grouped(units[: len(members.users)], len(units)), units, values, 0 * values)
