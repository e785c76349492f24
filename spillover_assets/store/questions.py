"""What a run asks when the rules cannot tell which events should count."""

import glob
import shlex
from dataclasses import dataclass
from itertools import takewhile

from spillover_assets.errors import SpilloverError
from spillover_assets.store.pieces import Tally


@dataclass(frozen=True)
class Question:
    """Whether some rows should count."""

    rows: Tally
    is_stored: bool
    """Whether they are stored events that their part no longer has. Otherwise they look like a copy of others."""


class Undecided(SpilloverError):
    """A run stopped and changed nothing. `spillover sources keep` or `drop` answers its questions."""

    def __init__(self, *lines: str) -> None:
        super().__init__(*lines)
        self.questions: list[Question] = []


def ask(questions: list[Question], finding: str, keep: str, drop: str) -> Undecided:
    """Returns the error that says what was found, and gives the command for each of the two explanations."""
    pattern = shlex.quote(_pattern({each.rows.file for each in questions}))
    error = Undecided(
        f"{finding} Nothing was changed.",
        f"If {keep}: spillover sources keep {pattern}",
        f"If {drop}: spillover sources drop {pattern}",
    )
    error.questions = questions
    return error


def _pattern(names: set[str]) -> str:
    """Returns a pattern that fits all the names and few others, such as "logs/0[34].csv" or "logs/week*"."""
    places = [sorted(set(letters)) for letters in zip(*names, strict=False)]
    if len(set(map(len, names))) == 1 and all(not each[1:] or "".join(each).isdigit() for each in places):
        return "".join(f"[{''.join(each)}]" if each[1:] else glob.escape(each[0]) for each in places)
    return glob.escape("".join(each[0] for each in takewhile(lambda each: not each[1:], places))) + "*"


def days_of(some: list[Tally]) -> str:
    first, last = min(each.day for each in some), max(each.day for each in some)
    return f"{first} to {last}" if first < last else str(first)
