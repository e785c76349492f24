"""Writes figures, days and lists in the way that a reader meets them."""

import math
from collections.abc import Callable, Iterable
from datetime import date

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def number(value: float, sign: str = "", digits: int = 4) -> str:
    """Writes a number with so many significant digits, or with all those before the point: 0.1235, 12,346."""
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(value)))
    return f"{value:{sign},.{max(0, digits - 1 - magnitude)}f}" if -6 <= magnitude < 12 else f"{value:{sign}.3e}"


def change(value: float) -> str:
    return number(value, "+")


def lift(share: float) -> str:
    """Writes a share as a signed percentage, with enough decimals that a bound near zero still shows its side."""
    if abs(share) < 0.0001:
        return f"{100 * share:+.1g}%" if share else "0%"
    return f"{share:+,.{1 if abs(share) >= 0.01 else 2}%}"


def points(difference: float) -> str:
    """Writes the difference between two rates: 0.012 is "+1.2 points"."""
    return f"{lift(difference).removesuffix('%')} points"


def percent(share: float) -> str:
    """Writes a share as a percentage, as exact as it was given: 0.025 is "2.5%"."""
    return f"{100 * share:g}%"


def between(interval: tuple[float, float], written: Callable[[float], str] = lift) -> str:
    return f"{written(interval[0])} to {written(interval[1])}"


def p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def short_day(day: date) -> str:
    """Writes a day as "9 Feb", in English whatever the locale, like the rest of the page."""
    return f"{day.day} {_MONTHS[day.month - 1]}"


def month(day: date) -> str:
    return f"{_MONTHS[day.month - 1]} {day.year}"


def full_day(day: date) -> str:
    return f"{short_day(day)} {day.year}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Iterable[str], joint: str = "and", most: int = 4) -> str:
    """Joins names as "a, b and c". With more than `most`, it counts the last ones: "a, b, c and 2 more"."""
    names = list(names)
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return f"{', '.join(names[:-1])} {joint} {names[-1]}" if len(names) > 1 else "".join(names)
