"""Keeps one reading of ambiguous numbers and dates for all the files of a source.

"1.000" is one or a thousand, and "03/04/2026" is in March or in April. Such a cell follows what another cell proves, in
any file. Each file records the reading that it used, and two different readings in one source are an error.
"""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from spillover_assets.errors import SpilloverError

DECIMAL, ORDER, COUNT, CURRENCY = "decimal", "order", "count", "currency"
"""The questions: which decimal mark, whether days come first, what a small number counts, and which currency."""

Proof = Callable[[str], str | None]
"""Returns the choice that some files prove for a question, or None if they prove none."""

_MEANINGS = {
    ".": "a decimal point",
    ",": "a decimal comma",
    "day_first": "the day first",
    "month_first": "the month first",
    "unix_seconds": "a count of seconds",
    "julian": "a Julian day",
}
_CURES = {
    DECIMAL: 'Set decimal to "." or ","',
    ORDER: "Set time_format to day_first or month_first",
    COUNT: "Set time_format to spreadsheet, julian or unix_seconds",
    CURRENCY: "Convert the amounts to one currency",
}


class Reading(NamedTuple):
    """The answer to one question, with a cell that it was used for."""

    choice: str
    basis: Literal["proved", "followed", "assumed"]
    place: str
    cell: str

    @property
    def claim(self) -> str:
        meaning = _MEANINGS.get(self.choice, f"the currency {self.choice}")
        return f"{'has' if self.basis == 'proved' else 'was taken to have'} {meaning}"


class Readings:
    """The readings of a file, or of several, by question.

    Args:
        elsewhere: What the rest of the source proves.
        is_trial: Whether the file is only searched for proof, so that an ambiguous cell is passed over.
    """

    def __init__(self, elsewhere: Proof = lambda _: None, is_trial: bool = False) -> None:
        self._elsewhere, self._is_trial = elsewhere, is_trial
        self.used: dict[str, Reading] = {}

    @property
    def choices(self) -> dict[str, str]:
        """The answers that a cell has proved, here or in a file that this one followed, by question."""
        return {question: each.choice for question, each in self.used.items() if each.basis != "assumed"}

    def add(self, readings: Mapping[str, Reading]) -> None:
        """Takes in further readings. Raises an error that names two cells if one contradicts those so far."""
        for question, new in readings.items():
            old = self.used.setdefault(question, new)
            if old.choice != new.choice:
                raise SpilloverError(
                    f'{old.place}: "{old.cell}" {old.claim}, but "{new.cell}" in {new.place} {new.claim}. '
                    f"{_CURES[question]} for this source. If its files really differ, list each kind as a source."
                )
            if old.basis == "assumed" or (old.basis, new.basis) == ("followed", "proved"):
                self.used[question] = new

    def prove(self, question: str, choice: str, place: str, cell: str) -> str:
        """Records a cell that can be read in only one way, and returns that way."""
        self.add({question: Reading(choice, "proved", place, cell[:40])})
        return choice

    def doubt(self, question: str, place: str, cell: str, usual: str | None, either: str = "") -> str | None:
        """Returns the choice for an ambiguous cell: the proved one, or else the `usual` one.

        With neither, it raises an error that ends in `either`, which says what the cell could be and what to set.
        """
        if self._is_trial:
            return None
        proved = self.choices.get(question) or self._elsewhere(question)
        if (choice := proved or usual) is None:
            raise SpilloverError(f'{place}: "{cell[:40]}" could be {either}')
        self.add({question: Reading(choice, "followed" if proved else "assumed", place, cell[:40])})
        return choice
