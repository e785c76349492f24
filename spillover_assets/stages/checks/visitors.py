"""The check that a result is not made by visitors' rows, which begin to count once they sign in.

Nothing tells which arm a visitor's row is of. But an arm can only gain rows that the visitors lose, so their volume
falls by as much, and arms that sign in differently show it in their members' events.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf, sqrt
from operator import attrgetter

import numpy as np

from spillover_assets.config.project import days_between
from spillover_assets.inference.estimate import Floats, compare, linearise
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.sources.vocabulary import words
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.checks.weighing import Scales
from spillover_assets.stages.results.bucket_metrics import PARTS
from spillover_assets.stages.results.faults.repairs import days_before, first_day_read
from spillover_assets.stages.results.faults.unplaced import as_counts, by_day, readable_rows, visitors_rows
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.store.identities import IDENTIFIED
from spillover_assets.warehouse.engine import EVENTS, Engine, Row

_SIGN_IN = re.compile(r"\b((sign|log)(ed|ged)? ?(in|on)|authenticated?)\b")
_CLEAR, _POSSIBLE = 3.0, 2.0
"""In standard errors: a change in the visitors' volume that is no chance, and one that cannot be ruled out."""
_DIFFERENT = 0.001
"""The arms differ in signing in if the p-value is below this."""
_CURE = "Map columns.anonymous, or log every row with its user. Until then, decide on what only signed-in users can do."


@dataclass(frozen=True)
class Volume:
    """The visitors' rows of one measure since the start, beside what the week before leads one to expect."""

    found: float
    expected: float
    error: float
    """The standard error of their difference."""
    awaited: float
    """The further rows that may only lack their sign-in so far, since as many were tied to users before the start."""
    users_lost: float
    """How far the users' own rows fell."""

    @property
    def most(self) -> float:
        return max(self.found, self.expected)

    @property
    def clear_fall(self) -> float:
        return self._if_clear(self.expected - self.found)

    @property
    def clear_rise(self) -> float:
        return self._if_clear(self.found - self.expected - self.awaited)

    @property
    def possible_fall(self) -> float:
        fall = self.expected - self.found + _POSSIBLE * self.error
        return max(0, min(fall, self.most))

    @property
    def twice_the_fall(self) -> float:
        return max(0, 2 * (self.expected - self.found))

    def _if_clear(self, change: float) -> float:
        return change if change > _CLEAR * self.error else 0


def volume(dropped: list[int], tied: list[int], counted: list[int], before: int, gain: float) -> Volume:
    """Judges three daily series, whose first `before` days precede the start.

    Visitors are expected to keep their share beside the counted rows, less the treated arms' `gain`, unless their
    number was clearly steadier than their share. Days are not independent, so the error stays over half a day's.
    """
    days, found = len(dropped) - before, sum(dropped[before:])
    if before < 3:
        return Volume(found, found, inf, 0, 0)
    visitors, users = (np.array(each, float) for each in (dropped, counted))
    users_before, users_since = users[:before].sum(), max(0, users[before:].sum() - gain)
    as_number = _daily_variance(visitors, np.ones(len(users)), before)
    as_share = _daily_variance(visitors, users, before) if users_before else inf
    variance, scale = (as_number, days / before) if 2 * as_number < as_share else (as_share, users_since / users_before)
    error = sqrt(max(variance, visitors.mean(), 1)) * days * max(sqrt(1 / days + 1 / before), 0.5)
    expected, awaited = (scale * sum(each[:before]) for each in (dropped, tied))
    return Volume(found, expected, error, awaited, users_before * days / before - users_since)


def _daily_variance(rows: Floats, yardstick: Floats, before: int) -> float:
    """Returns the variance of a day's rows about their ratio to the yardstick, which may change at the start."""
    excess = np.concatenate([linearise(rows[span], yardstick[span]) for span in (slice(before), slice(before, None))])
    return float(excess @ excess / (len(rows) - 2))


class _Visitors:
    """Turns a number of visitors' rows into changes to an arm's sums, for `Scales` to weigh."""

    def __init__(self, engine: Engine, scope: Scope, stored: list[Row]) -> None:
        self.scales, self._control = scope.shared(Scales, engine), scope.experiment.control
        start, readable, dropped = scope.experiment.start, readable_rows(engine, scope), visitors_rows(engine, scope)
        sql = f"SELECT *, untied + excluded AS uncounted FROM {IDENTIFIED} WHERE day BETWEEN $first AND $last"
        identified = engine.read(sql, first=first_day_read(scope), last=scope.day)
        series = dropped.counts, as_counts(identified, "tied"), readable - as_counts(identified, "uncounted")
        week = [day for day in days_before(scope) if readable[None, day]]
        days = week + days_between(start, scope.day)
        self.volumes: dict[tuple[str, str], Volume] = {}
        self._worth: dict[tuple[str, str], float] = {}
        for row in (row for row in stored if row["design"] == self.scales.design and row["metric"] in scope.formulas):
            for part, measure in zip(PARTS, scope.formulas[metric := row["metric"]].measures, strict=False):
                if worth := row[part] / max(dropped.lost(measure, readable, start, scope.day), 1):
                    gain = sum(self._gains(metric)) / worth if part == "numerator" else 0
                    visitors, tied, counted = (by_day(counts, measure, days) for counts in series)
                    self.volumes[metric, part] = volume(visitors, tied, counted, len(week), gain)
                    self._worth[metric, part] = worth

    def _gains(self, metric: str) -> list[float]:
        """Returns what the effect adds to each treated arm's numerator."""
        results = (each for each in self.scales.results if each["metric"] == metric and each["effect"])
        return [each["effect"] * self.scales.totals[metric, each["arm"]]["denominator"] for each in results]

    def changes(self, rows: Callable[[Volume], float], of_control: bool, only_enough: bool = False) -> list[Row]:
        """Returns the changes that give so many rows to control, or to each treated arm.

        Control lacks what a treated arm has too many, so it gets them in proportion to its size. With `only_enough`, a
        metric is left out unless they come to its whole effect.
        """
        changes = []
        for (metric, arm), total in self.scales.totals.items():
            keys = {part: (metric, part) for part in PARTS if (metric, part) in self.volumes}
            sums = {part: rows(self.volumes[key]) * self._worth[key] for part, key in keys.items()}
            if (arm == self._control) != of_control or (only_enough and not self._are_enough(metric, sums)):
                continue
            sizes = [each["denominator"] for key, each in self.scales.totals.items() if key[0] == metric]
            scale = total["denominator"] / (min(sizes) or 1) if of_control else 1
            changes.append(total | {part: scale * sums.get(part, 0) for part in PARTS})
        return changes

    def _are_enough(self, metric: str, sums: dict[str, float]) -> bool:
        total = self.scales.totals.get((metric, self._control), dict.fromkeys(PARTS, 0))
        level = abs(total["numerator"] / (total["denominator"] or 1))
        moved = max(sums.get("numerator", 0), level * sums.get("denominator", 0))
        return any(moved >= abs(gain) for gain in self._gains(metric))

    def explain(self, changes: list[Row]) -> bool:
        return self.scales.explains(changes).consequence is Consequence.INVALID

    def shifted(self) -> list[Row]:
        """Returns the changes that would put right a clear fall or rise in the visitors' rows.

        A rise is control's loss only as far as the users' rows fell, since more visitors may simply have come.
        """
        to_control = self.changes(lambda each: each.clear_fall or max(0, min(each.clear_rise, each.users_lost)), True)
        return to_control + self.changes(attrgetter("clear_rise"), False)


@readouts.check(
    subject="Visitors' rows",
    failure="The arms may differ in signing in, and visitors' rows count for nobody",
    risk="Rows that count only because someone signed in would pass for an effect of the feature.",
)
def visitors(engine: Engine, scope: Scope) -> Outcome:
    """No result can be put down to rows that name no user, or to a difference in signing in."""
    sql = "FROM faults WHERE experiment = $name AND day = $day AND fault = 'visitors' ORDER BY metric"
    if not (stored := engine.read(sql, name=scope.name, day=scope.day)):
        return Outcome(True)
    found = _Visitors(engine, scope, stored)
    failures = list(_failures(engine, scope, found))
    if not failures:
        return Outcome(True)
    consequence, reason = max(failures, key=lambda each: each[0].rank)
    (metric, _), its = max(found.volumes.items(), key=lambda each: abs(each[1].found - each[1].expected))
    counts = f"By {scope.day}, {its.found:,.0f} rows of {metric} name no user, against a usual {its.expected:,.0f}."
    return Outcome(False, f"{counts} {reason} {_CURE}", {"rows": its.found}, consequence)


def _failures(engine: Engine, scope: Scope, found: _Visitors) -> Iterator[tuple[Consequence, str]]:
    if found.explain(shifted := found.shifted()):
        yield Consequence.INVALID, "That change is enough to have made the result."
        return
    falls = found.changes(attrgetter("clear_fall"), True)
    if shifted and (weight := found.scales.weigh(falls)).consequence is not Consequence.UNCHANGED:
        yield Consequence.RESERVATION, f"A treated arm may have gained them by signing in. {weight.reason}"
    every = [row for side in (True, False) for row in found.changes(attrgetter("most"), side, only_enough=True)]
    if not found.explain(every):
        return
    is_possible, is_likely = (
        found.explain(found.changes(attrgetter(fall), True, only_enough=True))
        for fall in ("possible_fall", "twice_the_fall")
    )
    sql = f"SELECT 1 FROM {IDENTIFIED} WHERE tied > 0 AND day BETWEEN $first AND $last LIMIT 1"
    has_ties = bool(engine.read(sql, first=scope.experiment.start, last=scope.day))
    if how := _signing_in(engine, scope, found.scales.design, has_ties):
        consequence = Consequence.INVALID if is_possible or has_ties else Consequence.RESERVATION
        yield consequence, f"They are enough to have made the result, and the arms differ in signing in: {how}."
    elif is_possible and is_likely:
        yield Consequence.INVALID, "They fell by over half of what a treated arm gained."
    elif is_possible and not has_ties:
        yield Consequence.RESERVATION, "Their number varies too much to rule out that signing in made the result."


def _signing_in(engine: Engine, scope: Scope, design: str, has_ties: bool) -> str | None:
    """Says how a treated arm's members differ from control's in signing in, if they do.

    With anonymous ids, that shows in the rows from before a sign-in. They must differ both by user and as a share of
    all rows, since a real effect changes one or the other. Without, it shows in a behavior that is named like one.
    """
    seen = engine.read("SELECT DISTINCT behavior FROM bookkeeping.file_days WHERE day IS NOT NULL ORDER BY 1")
    named = [row["behavior"] for row in seen if _SIGN_IN.search(" ".join(words(row["behavior"])))]
    if not (has_ties or named):
        return None
    sql = f"""
        SELECT arm, count(*) AS users, coalesce(sum(events), 0) AS events, coalesce(sum(signs), 0) AS signs
        FROM {members(engine, scope.name)} AS m LEFT JOIN (
            SELECT source AS user_id, count(*) AS events,
                count(*) FILTER ({"visitor IS NOT NULL" if has_ties else engine.among("behavior", named)}) AS signs
            FROM {EVENTS} WHERE day BETWEEN $first AND $last GROUP BY source
        ) USING (user_id) WHERE design = $design AND entry <= $last GROUP BY arm, bucket ORDER BY arm, bucket
    """
    rows = engine.read(sql, first=scope.experiment.start, last=scope.day, design=design)
    control, what = scope.experiment.control, "rows from before a sign-in" if has_ties else f'"{named[0]}" events'
    for arm in sorted({row["arm"] for row in rows} - {control}):
        pair = {name: np.array([row[name] for row in rows if row["arm"] in (control, arm)]) for name in rows[0]}
        signs, treated = pair["signs"].astype(float), pair["arm"] == arm
        tests = [compare(signs, pair[per].astype(float), treated) for per in ["users", *["events"] * has_ties]]
        if all(each.p_value is not None and each.p_value < _DIFFERENT for each in tests):
            by_user = tests[0]
            return f"{by_user.treatment_mean:.3g} {what} a user in {arm}, {by_user.control_mean:.3g} in {control}"
    return None
