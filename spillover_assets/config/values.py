"""Kinds of value that several sections take."""

import re
from collections.abc import Collection
from datetime import date
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from spillover_assets.conditions import event_condition, user_condition
from spillover_assets.errors import printable, suggestion

FIRST_DAY, LAST_DAY = date(1970, 1, 1), date(2199, 12, 31)


def _day(given: Any) -> date:
    try:
        day = date.fromisoformat(str(given))
    except ValueError:
        raise ValueError(f'"{given}" is not a date. Write it as 2026-01-31.') from None
    if not FIRST_DAY <= day <= LAST_DAY:
        raise ValueError(f"{day} is outside the years {FIRST_DAY.year} to {LAST_DAY.year}.")
    return day


def _name(given: str) -> str:
    if not given.strip() or len(given) > 200 or not given.isprintable():
        raise ValueError("a name is one line of 1 to 200 characters.")
    return given


def _caption(given: str | None) -> str | None:
    text = " ".join((given or "").split())
    if printable(text) != text:
        raise ValueError(f'"{printable(text)[:60]}" has a control character. Remove it.')
    return text or None


def _share(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError("give a share, such as 0.25 or 25%.")
    percent = re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*%\s*", given) if isinstance(given, str) else None
    return float(f"{percent[1]}e-2") if percent else given


def one_of(given: str, choices: Collection[str], key: str = "this") -> str:
    if given not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f'{key} must be one of {listed}, not "{given[:60]}".{suggestion(given, choices)}')
    return given


def as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def chosen_from(choices: str) -> AfterValidator:
    """Allows only the names in this field of `load.Choices`, which the code above this package declares."""
    return AfterValidator(lambda given, info: one_of(given, getattr(info.context, choices)) if info.context else given)


Day = Annotated[date, BeforeValidator(_day)]
Name = Annotated[str, AfterValidator(_name)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list), AfterValidator(lambda names: tuple(dict.fromkeys(names)))]
"""One name, or a list of them."""
Behaviors = Annotated[Names, Field(min_length=1)]
Caption = Annotated[str | None, Field(exclude=True), AfterValidator(_caption)]
"""Words for readers, as one line. No dump of the settings has them, so no result, plan or record depends on them."""
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_share)]
"""0.25 or 25%."""
EventCondition = Annotated[str, AfterValidator(lambda given: event_condition(given.strip()).text)]
UserCondition = Annotated[str, AfterValidator(lambda given: user_condition(given.strip()).text)]
