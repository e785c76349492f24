"""The effect at full rollout, as far as it is stored and current."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from statistics import NormalDist

from spillover_assets.inference.corrections import correct_family
from spillover_assets.inference.estimate import OK
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.decision.facts.result import Interval, Result, interval
from spillover_assets.warehouse.engine import Row


@dataclass(frozen=True)
class Launch:
    """The effect at full rollout on one metric: everyone in one arm, against everyone in control."""

    row: Row
    """A row of `full_rollout`."""
    points: list[Row]
    """Its rows of `exposure_response`: control's first, and by rising exposure."""
    spillover_p_value: float | None
    """The test of spillover, with Holm's correction for all of the day's metrics and arms."""

    @property
    def withheld(self) -> bool:
        return self.row["status"] != OK

    @property
    def interval(self) -> Interval | None:
        return interval(self.row)

    @property
    def relative_interval(self) -> Interval | None:
        return interval(self.row, "relative_")

    def leads(self, readout: Result) -> bool:
        """Whether a reader should get this figure first, because it is expected to be closer than the readout.

        The readout's expected squared error is its variance and its squared bias. The squared gap between the two
        figures estimates that bias, once the variance that this figure adds is taken from it. A readout whose gain
        comes at other users' cost is known to overstate a launch.
        """
        if self.withheld or not readout.interval:
            return False
        own, theirs = self.row["std_error"] ** 2, readout.row["std_error"] ** 2
        squared_bias = (self.row["effect"] - readout.row["effect"]) ** 2 - max(own - theirs, 0)
        return bool(self.row["at_others_cost"]) or own < theirs + squared_bias

    def has_clear_spillover(self, alpha: float) -> bool:
        """Whether the data tell the spillover from the direct effect: its test rejects, and it is clear of zero."""
        if self.withheld or self.spillover_p_value is None or self.spillover_p_value >= alpha:
            return False
        error = self.row["spillover_std_error"] or self.row["std_error"]  # formats before 10 have only the latter
        return abs(self.row["spillover_effect"]) > NormalDist().inv_cdf(1 - alpha / 2) * error

    def side(self, treated: bool) -> list[Row]:
        """The points of the treatment arm, or those of control."""
        return [point for point in self.points if point["treated"] == treated]


def is_stale(freshness: Freshness, name: str, day: date | None, stage: str = "full_rollout") -> bool:
    """Whether the day's stored figures no longer follow from the project file and the events.

    An experiment that has left the project file has nothing to follow from, and keeps its figures.
    """
    partition = Partition(stage, name, day)
    return (
        partition in freshness.stored and name in freshness.project.experiments and not freshness.is_current(partition)
    )


def read_launches(freshness: Freshness, name: str, day: date | None) -> dict[tuple[str, str], Launch]:
    """Returns the day's effects at full rollout by metric and arm, or none if they are stale or not stored."""
    if is_stale(freshness, name, day):
        return {}

    def read(table: str, order: str) -> list[Row]:
        sql = f"FROM {table} WHERE experiment = $name AND day = $day ORDER BY {order}"
        return freshness.engine.read(sql, name=name, day=day)

    points = defaultdict(list)
    for point in read("exposure_response", "treated, exposure, outcome"):
        points[point["metric"], point["arm"]].append(point)
    rows = {(row["metric"], row["arm"]): row for row in read("full_rollout", "metric, arm")}
    corrected = correct_family([row["spillover_p_value"] for row in rows.values()], "holm")
    return {key: Launch(row, points[key], p_value) for (key, row), p_value in zip(rows.items(), corrected, strict=True)}
