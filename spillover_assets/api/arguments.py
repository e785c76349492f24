"""Arguments as people write them in a notebook or on a command line."""

from collections.abc import Collection
from datetime import date, datetime

from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.words import percent

DateLike = date | str


def as_date(argument: str, given: DateLike | None) -> date | None:
    if isinstance(given, datetime):
        return given.date()
    try:
        return given if given is None or isinstance(given, date) else date.fromisoformat(given)
    except (TypeError, ValueError):
        raise SpilloverError(f'{argument} is a date, written as 2026-03-01, not "{given}".') from None


def as_names(given: str | Collection[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def as_share(argument: str, given: float | str, least: float, most: float) -> float:
    text = str(given)
    try:
        share = round(float(text.removesuffix("%")) / (100 if text.endswith("%") else 1), 9)
    except ValueError:
        share = -1
    if not least <= share <= most:
        raise SpilloverError(
            f'{argument} is a share from {percent(least)} to {percent(most)}, written as 0.8 or 80%, not "{text}".'
        )
    return share
