"""What a stage is asked to write, and what its checks find.

A stage is a module of this package with the name of its asset. It has:

- `TABLES`: those that it fills, its own first. Their partitions are cleared before `write`, in the same transaction.
- `write(engine, scope)`: adds the rows of the scope.
- `CHECKS` and `check(engine, scope)`, if it has any: the names with what should hold, and a `Finding` for each.
"""

from dataclasses import dataclass, field
from datetime import date
from typing import Any

from spillover_assets.config.experiments import Experiment
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError


@dataclass(frozen=True)
class Scope:
    project: ProjectFile
    name: str = ""
    """The experiment's, in a stage that belongs to one."""
    days: tuple[date, ...] = ()
    """In order, and not always consecutive. For a snapshot stage, the one snapshot."""

    @property
    def experiment(self) -> Experiment:
        return self.project.experiments[self.name]

    @property
    def day(self) -> date:
        """The last."""
        return self.days[-1]


@dataclass(frozen=True)
class Finding:
    check: str
    passed: bool
    description: str
    """A sentence that stands alone, with the offending values."""
    figures: dict[str, Any] = field(default_factory=dict)

    def blocks(self, project: ProjectFile) -> bool:
        return not self.passed and self.check in project.checks.block_on


class Blocked(SpilloverError):
    """A blocking check failed, and the stage stored nothing."""

    def __init__(self, message: str, findings: list[Finding]) -> None:
        super().__init__(message)
        self.findings = findings
