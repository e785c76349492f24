"""Adds up the stored sums of users' weeks by period, beside those of the same days in their earlier weeks."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from spillover_assets.config.project import days_between
from spillover_assets.inference.cohorts import Totals
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.periods import WEEK
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.results.newcomer_metrics import GROUPS
from spillover_assets.stages.results.period_sums import SUMS
from spillover_assets.stages.results.sums import by_day
from spillover_assets.warehouse.engine import Engine

_FIGURES = Totals._fields


@dataclass(frozen=True)
class Week:
    """One metric's sums in one period, of the users who have reached it by some day."""

    period: int
    is_open: bool
    """Whether anyone is in that week on the day."""
    days: float
    """How many days of the week its users have had, on average."""
    groups: pa.Table
    """The `GROUPS` of each row of the figures. The members' come first."""
    figures: Floats
    earlier: Floats
    """The figures on the same days of those users' earlier weeks. A user counts once for each week."""

    def split(self, figures: Floats) -> tuple[pa.Table, pa.Table]:
        """Returns these figures as the members' rows of `bucket_metrics`, and the rest as in `newcomer_metrics`."""
        rows = pa.table([*self.groups.columns, *figures.T], [*self.groups.column_names, *_FIGURES])
        members = rows["is_own"].null_count
        return rows[:members], rows[members:]


def weeks_by_day(engine: Engine, scope: Scope, design: str, metric: str) -> Iterator[tuple[date, list[Week]]]:
    """Yields each of the scope's days with its periods in order. Without sums, there is one period without rows."""
    cells = _read_cells(engine, scope, design, metric)
    _, firsts = np.unique(cells["place"].to_numpy(), return_index=True)
    groups = cells.select([*GROUPS, "attribute", "segment"]).take(firsts)
    is_own = np.asarray(groups["is_own"].fill_null(True), bool)
    days = tuple(days_between(scope.experiment.start, scope.day))
    so_far = np.zeros((len(np.unique(cells["wave"].to_numpy())), WEEK, len(groups), len(_FIGURES)))
    over = np.zeros((len(days) // WEEK + 1, len(groups), 2 * len(_FIGURES) + 1))
    for day, rows in by_day(cells, days).items():
        wave, place, period, had = (rows[name].to_numpy() for name in ("wave", "place", "period", "had"))
        figures = np.column_stack([rows[name].to_numpy() for name in _FIGURES])
        added, ends = np.column_stack([figures, so_far[wave, had - 1, place], figures[:, -1] * had]), had == WEEK
        so_far[wave, had - 1, place] += figures
        np.add.at(over, (period[ends] - 1, place[ends]), added[ends])
        if day in scope.days:
            sums = over.copy()
            np.add.at(sums, (period[~ends] - 1, place[~ends]), added[~ends])
            weeks = []
            for number, whole in enumerate(sums[: max(1, sums.any(axis=(1, 2)).sum())], start=1):
                kept = np.flatnonzero(whole[:, -1])
                now, earlier, user_days = np.split(whole[kept], [len(_FIGURES), -1], axis=1)
                mean_days = float(user_days[is_own[kept]].sum() / (now[is_own[kept], -1].sum() or 1))
                weeks.append(Week(number, number in period, mean_days, groups.take(kept), now, earlier))
            yield day, weeks


def _read_cells(engine: Engine, scope: Scope, design: str, metric: str) -> pa.Table:
    """Returns the stored sums that the scope's days need: those of whole weeks, and those of the same weekdays.

    `wave` numbers the days of entry, and `place` the groups. The order fixes the last digits of their sums.
    """
    return engine.read_arrow(
        f"""
        SELECT * EXCLUDE (experiment, metric), NULL AS attribute, NULL AS segment, day - week_start + 1 AS had,
            (week_start - entered) // {WEEK} + 1 AS period, dense_rank() OVER (ORDER BY entered) - 1 AS wave,
            dense_rank() OVER (ORDER BY is_own IS NOT NULL, {", ".join(GROUPS)}) - 1 AS place
        FROM {SUMS} WHERE experiment = $name AND design = $design AND metric = $metric AND day <= $last
            AND (had = {WEEK} OR {engine.among("isodow(day)", {day.isoweekday() for day in scope.days})})
        ORDER BY day, wave
        """,
        name=scope.name,
        design=design,
        metric=metric,
        last=scope.day,
    )
