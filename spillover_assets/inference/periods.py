"""Whether the effect in one week differs from that in the weeks before it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from spillover_assets.inference.estimate import ROUNDING, Estimate, Floats
from spillover_assets.inference.sequential import spent_by

WEEK = 7
DIFFERS, _ONE_LOOK = "differs_p_value", "differs_one_look_p_value"

Columns = dict[str, Any]
Found = tuple[Estimate, NDArray[np.bool_]]
"""An estimate, and the buckets that its errors are of."""

_ENOUGH_USERS = 0.25
"""A week that has less than this share of the second week's user-days is too thin to stand alone for the present."""
_FOR_OLDER = 0.25
"""The weight of all older weeks together in a day's tests, where each recent week has 1."""


def differs(now: Estimate, before: Estimate) -> float:
    """Returns the p-value, for one look, that an effect is steady. Both estimates have an error for every bucket.

    When activity grows or shrinks, a steady lift is a changing effect and a steady effect is a changing lift. So both
    must move, and the same way: this is an intersection-union test (Berger, 1982). The effect is tested alone where
    control's level cannot be told from zero.
    """
    assert now.fit and before.fit
    scales = [_effect] if None in (now.relative_ci_low, before.relative_ci_low) else [_effect, _lift]
    scores = []
    for scale in scales:
        (first, first_errors), (second, second_errors) = scale(before), scale(now)
        apart = np.square(first_errors).sum() + np.square(second_errors).sum()
        variance = np.square(second_errors - first_errors).sum()
        if now.fit.few_events or before.fit.few_events:  # borrowed errors would cancel without being shared
            variance = max(variance, apart)
        scores.append((second - first) / np.sqrt(max(variance, ROUNDING * apart)))
    least = max(min(scores), -max(scores), 0)
    return float(2 * stdtr(min(now.fit.degrees_of_freedom, before.fit.degrees_of_freedom), -least))


def _effect(estimate: Estimate) -> tuple[float, Floats]:
    assert estimate.effect is not None
    return estimate.effect, estimate.errors


def _lift(estimate: Estimate) -> tuple[float, Floats]:
    """Returns the relative effect, and each bucket's contribution to its error by the delta method."""
    lift, level = estimate.relative_effect, estimate.control_mean
    assert estimate.fit and lift is not None and level
    return lift, estimate.errors / abs(level) - lift * estimate.fit.control_errors / level


def _of_all_buckets(estimate: Estimate, used: NDArray[np.bool_]) -> Estimate:
    """Returns the estimate with errors of zero for the buckets that it left out, which may differ by week."""
    if not estimate.fit:
        return estimate
    errors = np.zeros((2, len(used)))
    errors[:, used] = estimate.fit.effect_errors, estimate.fit.control_errors
    return replace(estimate, fit=replace(estimate.fit, effect_errors=errors[0], control_errors=errors[1]))


def against_earlier(week: Found, earlier: Found | None) -> Columns:
    """Returns the columns of a period that come from its users' earlier weeks, which the first period has none of."""
    now, before = _of_all_buckets(*week), earlier and _of_all_buckets(*earlier)
    figures = {f"earlier_{name}": before and getattr(before, name) for name in ("effect", "relative_effect", "p_value")}
    return figures | {_ONE_LOOK: differs(now, before) if now.fit and before and before.fit else None}


def with_tests(rows: Sequence[Columns], changed: Collection[int], day: int, is_last: bool) -> list[Columns]:
    """Completes one comparison's rows of the experiment's day number `day` with `recent` and `differs_p_value`.

    They come with the day before's `differs_p_value`. Only the periods that `changed` are tested again, and on the
    experiment's last day all. Once a period's first users are through it, a finding on it stands.
    """
    recent = _first_recent(day, [row["days"] * (row["control_users"] + row["treatment_users"]) for row in rows])
    testable = (row["period"] for row in rows if row[_ONE_LOOK] is not None)
    tested = [period for period in testable if period in changed or is_last]
    shares, found = _shares_of_alpha(day, is_last, tested, recent), []
    for row in rows:
        period, p_value = row["period"], None if row[_ONE_LOOK] is None else row[DIFFERS]
        if period in shares:
            standing = p_value if p_value is not None and day > WEEK * period else 1.0
            p_value = min(row[_ONE_LOOK] / shares[period], standing)
        found.append(row | {"recent": period >= recent, DIFFERS: p_value})
    return found


def _first_recent(day: int, user_days: Sequence[float]) -> int:
    """Returns the last period that is whole on an experiment's day number `day` and has enough users, or else 1.

    `user_days` are those of each period. That period and all later ones say what the effect is now.

    >>> _first_recent(23, [700, 700, 700, 200]), _first_recent(21, [700, 700, 70]), _first_recent(9, [700, 200])
    (3, 2, 1)
    """
    whole = enumerate(user_days[1 : day // WEEK], start=2)
    return max((period for period, size in whole if size >= _ENOUGH_USERS * user_days[1]), default=1)


def _shares_of_alpha(day: int, is_last: bool, tested: Sequence[int], recent: int) -> dict[int, float]:
    """Returns the share of α that each period tested on this day may spend. `recent` is what `_first_recent` gave.

    The shares of all days and periods add up to at most 1, which holds whatever their correlation. They follow the
    readouts' own spending from the second week on, and an experiment's last day takes all that is left.

    >>> {period: round(share, 2) for period, share in _shares_of_alpha(21, True, [2, 3], 3).items()}
    {2: 0.13, 3: 0.51}
    """
    older = sum(period < recent for period in tested)
    weights = {period: _FOR_OLDER / older if period < recent else 1 for period in tested}
    share = (1 if is_last else spent_by(day - WEEK)) - spent_by(day - WEEK - 1) if tested else 0
    return {period: share * weight / sum(weights.values()) for period, weight in weights.items()}
