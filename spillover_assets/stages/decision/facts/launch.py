"""The effect at full rollout, as far as it is stored and current."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date

from spillover_assets.inference.estimate import OK
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.decision.facts.result import Interval, interval
from spillover_assets.warehouse.engine import Row

STAGE = "full_rollout"


@dataclass(frozen=True)
class Launch:
    """The effect at full rollout on one metric: everyone in one arm, against everyone in control."""

    row: Row
    """A row of `full_rollout`."""
    points: list[Row]
    """Its rows of `exposure_response`: control's first, and by rising exposure."""

    @property
    def withheld(self) -> bool:
        return self.row["status"] != OK

    @property
    def interval(self) -> Interval | None:
        return interval(self.row)

    @property
    def relative_interval(self) -> Interval | None:
        return interval(self.row, "relative_")

    def side(self, treated: bool) -> list[Row]:
        """The points of the treatment arm, or those of control."""
        return [point for point in self.points if point["treated"] == treated]


def is_stale(freshness: Freshness, name: str, day: date | None) -> bool:
    """Whether the day's stored figures no longer follow from the project file and the events.

    An experiment that has left the project file has nothing to follow from, and keeps its figures.
    """
    partition = Partition(STAGE, name, day)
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
    return {key: Launch(row, points[key]) for key, row in rows.items()}
