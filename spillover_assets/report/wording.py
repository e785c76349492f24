"""Figures and names as a reader meets them."""

import math
from collections.abc import Callable, Iterable, Sequence
from datetime import date

from spillover_assets.config.experiments import Trigger
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.shares import Penetration

CORRECTIONS = {"holm": "Holm", "benjamini_hochberg": "Benjamini and Hochberg"}

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
DECISIONS = {
    "ship": ("Ship", "good"),
    "ship_with_reservations": ("Ship, with reservations", "doubt"),
    "do_not_ship": ("Do not ship", "bad"),
    "mixed": ("Mixed", "doubt"),
    "inconclusive": ("No clear difference", "plain"),
    "wait": ("Too early to tell", "plain"),
    "invalid": ("Do not decide: a check failed", "bad"),
    "no_verdict": ("No verdict", "plain"),
    "withdrawn": ("Withdrawn", "doubt"),
}
"""Each value of `decisions.decision` in words, with its tone."""


def number(value: float, sign: str = "") -> str:
    """Four significant digits, or all before the point."""
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(value)))
    return f"{value:{sign},.{max(0, 3 - magnitude)}f}" if -6 <= magnitude < 12 else f"{value:{sign}.3e}"


def change(value: float) -> str:
    return number(value, "+")


def lift(share: float) -> str:
    """With enough decimals that a bound near zero still shows its side."""
    if abs(share) < 0.0001:
        return f"{100 * share:+.1g}%" if share else "0%"
    return f"{share:+,.{1 if abs(share) >= 0.01 else 2}%}"


def points(difference: float) -> str:
    """The difference between two rates: 0.012 is +1.2 percentage points."""
    return f"{bare_points(difference)} percentage points"


def bare_points(difference: float) -> str:
    return lift(difference).removesuffix("%")


def percent(share: float) -> str:
    """A setting, as exact as it was given."""
    return f"{100 * share:g}%"


def between(interval: tuple[float, float], written: Callable[[float], str] = lift) -> str:
    return f"{written(interval[0])} to {written(interval[1])}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def short_day(day: date) -> str:
    """In English whatever the locale, like the rest of the page."""
    return f"{day.day} {_MONTHS[day.month - 1]}"


def month(day: date) -> str:
    return f"{_MONTHS[day.month - 1]} {day.year}"


def full_day(day: date) -> str:
    return f"{short_day(day)} {day.year}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], joint: str = "and", most: int = 4) -> str:
    names = list(names)
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else "".join(names)


def is_rate(formula: Formula) -> bool:
    """Whether a metric is a share of users, whose change could be meant in percent or in points."""
    return isinstance(formula.numerator, Penetration) and not formula.denominator


def is_cumulative(formula: Formula) -> bool:
    """Whether a metric is a share of users that can only grow, since one event on any day so far counts."""
    return is_rate(formula) and not formula.numerator.span_days


def kept(contrast: float) -> str:
    """How much spillover a design keeps in its arm, by its exposure contrast."""
    return "most" if contrast > 0.5 else "only part" if contrast >= 0.1 else "almost none"


def described(formula: Formula) -> str:
    """What a metric measures."""
    top, bottom = formula.numerator, formula.denominator
    text = f"Ratio of {_summed(top)} to {_summed(bottom)}" if bottom else top.mean_wording.format(total=_summed(top))
    if is_cumulative(formula):
        return f"{text} on any day so far (cumulative)"
    cap = top.percentile or (bottom and bottom.percentile)
    return f"{text}, with each user capped at percentile {100 * cap:g}" if cap else text


def _summed(measure: Measure) -> str:
    chosen = " received" * (measure.role == "target") + (f" where {measure.where}" if measure.where else "")
    names = {"events": events(measure.behaviors) + chosen, "any_events": events(measure.behaviors, "or") + chosen}
    enough = "any" if measure.least_events == 1 else f"at least {measure.least_events:,}"
    window = counted(measure.window_days or 0, "day")
    text = measure.total_wording.format(**names, enough=enough, window=window, **dict(measure))
    spans = [f"the last {window}"] * bool(measure.window_days)
    spans += [f"a user's first {counted(measure.within_days, 'day')}"] if measure.within_days else []
    return f"{text} in {' of '.join(spans)}" if spans else text


def trigger(chosen: Trigger) -> str:
    return f"a {listed(chosen.behavior, 'or')} event" + (f" where {chosen.where}" if chosen.where else "")


def events(behaviors: Sequence[str] | None, joint: str = "and") -> str:
    return f"{listed(behaviors, joint)} events" if behaviors else "events"
