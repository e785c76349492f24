"""Carries each comparison's sequential test from day to day, whether the days are made together or one by one."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date

import numpy as np
from numpy.typing import NDArray

from spillover_assets.config.project import DAY
from spillover_assets.inference.estimate import OK, Estimate
from spillover_assets.inference.looks import NO_FIGURES, Look, Looks
from spillover_assets.pipeline.scope import Scope
from spillover_assets.warehouse.engine import Engine, Row

LOOKS = "bookkeeping.looks"

_ONE_METRIC = "experiment = $experiment AND design = $design AND metric = $metric"
_COMPARISON = ("attribute", "segment", "arm", "method")
Comparison = tuple[str | None, ...]
"""The values of those columns."""


class MetricLooks:
    """The looks at one metric in one design. `planned_end` is the end that was set at the first readout."""

    def __init__(
        self, engine: Engine, scope: Scope, design: str, metric: str, planned_end: date | None, table: str = LOOKS
    ) -> None:
        self._engine, self._scope, self._planned_end, self._table = engine, scope, planned_end, table
        self._key = {"experiment": scope.name, "design": design, "metric": metric}
        self._looks: dict[Comparison, Looks] = defaultdict(Looks)
        self._rows: list[Row] = []

    def days(self) -> Iterator[date]:
        """The scope's days. It reads the stored looks before each run of consecutive days, and adds to them after."""
        days = set(self._scope.days)
        for day in self._scope.days:
            if day - DAY not in days:
                self._resume(day)
            yield day
            if day + DAY not in days:
                self._engine.write(self._table, self._rows, **self._key)
                self._rows = []

    def add(
        self, day: date, comparison: Comparison, buckets: NDArray[np.int64], estimate: Estimate
    ) -> dict[str, float | None]:
        """The sequential figures of a day's estimate, by column."""
        if estimate.status != OK:
            return NO_FIGURES
        looks, alpha = self._looks[comparison], self._scope.experiment.alpha
        figures = looks.add(self._number(day), buckets, estimate, alpha, day == self._planned_end)
        self._rows.append(dict(zip(_COMPARISON, comparison, strict=True)) | {"day": day} | vars(looks.last))
        return figures

    def _number(self, day: date) -> int:
        return (day - self._scope.experiment.start).days + 1

    def _resume(self, day: date) -> None:
        self._looks.clear()
        for row in self._engine.read(
            f"""
            SELECT {", ".join(_COMPARISON)}, list(day ORDER BY day) AS days,
                list(correlation ORDER BY day) AS correlations,
                arg_max(buckets, day) AS buckets, arg_max(errors, day) AS errors
            FROM {self._table} WHERE {_ONE_METRIC} AND day < $day GROUP BY ALL
            """,
            day=day,
            **self._key,
        ):
            earlier = zip(map(self._number, row["days"]), row["correlations"], strict=True)
            last = Look(row["correlations"][-1], np.array(row["buckets"]), np.array(row["errors"]))
            self._looks[tuple(row[name] for name in _COMPARISON)] = Looks(earlier, last)
