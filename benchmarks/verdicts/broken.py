"""False decisions where one arm of a real log has a fault, and the feature does nothing.

SPILLOVER_DATASETS=DIR python -m benchmarks.verdicts.broken [DRAWS] [--log LOG] [--fault WORD] [--size SHARE]

Each draw deals the automatic design's clusters into two arms. The fault is in treatment in even draws, and in control
in odd ones. The pipeline's own stages read the broken file and make the last day, as one look that spends all of α.
A false decision is a verdict of better or worse that no check withholds. In brackets is the rate with no checks.
A cell stops early once its rate is under 7% with 95% confidence. A fault that moves under 2% of the events is not run
in a draw whose clean p-value is above 0.2, and counts there as no decision.
"""

import sys
import tempfile
from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks.verdicts.logs import LOGS, Period, periods, run
from spillover_assets import open_project
from spillover_assets.config.project import days_between
from spillover_assets.pipeline.checks import Consequence
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.chain import STAGES, load_project
from spillover_assets.store.source_files import source_files
from spillover_assets.store.survey import survey
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine

SIZES, TARGET, FAR = (0.01, 0.1, 0.5), 0.07, 0.2
STAGE = {stage.name: stage for stage in STAGES}


def changed(log: pd.DataFrame, chosen: pd.Series, column: str, cells: object) -> pd.DataFrame:
    return log.assign(**{column: log[column].mask(chosen, cells)})


def wrong_arms(log: pd.DataFrame, rows: pd.Series, users: pd.Series) -> pd.DataFrame:
    other = log["country"].map({"control": "treatment", "treatment": "control"})
    return changed(log, users & (log["behavior"] == "shown"), "country", other)


def late_rows(log: pd.DataFrame, rows: pd.Series, users: pd.Series) -> pd.DataFrame:
    return log[~(rows & (log["time"] >= log["time"].max().floor("D")))]


# Each takes the log, the arm's chosen rows, and all the rows of its chosen users.
FAULTS: dict[str, Callable[[pd.DataFrame, pd.Series, pd.Series], pd.DataFrame]] = {
    "Users are served the other arm": wrong_arms,
    "Users' ids gain a prefix": lambda log, rows, users: changed(log, users, "source", "user_" + log["source"]),
    "Rows have no time": lambda log, rows, users: changed(log, rows, "time", pd.NaT),
    "Rows have no user": lambda log, rows, users: changed(log, rows, "source", None),
    "Users' events are lost": lambda log, rows, users: log[~users],
    "Rows are repeated": lambda log, rows, users: pd.concat([log, log[rows]]),
    "A behavior is in capitals": lambda log, rows, users: changed(log, rows, "behavior", "MESSAGE"),
    "A value is in lower case": lambda log, rows, users: changed(log, rows, "country", "fr"),
    "The last day's rows are late": late_rows,
}


class Judged(NamedTuple):
    p_value: float
    is_significant: bool = False
    stands: bool = False
    """Whether it is significant, and no check withholds it."""


def judged(engine: Engine, scope: Scope, log: pd.DataFrame) -> Judged:
    project = scope.project
    log.to_parquet(project.folder / "logs" / "during.parquet", index=False)
    days = tuple(days_between(scope.experiment.start, scope.day))
    with engine.transaction(keep=False):
        survey(engine, project, source_files(project))
        STAGE["interactions"].write(engine, Scope(project, "", days))
        STAGE["bucket_metrics"].write(engine, Scope(project, "trial", days[-3:]))
        STAGE["readouts"].write(engine, scope)
        [verdict] = engine.read("FROM verdicts")
        if verdict["planned_end_verdict"] == "inconclusive":
            return Judged(verdict["p_value"])
        for stage in ("faults", "presence", "triggers"):
            STAGE[stage].write(engine, scope)
        checks = (check for stage in ("triggers", "readouts") for check in STAGE[stage].checks)
        stands = all(check(engine, scope).consequence.rank < Consequence.WAIT.rank for check in checks)
        return Judged(verdict["p_value"], True, stands)


def clusters_of(period: Period) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        run(period.write_project(Path(folder), {"winsorize": "99%"}))
        return open_project(folder).table("assignments")[["user_id", "cluster_id"]].sort_values("user_id")


def one_draw(period: Period, members: pd.DataFrame, draw: int, cells: dict[tuple, list]) -> None:
    """Adds this draw's outcome to each cell."""
    rng, clusters = np.random.default_rng(draw), pd.factorize(members["cluster_id"])[0]
    arms = members.assign(arm=rng.choice(["control", "treatment"], clusters.max() + 1)[clusters])
    shown = {"source": arms["user_id"], "time": pd.Timestamp(period.start), "behavior": "shown", "country": arms["arm"]}
    log = pd.concat([period.events(period.start, period.end), pd.DataFrame(shown)], ignore_index=True)
    faulty = arms["user_id"][arms["arm"] == ("treatment", "control")[draw % 2]]
    by_user = log["source"].map(dict(zip(faulty, rng.random(len(faulty)), strict=True)))
    by_row = pd.Series(rng.random(len(log))).where(by_user.notna() & (log["behavior"] == "message"))
    with tempfile.TemporaryDirectory() as name:
        trial = {"assignments": "arms.csv", "trigger": {"behavior": "shown", "arm_property": "country"}}
        folder = period.write_project(Path(name), {"winsorize": "99%", "where": "country = 'FR'"}, **trial)
        arms.to_csv(folder / "arms.csv", index=False)
        scope = Scope(project := load_project(folder), "trial", (period.end,))
        with open_warehouse(project) as engine:
            survey(engine, project, source_files(project))
            STAGE["interactions"].write(
                engine, Scope(project, "", tuple(days_between(period.first, period.start))[:-1])
            )
            for stage in ("assignments", "covariates"):
                STAGE[stage].write(engine, Scope(project, "trial"))
            clean = judged(engine, scope, log)
            for (fault, size), outcomes in cells.items():
                is_slight = (
                    size <= SIZES[0] or FAULTS[fault] is wrong_arms or (FAULTS[fault] is late_rows and size < 0.5)
                )
                if not size or (is_slight and clean.p_value > FAR):
                    outcomes.append(clean)
                else:
                    outcomes.append(judged(engine, scope, FAULTS[fault](log, by_row < size, by_user < size)))


def is_settled(outcomes: list[Judged]) -> bool:
    return binom.cdf(sum(each.stands for each in outcomes), len(outcomes), TARGET) < 0.05


if __name__ == "__main__":
    parser = ArgumentParser()
    parser.add_argument("draws", type=int, nargs="?", default=100)
    parser.add_argument("--log", choices=LOGS, action="append")
    parser.add_argument("--fault", default="", help="Only the faults with this in their name")
    parser.add_argument("--size", type=float, action="append")
    given = parser.parse_args()
    for log_name in given.log or LOGS:
        period, found = periods(log_name)[0], defaultdict(list)
        members, keys = (
            clusters_of(period),
            [("None", 0), *((fault, size) for fault in FAULTS if given.fault in fault for size in given.size or SIZES)],
        )
        for draw in range(given.draws):
            one_draw(
                period, members, draw, {key: found[key] for key in keys if not (key[1] and is_settled(found[key]))}
            )
            print(f"{log_name}: draw {draw + 1}", file=sys.stderr, flush=True)
        for (fault, size), outcomes in found.items():
            _, unchecked, checked = np.mean(outcomes, axis=0)
            print(f"{log_name} | {fault} | {size:.0%} | {checked:.1%} ({unchecked:.0%}) of {len(outcomes)}", flush=True)
