"""What a check declares, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any

from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Scope
from spillover_assets.warehouse.engine import Engine


class Gravity(IntEnum):
    """What a failure does to the report's verdict."""

    HARMLESS = 0
    RESERVATION = 1
    FATAL = 2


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


@dataclass(frozen=True, kw_only=True)
class Finding(Outcome):
    check: str


@dataclass(frozen=True)
class Check:
    """A function of what a stage stored. Its name is the check's, and its docstring states what should hold."""

    evaluate: Callable[[Engine, Scope], Outcome]
    subject: str
    """The check's heading in the report, such as "Size of the arms"."""
    failure: str
    """A failure in plain words, such as "The arms are not as large as planned"."""
    consequence: str
    """What a failure means for someone who has to decide."""
    gravity: Gravity = Gravity.RESERVATION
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
        return Finding(bool(found.passed), found.description or self.statement, found.figures, check=self.name)


class Blocked(SpilloverError):
    """A blocking check failed, and the stage stored nothing."""

    def __init__(self, message: str, findings: list[Finding]) -> None:
        super().__init__(f"{message} {' '.join(finding.description for finding in findings)}")
        self.findings = findings
