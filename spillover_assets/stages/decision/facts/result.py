"""One comparison of an arm with control."""

from dataclasses import dataclass

from spillover_assets.config.metrics import Metric
from spillover_assets.config.project import ProjectFile
from spillover_assets.inference.corrections import PRIMARY
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import formulas_of
from spillover_assets.stages.assignments.analysis_plan import definition
from spillover_assets.stages.results.verdicts import raises_alarm
from spillover_assets.warehouse.engine import Row

Interval = tuple[float, float]


@dataclass(frozen=True)
class Result:
    """One arm against control on one metric, by the headline method."""

    row: Row
    """A row of `readouts` or `cohort_readouts`, with the columns of `verdicts`."""
    final: bool
    """The experiment is finished. That does not say which test its verdict rests on."""
    prefix: str
    """The test to decide on, as the names of its columns begin."""
    formula: Formula | None = None
    """None if the project file no longer has the metric as it was measured."""
    entry: Metric | None = None
    """The metric in today's project file, which has its label and unit. It is None if that measures something else."""

    @property
    def label(self) -> str:
        """What a reader sees the metric called."""
        return (self.entry and self.entry.label) or self.row["metric"]

    @property
    def key(self) -> tuple[str, str]:
        return self.row["metric"], self.row["arm"]

    @property
    def margin_verdict(self) -> str | None:
        return self.row.get(f"{self.prefix}margin_verdict")

    @property
    def alarming(self) -> bool:
        return raises_alarm(self.row, self.prefix)

    @property
    def verdict(self) -> str | None:
        return self.row[f"{self.prefix}verdict"]

    @property
    def is_win(self) -> bool:
        """Whether it is of a primary metric, and better."""
        return (self.row["role"], self.verdict) == (PRIMARY, "better")

    @property
    def p_value(self) -> float | None:
        return self.row[f"corrected_{self.prefix}p_value"]

    @property
    def interval(self) -> Interval | None:
        return interval(self.row, self.prefix)

    @property
    def relative_interval(self) -> Interval | None:
        return interval(self.row, f"{self.prefix}relative_")


def as_measured(project: ProjectFile, row: Row) -> tuple[Formula | None, Metric | None]:
    """Returns the formula and the entry of a verdict's metric, unless the project file has changed or lost it."""
    formula = formulas_of(project).get(row["metric"])
    if formula and row["definition"] in (None, definition(formula)):
        return formula, project.metrics[row["metric"]]
    return None, None


def interval(row: Row, prefix: str = "") -> Interval | None:
    low, high = row[f"{prefix}ci_low"], row[f"{prefix}ci_high"]
    return None if low is None or high is None else (low, high)
