"""What a check declares, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import Any

from spillover_assets.errors import SpilloverError, printable
from spillover_assets.pipeline.scope import Scope
from spillover_assets.warehouse.engine import Engine


class Consequence(StrEnum):
    """What a failed check does to the decision, from the mildest to the gravest."""

    UNCHANGED = "unchanged"
    """The failure says nothing about the experiment's result."""
    RESERVATION = "ship_with_reservations"
    """The result is true, but leaves something out."""
    WAIT = "wait"
    """More data is on its way."""
    INVALID = "invalid"
    """The data could have made the difference between the arms."""

    @property
    def rank(self) -> int:
        return list(Consequence).index(self)


class Blocking(Enum):
    """What a failure does when the project file lists the check under `checks.block_on`."""

    STORES_NOTHING = auto()
    """The stage fails, and its transaction is rolled back."""
    UP_TO_THE_STAGE = auto()
    """The code of a stage asks `Stage.blockers`, and withholds what it must."""


@dataclass(frozen=True)
class Outcome:
    passed: bool
    description: str = ""
    """A sentence that stands alone, with the offending values. If it is empty, the check's statement is shown."""
    figures: dict[str, Any] = field(default_factory=dict)
    consequence: Consequence | None = None
    """What this failure does to the decision, where that depends on its size. None leaves it to the check."""


@dataclass(frozen=True, kw_only=True)
class Finding(Outcome):
    check: str
    consequence: Consequence = Consequence.UNCHANGED


@dataclass(frozen=True)
class Check:
    """A function of what a stage stored. Its name is the check's, and its docstring states what should hold.

    A check of an experiment's stage stands in, for that experiment, for the project's check of the same name.
    """

    evaluate: Callable[[Engine, Scope], Outcome]
    subject: str
    """The check's heading in the report, such as "Size of the arms"."""
    failure: str
    """A failure in plain words, such as "The arms are not as large as planned"."""
    risk: str
    """What a failure means for someone who has to decide."""
    consequence: Consequence = Consequence.RESERVATION
    blocking: Blocking | None = None
    """None for a check that may not block."""
    needs_figures: bool = False
    """A pass without figures only means that there was nothing to measure, and the report says so."""
    applies: Callable[[Scope], bool] = lambda _: True
    """The report of an experiment leaves the check out where this is false."""

    @property
    def name(self) -> str:
        return self.evaluate.__name__

    @property
    def statement(self) -> str:
        return " ".join((self.evaluate.__doc__ or self.subject).split())

    def __call__(self, engine: Engine, scope: Scope) -> Finding:
        found = self.evaluate(engine, scope)
        message = printable(f"{scope.name}: " * bool(scope.name) + (found.description or self.statement))
        consequence = Consequence.UNCHANGED if found.passed else found.consequence or self.consequence
        return Finding(bool(found.passed), message, found.figures, check=self.name, consequence=consequence)


class Blocked(SpilloverError):
    """A blocking check failed, and the stage stored nothing."""

    def __init__(self, message: str, findings: list[Finding]) -> None:
        super().__init__(f"{message} {' '.join(finding.description for finding in findings)}")
        self.findings = findings
