"""Whether the logs show as many of each arm's users as of control's, and know the ids in the project's files."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.config.project import DAY, days_between
from spillover_assets.inference.presence import gap_in_users_seen
from spillover_assets.metrics.base import Measure
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.metrics.shares import Penetration, Retention
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import members, read_frozen
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.events.users import USERS_AS_FROZEN
from spillover_assets.stages.results.id_matches import write_matches
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Tally
from spillover_assets.warehouse.engine import Engine, Row

ALARM_LEVEL = 0.001
"""For all of a day's comparisons together. Days are alike, so a month of looks raises a false alarm in about 1%."""
LEAST_LOSS_IN_CONTROL = 0.1
"""Control lacks users if this share of its regulars is missing, however many the other arm lacks."""

_HISTORY_DAYS = 14
_REGULARS_UNSEEN = 0.02
# The second finds a loss that began after most users had been seen once.
_SPANS: list[Measure] = [Penetration(), Retention(days=7)]


def _pre_period(scope: Scope) -> list[date]:
    return scope.days_before(_HISTORY_DAYS)


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[
        assignments,
        interactions.since_start(),
        interactions.on(_pre_period, gaps_allowed=True),
        USERS_AS_FROZEN,
    ],
    tables=["presence", "id_matches"],
)
def presence(engine: Engine, scope: Scope) -> None:
    """How many of each arm's users have events of their own, and how many ids of each file the logs know."""
    engine.progress(f"Users seen in {scope.name}")
    designs, pre_period = read_frozen(engine, scope.name).designs, _pre_period(scope)
    first = min(pre_period, default=scope.experiment.start)
    metrics = UserMetrics(engine, _with_history(engine, scope, first), _SPANS, scope.experiment.start, scope.day)
    keys = ["design", "arm", "unit_group", "entry", "active_days", "last_active"]
    seen = ", ".join(
        f"CAST({metrics.column(span)} AS DOUBLE) AS seen_in_{span.window_days or 'all'}" for span in _SPANS
    )
    for day, sums in metrics.summed(scope.days, keys):
        cells = engine.query(f"SELECT {', '.join(keys)}, users, {seen} FROM ({sums}) AS v ORDER BY {', '.join(keys)}")
        engine.write("presence", compare_arms(cells, designs, day, pre_period), experiment=scope.name, day=day)
    metrics.close()
    engine.drop(metrics.members)
    write_matches(engine, scope, first)


def _with_history(engine: Engine, scope: Scope, first: date) -> str:
    """A scratch table of the members and their activity since `first`. Units are hashed into 256 groups an arm."""
    last = scope.experiment.start - DAY
    group = "substr(md5(unit), 1, 2) AS unit_group"
    assigned = f"(SELECT user_id, design, arm, entry, {group} FROM {members(engine, scope.name)} AS m)"
    bits = {day: 1 << number for number, day in enumerate(days_between(first, last))}
    history = counts_of(engine, first, last).totals(assigned, {"days": Tally(None, bits, as_bits=True)})
    table = engine.scratch(f"""
        SELECT *, CAST(bit_count(days) AS BIGINT) AS active_days,
            {engine.bind(first)} + CAST(floor(log2(days | 1) + 1e-9) AS INTEGER) AS last_active
        FROM {history}
    """)
    engine.drop(history)
    return table


def compare_arms(cells: pa.Table, designs: dict[str, dict[str, float]], day: date, pre_period: list[date]) -> list[Row]:
    """A day's rows of `presence`, from the users seen in each cell: a group's users with the same entry and history."""
    return [row for span in _SPANS for row in _comparisons(_columns(cells, span, day, pre_period), designs, span)]


def _columns(cells: pa.Table, span: Measure, day: date, pre_period: list[date]) -> dict[str, NDArray[Any]]:
    """The cells that have had all of the span's days, each with its cohort and whether it holds regulars."""
    seen = f"seen_in_{span.window_days or 'all'}"
    counted = cells.filter(cells[seen].is_valid())
    columns = {name: counted[name].to_numpy() for name in counted.column_names}
    days_in = (np.datetime64(day) - columns["entry"]).astype(int) + 1
    days = np.minimum(days_in, span.window_days or days_in)
    idle = (np.datetime64(max(pre_period, default=date.max)) - columns["last_active"]).astype(int)
    doublings = np.ceil(np.log2(1 + np.array([days_in, columns["active_days"], idle + 1])))
    unseen = (1 - columns["active_days"] / (len(pre_period) + 1)) ** days
    return columns | {
        "seen": columns[seen],
        "cohort": [10_000, 100, 1] @ doublings,
        "regular": unseen <= _REGULARS_UNSEEN,
    }


def _comparisons(cells: dict[str, NDArray[Any]], designs: dict[str, dict[str, float]], span: Measure) -> Iterator[Row]:
    for design, (control, *others) in designs.items():
        for arm, regulars in ((arm, regulars) for arm in others for regulars in (False, True)):
            rows = (cells["design"] == design) & ((cells["arm"] == control) | (cells["arm"] == arm))
            if not (rows := rows & cells["regular"] if regulars else rows).any():
                continue
            people, seen, treated = cells["users"][rows], cells["seen"][rows], cells["arm"][rows] == arm
            groups = _numbered(2 * _numbered(cells["unit_group"][rows].astype(str)) + treated)
            gap = gap_in_users_seen(people, seen, _numbered(cells["cohort"][rows]), groups, treated)
            counts = {
                f"{side}_{figure}": int(values @ its_rows)
                for side, its_rows in (("control", ~treated), ("treatment", treated))
                for figure, values in (("users", people), ("seen", seen))
            }
            key = {"design": design, "arm": arm, "last_days": span.window_days, "regulars": regulars}
            yield key | counts | gap._asdict()


def _numbered(values: NDArray[Any]) -> NDArray[np.intp]:
    return np.unique(values, return_inverse=True)[1]


def possible_losses(rows: list[Row]) -> list[tuple[float, Row]]:
    """The comparisons that point to a loss, in their order, each with its p-value after Bonferroni's correction."""
    return [
        (min(1.0, len(rows) * row["p_value"]), row)
        for row in rows
        if row["difference"] < 0 or (row["regulars"] and _control_lacks_regulars(row))
    ]


def _control_lacks_regulars(row: Row) -> bool:
    """A good feature also leaves control with fewer users seen. But it hardly halves the regulars who stay away."""
    control, treated = (1 - row[f"{side}_seen"] / row[f"{side}_users"] for side in ("control", "treatment"))
    return bool(row["difference"] > (_REGULARS_UNSEEN if control > 2 * treated else LEAST_LOSS_IN_CONTROL))
