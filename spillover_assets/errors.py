"""Errors that the user can fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class SpilloverError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it with no traceback."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean "x"?' for the nearest known word, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""
