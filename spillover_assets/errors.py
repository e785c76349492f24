"""Errors that the user can fix, and how to tell Ctrl-C from an error."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

# By name, so that a command that has no need of Dagster does not wait for it to load.
_INTERRUPT = re.compile("KeyboardInterrupt|DagsterExecutionInterruptedError|Query interrupted")


class SpilloverError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it with no traceback."""


def is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C or Terminate caused the error.

    A compiled library raises an error of its own instead: an ImportError has the interrupt as its cause, and an error
    of DuckDB's only names it.
    """
    if not isinstance(error, SpilloverError) and _INTERRUPT.search(str(error)):  # ours may quote the user's text
        return True
    while error and not _INTERRUPT.fullmatch(type(error).__name__):
        error = error.__cause__ or error.__context__
    return error is not None


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean "x"?' for the nearest known word, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""


def first_few(items: Sequence[object], most: int = 5) -> str:
    """A list for a message, cut short if it is long: "a, b, c and 4 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
