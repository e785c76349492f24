"""Puts the newcomers' stored sums beside the members' buckets."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spillover_assets.inference.cohorts import Buckets, Totals
from spillover_assets.inference.methods import Sums
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.stages.results.newcomer_metrics import GROUPS, SUMS
from spillover_assets.stages.results.sums import ArmBuckets, by_day
from spillover_assets.warehouse.engine import Engine


@dataclass(frozen=True)
class Pair:
    """Control and one other arm, with their members and newcomers."""

    buckets: Buckets
    identities: NDArray[np.int64]
    """A number for each bucket, which is the same on every day."""
    newcomers: tuple[int, int]
    """How many newcomers count who are themselves in control, and in the other arm."""


def newcomer_sums(engine: Engine, scope: Scope, design: str, metric: str) -> dict[date, pa.Table]:
    """Returns each day's stored rows of one metric in one design."""
    rows = engine.read_arrow(
        f"""
        FROM {SUMS} WHERE experiment = $name AND design = $design AND metric = $metric
            AND {engine.among("day", scope.days)} ORDER BY day, {", ".join(GROUPS)}
        """,
        name=scope.name,
        design=design,
        metric=metric,
    )
    return by_day(rows, scope.days)


def pair_of(scope: Scope, frozen: Frozen, key: dict[str, str], arm: str, members: ArmBuckets, rows: pa.Table) -> Pair:
    """Joins the `members` of all arms with the newcomers' `rows`. `key` has their design and metric."""
    control, experiment = scope.experiment.control, scope.experiment
    members, shares = members.of_arms(control, arm), frozen.shares_on(experiment, key["design"], experiment.start)
    arms, traffic = rows["arm"].to_numpy(), shares[control] + shares[arm]
    figures = np.column_stack([rows[name].to_numpy() for name in Totals._fields]).astype(float)
    overlap, interplay = (Totals(*traffic * rows[name].to_numpy() @ figures) for name in ("overlap", "interplay"))
    is_here = (arms == control) | (arms == arm)
    theirs = 2 * rows["bucket"].fill_null(0).to_numpy().astype(np.int64) + (arms == arm)
    identities = members.identities(arm)
    if is_here.any():  # a bucket that no newcomer fell in is an outcome too
        identities = np.union1d(identities, theirs[is_here] if frozen.layout is None else range(2 * experiment.buckets))
        identities = identities[np.argsort(identities % 2, kind="stable")]
    order, treated = np.argsort(identities), identities % 2 == 1

    def spread(sums: Sums, wanted: NDArray[np.int64]) -> Sums:
        return sums.grouped(order[np.searchsorted(identities, wanted, sorter=order)], len(identities))

    with_members, is_own = (np.asarray(rows[name], bool) for name in ("with_members", "is_own"))
    brought, apart = (
        spread(Sums(*figures[each].T), theirs[each]) for each in (is_here & with_members, is_here & ~with_members)
    )
    planned = np.where(treated, shares[arm], shares[control]) / traffic / experiment.buckets
    is_ratio = scope.formulas[key["metric"]].denominator is not None
    buckets = Buckets(
        treated, planned, spread(members.sums, members.identities(arm)), brought, apart, overlap, is_ratio, interplay
    )
    in_control, in_arm = (int(figures[is_own & (arms == each), -1].sum()) for each in (control, arm))
    return Pair(buckets, identities, (in_control, in_arm))
