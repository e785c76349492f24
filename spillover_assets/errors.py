"""Errors that the user can fix."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class SpilloverError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it with no traceback."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean "x"?' for the nearest known word, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""


def first_few(items: Sequence[object], most: int = 5) -> str:
    """A list for a message, cut short if it is long: "a, b, c and 4 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
