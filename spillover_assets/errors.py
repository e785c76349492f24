"""Errors that the user can fix."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

# The C0 and C1 controls, the separators of lines and paragraphs, and the marks that reorder text.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class SpilloverError(ValueError):
    """Its message names the place, the cause and the cure. Commands print it with no traceback.

    Each argument is one line, in which any control character from users' data is shown as its escape.
    """

    def __str__(self) -> str:
        return "\n".join(printable(str(line)) for line in self.args)


def printable(text: str, keep: str = "") -> str:
    """Returns the text with each control character, but those in `keep`, written as its escape, such as \\x1b.

    Users' data reaches terminals and tables in messages, where such a character could erase or rewrite other lines.
    """
    return _CONTROL.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean "x"?' for the nearest known word, or nothing when none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""


def first_few(items: Sequence[object], most: int = 5) -> str:
    """A list for a message, cut short if it is long: "a, b, c and 4 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return printable(", ".join(map(str, items[:most]))) + more


def no_column(column: str, names: Sequence[str]) -> str:
    """The cause of an error where none of the columns has this name."""
    shown = first_few([name[:60] for name in names], 30)
    return f'there is no column "{column}".{suggestion(column, names)} The columns are {shown}.'


def changed_meanwhile(label: str) -> SpilloverError:
    return SpilloverError(f"{label} changed while it was being read. Run again once it is complete.")
