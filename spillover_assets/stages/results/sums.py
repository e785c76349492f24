"""Joins a day's bucket sums to their covariates."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.methods import Sums
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.covariates.covariates import SAMPLE, SUMS, unpacked
from spillover_assets.stages.covariates.learning import adjustment, as_cells, counting, numbered, user_outcomes
from spillover_assets.stages.newcomers.newcomers import metrics_since_start
from spillover_assets.stages.results.bucket_metrics import stored_caps
from spillover_assets.warehouse.engine import Engine

_KEYS = ["attribute", "segment", "arm", "bucket"]
_ONE_METRIC = "experiment = $name AND design = $design AND metric = $metric"

Segment = tuple[str | None, str | None]
"""An attribute and its value. Both are None for all members."""
ALL_MEMBERS: Segment = (None, None)

SampleOutcomes = tuple[Floats, Floats, NDArray[np.intp]]
"""The numerator, the denominator and the numbered arm of each user that the model learns from."""


@dataclass(frozen=True)
class ArmBuckets:
    """The buckets of all arms, with each one's arm and its number within that arm."""

    sums: Sums
    arms: NDArray[np.object_]
    numbers: NDArray[np.int64]

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "ArmBuckets":
        return ArmBuckets(self.sums.take(rows), self.arms[rows], self.numbers[rows])

    def of_arms(self, control: str, arm: str) -> "ArmBuckets":
        return self.take((self.arms == arm) | (self.arms == control))

    def identities(self, arm: str) -> NDArray[np.int64]:
        """A number for each bucket of this arm and of control, which is the same on every day."""
        identities: NDArray[np.int64] = 2 * self.numbers + (self.arms == arm)
        return identities


def sample_outcomes(engine: Engine, scope: Scope, design: str) -> dict[date, dict[str, SampleOutcomes]]:
    """Each day's outcomes of the users that the model learns from, in order of their ids. Empty if there are none."""
    users = engine.read_arrow(
        f"SELECT DISTINCT user_id, entry FROM {SAMPLE} WHERE experiment = $name AND design = $design ORDER BY user_id",
        name=scope.name,
        design=design,
    )
    if not len(users):
        return {}
    formulas, sample = scope.formulas, engine.upload(users)
    assigned = engine.query(
        f"SELECT user_id, arm FROM {members(engine, scope.name)} AS m JOIN {sample} USING (user_id)"
    )
    arms = numbered(assigned["arm"].take(pc.index_in(users["user_id"], assigned["user_id"])))
    metrics = metrics_since_start(engine, scope, sample)
    outcomes = {}
    for day in scope.days:
        values, caps = f"({metrics.on(day)})", stored_caps(engine, scope, day)
        found = user_outcomes(metrics, values, users["user_id"], formulas, caps)
        outcomes[day] = {metric: (*parts, arms) for metric, parts in found.items()}
    metrics.close()
    engine.drop(sample)
    return outcomes


class _Cells:
    """Sums of features, with the keys of the bucket that each row belongs to."""

    def __init__(self, rows: pa.Table) -> None:
        self.cells, self.keys = as_cells(rows, unpacked(rows)), _joined_keys(rows)


class MetricSums:
    """One metric in one design."""

    def __init__(self, engine: Engine, scope: Scope, design: str, metric: str) -> None:
        self._engine, self._formula, self._days = engine, scope.formulas[metric], scope.days
        self._key = {"name": scope.name, "design": design, "metric": metric}
        cells = self._read(f"SELECT * FROM {SUMS} WHERE {_ONE_METRIC} ORDER BY {', '.join(_KEYS)}, entry, fold")
        sample = self._read(f"SELECT * FROM {SAMPLE} WHERE {_ONE_METRIC} ORDER BY user_id")
        self._adjustment, self._cells = None, None
        if len(sample):
            chosen = self._read(f"SELECT position FROM covariates WHERE {_ONE_METRIC} AND rank > 1 ORDER BY rank")
            self._adjustment = adjustment(sample, unpacked(sample), self._formula, chosen["position"].to_pylist())
            self._cells = _Cells(cells)

    def _read(self, sql: str) -> pa.Table:
        return self._engine.read_arrow(sql, **self._key)

    @cached_property
    def _rows(self) -> dict[date, pa.Table]:
        figures, days = "day, arm, bucket, numerator, denominator, users", self._engine.among("day", self._days)
        rows = self._read(f"""
            SELECT NULL AS attribute, NULL AS segment, {figures} FROM bucket_metrics WHERE {_ONE_METRIC} AND {days}
            UNION ALL
            SELECT attribute, segment, {figures} FROM segment_metrics WHERE {_ONE_METRIC} AND {days}
            ORDER BY day, attribute NULLS FIRST, segment, arm, bucket
        """)
        return by_day(rows, self._days)

    def on(self, day: date, outcomes: SampleOutcomes | None) -> dict[Segment, ArmBuckets]:
        """`ALL_MEMBERS`, even with no bucket, and each segment. `outcomes` are the sample's."""
        rows = self._rows[day]
        buckets = self._adjusted(day, outcomes, rows, self._cells)
        positions: dict[Segment, list[int]] = {ALL_MEMBERS: []}
        for position, segment in enumerate(
            zip(rows["attribute"].to_pylist(), rows["segment"].to_pylist(), strict=True)
        ):
            positions.setdefault(segment, []).append(position)
        return {segment: buckets.take(np.array(its_rows, dtype=np.intp)) for segment, its_rows in positions.items()}

    def of_some(self, day: date, outcomes: SampleOutcomes | None, rows: pa.Table, cells: pa.Table | None) -> ArmBuckets:
        """For some of the users, whose `rows` are as in `bucket_metrics` and whose `cells` are as in `SUMS`."""
        return self._adjusted(day, outcomes, rows, _Cells(cells) if cells else None)

    def covariates(self, day: date, outcomes: SampleOutcomes | None) -> Sums | None:
        """Returns all members' covariates for `of_entered`, from a user model that learns from the day's outcomes."""
        return self._covariates(day, outcomes, self._cells)

    def of_entered(self, day: date, covariates: Sums | None, rows: pa.Table) -> ArmBuckets:
        """Returns the buckets of the members who had entered by `day`, given their `rows` of any later days."""
        return self._joined(day, covariates, rows, self._cells)

    def _adjusted(self, day: date, outcomes: SampleOutcomes | None, rows: pa.Table, known: _Cells | None) -> ArmBuckets:
        return self._joined(day, self._covariates(day, outcomes, known) if len(rows) else None, rows, known)

    def _covariates(self, day: date, outcomes: SampleOutcomes | None, known: _Cells | None) -> Sums | None:
        if self._adjustment is None or not known or outcomes is None:
            return None
        return self._adjustment.covariates(known.cells, *outcomes, day.toordinal())

    def _joined(self, day: date, covariates: Sums | None, rows: pa.Table, known: _Cells | None) -> ArmBuckets:
        sums = Sums(*(rows[name].to_numpy().astype(float) for name in ("numerator", "denominator", "users")))
        if covariates and known and len(rows):
            buckets = pc.index_in(known.keys, _joined_keys(rows)).fill_null(len(rows)).to_numpy().astype(np.intp)
            buckets[~counting(known.cells, self._formula, day)] = len(rows)
            sums = sums.adjusted_by(covariates, buckets)
        return ArmBuckets(sums, np.array(rows["arm"].to_pylist(), object), rows["bucket"].to_numpy().astype(np.int64))


def by_day(rows: pa.Table, days: tuple[date, ...]) -> dict[date, pa.Table]:
    """Splits rows that are in order of their `day`. A day may have none."""
    stored, wanted = rows["day"].to_numpy(), np.array(days, "datetime64[D]")
    spans = (np.searchsorted(stored, wanted, side) for side in ("left", "right"))
    return {day: rows[first:end] for day, first, end in zip(days, *spans, strict=True)}


def _joined_keys(rows: pa.Table) -> pa.ChunkedArray:
    parts = [rows[key].cast(pa.string()).fill_null("") for key in _KEYS if key in rows.column_names]
    return pc.binary_join_element_wise(*parts, "\0")
