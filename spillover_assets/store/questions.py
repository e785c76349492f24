"""What a run asks when the rules cannot tell which events should count."""

import glob
import shlex
from dataclasses import dataclass
from os.path import commonprefix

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
    names = sorted({each.rows.file for each in questions})
    pattern = shlex.quote(glob.escape(commonprefix(names)) + "*" * (len(names) > 1))
    error = Undecided(
        f"{finding} Nothing was changed.",
        f"If {keep}: spillover sources keep {pattern}",
        f"If {drop}: spillover sources drop {pattern}",
    )
    error.questions = questions
    return error


def days_of(some: list[Tally]) -> str:
    first, last = min(each.day for each in some), max(each.day for each in some)
    return f"{first} to {last}" if first < last else str(first)
