"""Users who have no outcome. They are left out of a metric unless that could have made the arms differ."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.estimate import FIGURES, Floats, compare
from spillover_assets.inference.user_level.analyze import analyze
from spillover_assets.inference.user_level.arguments import Draw, read_draw
from spillover_assets.inference.user_level.columns import as_numbers

UNEVEN_GAPS = "uneven_gaps"
"""The status of a comparison that is withheld, since one arm's extra gaps could explain its difference."""
_LEVEL = 0.01


class Gaps(NamedTuple):
    note: str | None = None
    withhold: bool = False


def judge_gaps(outcome: Floats, sizes: Floats | None, draw: Draw, arm: int) -> Gaps:
    """Counts the users whose outcome or denominator is NaN, and says whether this arm can be compared with control."""
    sizes = np.ones(len(outcome)) if sizes is None else sizes
    lacking = np.isnan(outcome + sizes)
    if not lacking.any():
        return Gaps()
    note = f"Users with no outcome are left out of this metric: {lacking.sum():,} of {len(lacking):,}."
    shares = {each: lacking[draw.arm_of[draw.clusters] == each].mean() for each in (arm, draw.control)}
    if not _sign(lacking * 1.0, np.ones(len(lacking)), draw, arm):
        return Gaps(note)
    note += f" The gaps differ by arm, with {shares[arm]:.1%} of this one and {shares[draw.control]:.1%} of control"
    if _holds_at_bounds(outcome, sizes, draw, arm, shares):
        return Gaps(f"{note}. They could change the effect's size, but not its sign.")
    cure = "Write 0 if a user did nothing, or else restore their outcomes."
    return Gaps(f"{note}, which could explain any difference between those who remain. {cure}", withhold=True)


def _holds_at_bounds(outcome: Floats, sizes: Floats, draw: Draw, arm: int, shares: dict[int, float]) -> bool:
    """Whether the arms still differ when the fuller one loses as many users, from either end, after Lee (2009)."""
    counted, (fuller, emptier) = ~np.isnan(outcome + sizes), sorted(shares, key=shares.__getitem__)
    rows = np.flatnonzero(counted & (draw.arm_of[draw.clusters] == fuller))
    ratio = outcome[rows].sum() / (sizes[rows].sum() or 1)
    # Ties are broken at random, so that those who are trimmed are not whole clusters.
    rows = np.random.default_rng(0).permutation(rows)
    ranked = rows[np.argsort(outcome[rows] - ratio * sizes[rows], kind="stable")]
    extra = round(len(rows) * (shares[emptier] - shares[fuller]) / (1 - shares[fuller]))
    signs = set()
    for trimmed in ranked[:extra], ranked[len(rows) - extra :]:
        kept = counted & ~np.isin(np.arange(len(counted)), trimmed)
        signs.add(_sign(np.where(kept, outcome, 0), np.where(kept, sizes, 0), draw, arm))
    return signs in ({1}, {-1})


def _sign(values: Floats, sizes: Floats, draw: Draw, arm: int) -> int:
    """The sign of the arm's difference from control in a ratio of sums, or 0 unless a test by cluster shows one."""
    pair = np.isin(draw.arm_of, (draw.control, arm))
    sums, totals = (np.bincount(draw.clusters, each)[pair].astype(float) for each in (values, sizes))
    found = compare(sums, totals, draw.arm_of[pair] == arm)
    return int(np.sign(found.effect or 0)) if found.p_value is not None and found.p_value < _LEVEL else 0


def analyze_despite_gaps(
    users: pd.DataFrame, cluster: Hashable, arm: Hashable, control: Any, metrics: Sequence[Hashable], **asked: Any
) -> pd.DataFrame:
    """Runs `analyze` on the users who have each metric, and notes or withholds each row as `judge_gaps` says."""
    draw, tables = read_draw(users, cluster, arm, control, [], []), []
    sizes = None if asked.get("denominator") is None else as_numbers(users, asked["denominator"], gaps=True)
    for metric in metrics:
        outcome = as_numbers(users, metric, gaps=True)
        lacking = np.isnan(outcome if sizes is None else outcome + sizes)
        if emptied := set(users[arm]) - set(users[arm][~lacking]):
            raise SpilloverError(
                f'No user of the arm "{min(emptied)}" has an outcome in column "{metric}". Write 0 if a user did '
                "nothing, or else restore their outcomes."
            )
        table = analyze(users[~lacking], cluster, arm, control, metric, **asked).astype({"note": object})
        for name in table["arm"].unique():
            rows, gaps = table["arm"] == name, judge_gaps(outcome, sizes, draw, draw.arm_names.index(name))
            if gaps.note:
                table.loc[rows, "note"] = (gaps.note + " " + table["note"][rows].fillna("")).str.strip()
            if gaps.withhold:
                table.loc[rows, "status"] = UNEVEN_GAPS
                table.loc[rows, table.columns.intersection(FIGURES)] = np.nan
        tables.append(table)
    return pd.concat(tables)
