"""Writes a metric's levels and changes in its unit: "From 4.0 to 5.0 messages a user", "$1.20", "87.6%"."""

import math
import unicodedata

from spillover_assets.helpers.words import between, lift, number, points
from spillover_assets.report.wording import is_rate
from spillover_assets.stages.decision.facts import Result, interval
from spillover_assets.warehouse.engine import Row


def is_share(result: Result) -> bool:
    """Whether the metric is written in percent, and its change in percentage points."""
    return bool(result.formula and is_rate(result.formula)) or _unit(result) == "%"


def _unit(result: Result) -> str:
    return (result.entry and result.entry.unit) or ""


def _currency(result: Result) -> str:
    """Returns the unit if it goes before the figure, as "$" and "R$" do."""
    unit = _unit(result)
    is_sign = unit and " " not in unit and unicodedata.category(unit[-1]) == "Sc"
    return unit if is_sign and not is_share(result) else ""


def measured_in(result: Result) -> str:
    """Returns the words that follow a level, such as " messages a user". Only a mean over users is of a user."""
    word = f" {_unit(result)}" if _unit(result) and not _currency(result) else ""
    if not result.formula or result.formula.denominator:
        return word
    return f"{word} a user" if _unit(result) else " per user"


def levels(result: Result, before: float, after: float, is_clear: bool) -> tuple[str, str]:
    """Writes two levels with the fewest decimals that keep the size of the gap between them.

    They get from two to three significant digits, or up to five where the gap is clear of zero.
    """
    most = 5 if is_clear else 3
    values = [100 * each if is_share(result) else each for each in (before, after)]
    largest, gap = max(map(abs, values)), abs(values[1] - values[0])
    magnitude = math.floor(math.log10(largest)) if largest else 0
    for_the_gap = -math.floor(math.log10(gap / 4)) if gap else 0
    decimals = max(min(for_the_gap, most - 1 - magnitude), 1 - magnitude, is_share(result))
    decimals = 2 if decimals == 1 and _currency(result) else decimals
    first, second = (f"{each:z,.{decimals:d}f}" if -6 <= magnitude < 12 else number(each) for each in values)
    return (f"{first}%", f"{second}%") if is_share(result) else (_priced(result, first), _priced(result, second))


def difference(result: Result, value: float) -> str:
    """Writes a signed change of the metric, with three significant digits. That of a share is in points."""
    return points(value) if is_share(result) else _priced(result, number(value, "+", 3))


def change(result: Result, row: Row, of: str = "", test: str = "") -> tuple[str, str]:
    """Writes a row's effect and interval on the metric of `result`: as a lift if that has bounds, or else in its unit.

    `of` begins the names of all the columns, and `test` those of the interval.
    """
    if bounds := interval(row, f"{of}{test}relative_"):
        return lift(row[f"{of}relative_effect"]), between(bounds)
    bounds = interval(row, of + test)
    assert bounds
    return difference(result, row[f"{of}effect"]), between(bounds, lambda end: difference(result, end))


def _priced(result: Result, figure: str) -> str:
    sign = figure[0] if figure[0] in "+-" else ""
    return sign + _currency(result) + figure.removeprefix(sign)
