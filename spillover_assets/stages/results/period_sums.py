"""Each metric's sums over every user's present week, which counts from that user's own entry.

A day's sums need no event that is over two weeks old, and a week that is over is never summed again.
"""

from collections.abc import Callable, Iterator
from datetime import date
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import DAY
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.periods import WEEK
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.newcomers.newcomers import count_of, recruits_so_far
from spillover_assets.stages.results.bucket_metrics import BUCKET, cap_rows, stored_caps
from spillover_assets.stages.results.newcomer_metrics import GROUPS, credited_places, of_newcomers, own_places
from spillover_assets.warehouse.engine import Engine

SUMS, CAPS = "bookkeeping.period_sums", "bookkeeping.period_caps"

_WEEK_KEYS = ["entered", "week_start"]
_REST_OF_WEEK = (WEEK - 1) * DAY


def has_weeks(formula: Formula) -> bool:
    """Whether a metric can be taken over any week. One with `days` or `within_days` names its own days."""
    return not any(measure.span_days for measure in formula.measures)


def _weekly(formulas: dict[str, Formula]) -> dict[str, Formula]:
    return {name: formula for name, formula in formulas.items() if has_weeks(formula)}


class _People:
    """The members, the newcomers in an arm or the recruits who are credited to one, with their days of entry."""

    def __init__(self, engine: Engine, scope: Scope, places: str, are_members: bool) -> None:
        self.engine, self.scope, self.places, self.are_members = engine, scope, places, are_members
        self.formulas = _weekly(scope.formulas if are_members else of_newcomers(scope))
        self.entries = engine.query(f"SELECT DISTINCT entry FROM {places} AS places")["entry"].to_pylist()


class _Weeks:
    """Some people's weeks that begin in the seven days from `first`. Each such week is measured as if from an entry."""

    def __init__(self, people: _People, first: date, starts: dict[date, date]) -> None:
        """`starts` has the week's first day for each day of entry."""
        engine, scope, self._people = people.engine, people.scope, people
        last = min(max(starts.values()) + _REST_OF_WEEK, scope.day)
        self._days = tuple(day for day in scope.days if min(starts.values()) <= day <= last)
        self._groups = [*(BUCKET if people.are_members else GROUPS), *_WEEK_KEYS]
        self._starts = engine.upload(pa.table([list(starts), list(starts.values())], _WEEK_KEYS))
        self._places = users = f"""(
            SELECT user_id, {", ".join(self._groups)}, week_start AS entry
            FROM {people.places} AS places JOIN {self._starts} AS starts ON entry = entered
        )"""
        if not people.are_members:  # a recruit has a place for each recruiter
            users = f"(SELECT DISTINCT user_id, entry FROM {self._places} AS places)"
        measures, at_once = measures_of(_weekly(scope.formulas).values()), set(starts.values()) == {first}
        recruits = recruits_so_far(engine, scope)
        self.metrics = UserMetrics(engine, users, measures, first, last, all_entered=at_once, recruits=recruits)

    def sums(self, caps: Callable[[date], Caps]) -> Iterator[pa.Table]:
        """Yields the rows of each day and metric. Some may be of a week that has not begun by then, or is over."""
        places = None if self._people.are_members else self._places
        for day, sums in self.metrics.fetched(self._days, self._groups, caps, places):
            for name, formula in self._people.formulas.items():
                top, bottom = [*map(self.metrics.column, formula.measures), "users"][:2]
                figures = {"numerator": sums[top], "denominator": sums[bottom].cast(pa.float64())}
                keys = {"day": pa.repeat(day, len(sums)), "metric": pa.repeat(name, len(sums))}
                yield pa.table({column: sums[column] for column in (*self._groups, "users")} | figures | keys)

    def close(self) -> None:
        self.metrics.close()
        self._people.engine.drop(self._starts)


def write_period_sums(engine: Engine, scope: Scope, cohort: str) -> None:
    """Stores the sums and caps of the scope's days."""
    everyone = [_People(engine, scope, members(engine, scope.name), are_members=True)]
    if cohort == EVERYONE and count_of(engine, scope, "arrived"):
        everyone += [_People(engine, scope, places(engine, scope), False) for places in (own_places, credited_places)]
    for number in range(0, (scope.day - scope.experiment.start).days + 1, WEEK):
        _write_weeks(engine, scope, everyone, scope.experiment.start + number * DAY)


def _write_weeks(engine: Engine, scope: Scope, everyone: list[_People], first: date) -> None:
    """Stores the sums of the weeks that begin in the seven days from `first`."""
    weeks, last = {}, first + _REST_OF_WEEK
    for place, people in enumerate(everyone):
        starts = {entry: first + (entry - first).days % WEEK * DAY for entry in people.entries if entry <= last}
        starts = {entry: day for entry, day in starts.items() if scope.days[0] - _REST_OF_WEEK <= day <= scope.day}
        if starts and people.formulas:
            weeks[place] = _Weeks(people, first, starts)
    measures = measures_of(_weekly(scope.formulas).values())
    in_arms = [each.metrics for place, each in weeks.items() if place < 2]

    @cache
    def caps(day: date) -> Caps:
        """One cap serves members and newcomers. After `last` only late starters are left, so that day's cap stays."""
        if not (in_arms or day > last) or not any(each.percentile for each in measures):
            return {}
        if day > last:
            return caps(last)
        if day not in scope.days:
            return stored_caps(engine, scope, day, CAPS)
        columns = ", ".join(map(in_arms[0].column, in_arms[0].measures))
        values = " UNION ALL ".join(f"SELECT {columns} FROM ({each.on(day)}) AS v" for each in in_arms)
        found = in_arms[0].caps(f"({values})")
        engine.write(CAPS, cap_rows(scope, found), experiment=scope.name, day=day)
        return found

    for each in weeks.values():
        engine.progress(f"Metrics of {scope.name} in the week from {first}")
        if sums := list(each.sums(caps)):
            age = pc.days_between(pc.field("week_start"), pc.field("day"))
            engine.write(SUMS, pa.concat_tables(sums).filter((age >= 0) & (age < WEEK)), experiment=scope.name)
    for each in weeks.values():
        each.close()
