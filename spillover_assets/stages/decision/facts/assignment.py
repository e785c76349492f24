"""How an experiment's users were put in arms, and how well that kept spillover inside them."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import cached_property

from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.warehouse.engine import Engine, Row


@dataclass(frozen=True)
class Assignment:
    engine: Engine
    name: str
    day: date | None
    """The last day that the report shows."""
    frozen: Frozen | None
    """None until users are assigned."""

    @property
    def designs(self) -> dict[str, dict[str, float]]:
        return self.frozen.designs if self.frozen else {}

    @property
    def cap(self) -> int | None:
        """The most users that one of the clusters may have. An imported assignment has no cap."""
        return self.frozen.max_cluster_size if self.frozen else None

    @cached_property
    def choice(self) -> Row | None:
        """The design that `max_cluster_size: auto` chose, or None for a cap that was given."""
        return next(iter(self._read("FROM design_choices WHERE experiment = $name AND chosen")), None)

    @property
    def is_by_user(self) -> bool:
        """Whether users were randomised one by one: as planned, or because auto found no clusters worth having."""
        return list(self.designs) == ["user"] or (self.choice is not None and self.cap == 1)

    @cached_property
    def containment(self) -> dict[tuple[str, str], list[Row]]:
        """The daily rows of `containment` by design and arm, each with the WGSR that was expected."""
        rows = defaultdict(list)
        for row in self._read("""
            SELECT containment.*, expected.wgsr AS expected_wgsr
            FROM containment LEFT JOIN expected_containment AS expected USING (experiment, design, arm)
            WHERE experiment = $name AND day <= $day ORDER BY day
        """):
            rows[row["design"], row["arm"]].append(row)
        return {(design, arm): rows[design, arm] for design, arm in self._arms if (design, arm) in rows}

    @property
    def late_users(self) -> int:
        """How many people have been seen whom the assignment did not know. An imported one does not say."""
        return next((rows[-1]["late_users"] or 0 for rows in self.containment.values()), 0)

    @property
    def has_wgsr(self) -> bool:
        return any(row["wgsr"] is not None for rows in self.containment.values() for row in rows)

    @property
    def least_contrast(self) -> float | None:
        """The exposure contrast of the arm that keeps least spillover in the design by cluster, on the last day."""
        found = (rows[-1]["exposure_contrast"] for (design, _), rows in self.containment.items() if design == "cluster")
        return min((contrast for contrast in found if contrast is not None), default=None)

    @cached_property
    def arms(self) -> list[Row]:
        """The size of each arm, including the users of a ramp's later steps."""
        rows = self._read("""
            SELECT design, arm, sum(size * units) AS users, sum(units) AS units FROM unit_sizes
            WHERE experiment = $name GROUP BY ALL
        """)
        counts = {(row["design"], row["arm"]): row for row in rows}
        return [
            {"design": design, "arm": arm, "share": self.designs[design][arm], "users": 0, "units": 0}
            | counts.get((design, arm), {})
            for design, arm in self._arms
        ]

    @cached_property
    def cluster_sizes(self) -> dict[int, int]:
        """How many of the clusters in an arm have each size."""
        rows = self._read("""
            SELECT size, sum(units) AS units FROM unit_sizes WHERE experiment = $name AND design = 'cluster'
            GROUP BY size ORDER BY size
        """)
        return {row["size"]: row["units"] for row in rows}

    @cached_property
    def stabilities(self) -> dict[date, float]:
        """Each snapshot's stability. It is empty for an imported assignment, which used no snapshot."""
        if not (self.frozen and self.frozen.snapshot):
            return {}
        sql = "FROM cluster_quality WHERE snapshot <= $last AND stability IS NOT NULL ORDER BY snapshot"
        return {row["snapshot"]: row["stability"] for row in self._read(sql, last=self.day or self.frozen.snapshot)}

    @property
    def _arms(self) -> list[tuple[str, str]]:
        return [(design, arm) for design, shares in self.designs.items() for arm in shares]

    def _read(self, sql: str, **values: object) -> list[Row]:
        return self.engine.read(sql, name=self.name, day=self.day, **values)
