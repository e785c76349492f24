"""What a run asks when the rules cannot tell which events should count."""

import glob
import shlex
from dataclasses import dataclass
from itertools import takewhile
from math import prod

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.store.pieces import Tally

_MOST_NAMES = 20


@dataclass(frozen=True)
class Question:
    """Whether some rows should count."""

    rows: Tally
    has_left: bool
    """Whether they are stored events that their part no longer has. Otherwise they look like a copy of others."""
    is_suspect: bool = True
    """Whether the printed `drop` is for them. Of two parts that look alike, it is for the likelier copy."""
    is_inside: bool = False
    """Whether the copy is among these rows themselves."""


class Undecided(SpilloverError):
    """A run stopped and changed nothing. `spillover sources keep` or `drop` answers its questions."""

    def __init__(self, *lines: str) -> None:
        super().__init__(*lines)
        self.questions: list[Question] = []


def ask(questions: list[Question], finding: str, keep: str, drop: str) -> Undecided:
    """Returns the error that says what was found, and gives the command for each of the two explanations."""
    patterns = shlex.join(_patterns({each.rows.file for each in questions if each.is_suspect}))
    error = Undecided(
        f"{finding} Nothing was changed.",
        f"If {keep}: spillover sources keep {patterns}",
        f"If {drop}: spillover sources drop {patterns}",
    )
    error.questions = questions
    return error


def ask_about_copies(questions: list[Question], difference: str) -> Undecided:
    """Returns the error for parts that look alike, but for a `difference`."""
    suspects, others = ([each.rows for each in questions if each.is_suspect is side] for side in (True, False))
    return ask(
        questions,
        f"Most rows of {parts_of(suspects)} for {days_of(suspects)} look like events of {parts_of(others)}, but "
        f"{difference}.",
        keep="they are different events, and all should count",
        drop="they are the same events again, and the first-named should give way (or name the others)",
    )


def _patterns(names: set[str]) -> list[str]:
    """Returns one pattern that fits just the names, such as "logs/0[34].csv", or else the names if they are few."""
    places = [sorted(set(letters)) for letters in zip(*names, strict=False)]
    is_exact = len(set(map(len, names))) == 1 and prod(map(len, places)) == len(names)
    if is_exact and all(not each[1:] or "".join(each).isdigit() for each in places):
        return ["".join(f"[{''.join(each)}]" if each[1:] else glob.escape(each[0]) for each in places)]
    if len(names) <= _MOST_NAMES:
        return sorted(map(glob.escape, names))
    return [glob.escape("".join(each[0] for each in takewhile(lambda each: not each[1:], places))) + "*"]


def parts_of(some: list[Tally]) -> str:
    return first_few(sorted({each.file for each in some}), 3)


def days_of(some: list[Tally]) -> str:
    first, last = min(each.day for each in some), max(each.day for each in some)
    return f"{first} to {last}" if first < last else str(first)
