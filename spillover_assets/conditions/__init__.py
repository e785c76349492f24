"""Conditions on events and on users: SQL expressions that are parsed, checked, and written anew for each engine.

sqlglot is slow to import, so only a project that has a condition loads it.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

from spillover_assets.conditions.kinds import Kind

if TYPE_CHECKING:
    from spillover_assets.conditions.condition import Condition

Columns = Mapping[str, Kind | None]
"""The columns that a condition may name. One without a kind holds text, which is read as the condition uses it."""

EVENT_COLUMNS: Columns = {
    "source": Kind.TEXT,
    "target": Kind.TEXT,
    "behavior": Kind.TEXT,
    "value": Kind.NUMBER,
    "day": Kind.DATE,
}


def parse_condition(text: str, columns: Columns, fold: Callable[[str], str] = str.casefold) -> "Condition":
    """Raises ValueError with the cause if the text is no condition on these columns. Names match if they fold alike."""
    return _parsed(text, tuple(columns.items()), others=False, fold=fold)


def event_condition(text: str) -> "Condition":
    """A condition on events whose names were checked with the project file. Every other column is a property."""
    return _parsed(text, tuple(EVENT_COLUMNS.items()), others=True)


def user_condition(text: str) -> "Condition":
    """A condition on users, before their file is read. Every name is taken for a column without a kind."""
    return _parsed(text, (), others=True)


@lru_cache(maxsize=1024)
def _parsed(
    text: str, columns: tuple[tuple[str, Kind | None], ...], others: bool, fold: Callable[[str], str] = str.casefold
) -> "Condition":
    from spillover_assets.conditions.condition import Condition

    return Condition(text, dict(columns), others, fold)
