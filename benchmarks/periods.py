"""Effects planted in three weeks of real logs: how often one is taken to change, and how often it ships.

SPILLOVER_DATASETS=DIR python -m benchmarks.periods [RUNS]

Each draw deals the log's clusters and newcomers into arms afresh, and adds or removes treated users' events. The sums
are made here, and the estimates, tests and decisions by the product's code. Last, one novelty is planted in each
log's file, and the whole product is run on it.
"""

import os
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from benchmarks.daily_looks import logs, show
from spillover_assets import open_project
from spillover_assets.inference.cohorts import EVERYONE, Buckets, Totals
from spillover_assets.inference.looks import ALWAYS_VALID, PLANNED_END, Looks
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.periods import WEEK, against_earlier, with_tests
from spillover_assets.inference.rerandomise import deal, into_buckets
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.decision.conclusion import decide
from spillover_assets.stages.decision.facts import Result
from spillover_assets.stages.decision.facts.periods import periods_of
from spillover_assets.stages.results.verdicts import verdicts
from spillover_assets.studies.unit_sums import unit_sums
from spillover_assets.warehouse.connection import open_warehouse

DAYS, BUCKETS, ALPHA = 21, 20, 0.05
WINDOWS = {"Travian": 9, "CollegeMsg": 21, "Facebook wall": 28}
"""The days before the start."""
METRICS = {"count": {"type": "count"}, "penetration": {"type": "penetration"}}
NOVELTY = np.repeat([0.6, 0, -0.14], WEEK)


@dataclass(frozen=True)
class Case:
    lifts: np.ndarray | float = 0.0
    """On each of a user's days since their entry."""
    added: float = 0.0
    """Events that every treated user gains each day, as a share of the log's mean."""
    metric: str = "count"
    is_decided: bool = True


CASES = {
    "No effect": Case(is_decided=False),
    "+50% throughout": Case(0.5),
    "The same gain each day": Case(added=0.5),
    "+60%, but −20% on two days a week": Case(np.tile([-0.2] * 2 + [0.6] * 5, 3), is_decided=False),
    "−30%, on the share who are active": Case(-0.3, metric="penetration", is_decided=False),
    "+60%, +60%, −40%": Case(np.repeat([0.6, 0.6, -0.4], WEEK)),
    "+100%, +50%, −25%": Case(np.repeat([1, 0.5, -0.25], WEEK)),
    "+60%, 0%, −14%": Case(NOVELTY),
}


@dataclass(frozen=True)
class Log:
    scope: Scope
    events: pd.DataFrame
    people: pd.DataFrame
    """By user: `arm`, `unit` as a number, `entry` in days after the start, and `is_new`."""
    counts: np.ndarray
    """Each user's events on each of their days since entry."""
    covariates: dict[str, Sums]
    """By metric, with a row for each unit of members."""


def write_project(folder, source, first, window):
    start, end = first + timedelta(window), first + timedelta(window + DAYS - 1)
    trial = {"start": start, "end": end, "buckets": BUCKETS, "primary": "count"}
    settings = {"timezone": "America/New_York", "start": first, "end": end, "sources": [source], "metrics": METRICS}
    settings |= {"graph": {"window_days": window}, "experiments": {"trial": trial}}
    Path(folder, "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return open_project(folder)


def read_log(source, first, window):
    with tempfile.TemporaryDirectory() as folder:
        project = write_project(folder, source, first, window)
        project.run()
        scope, start = Scope(project.settings, "trial"), first + timedelta(window)
        with open_warehouse(scope.project) as engine:
            sums = unit_sums(engine, scope.project, members(engine, "trial"), start, start + timedelta(WEEK - 1))
            events = engine.query("SELECT source, target, behavior, time, day FROM interactions ORDER BY ALL")
            sql = "SELECT user_id, arm, cluster_id, entry, {} AS is_new FROM {}"
            people = engine.query(
                f"{sql.format(False, 'assignments')} UNION {sql.format(True, 'newcomers')} ORDER BY 1"
            )
    events, people = events.to_pandas(), people.to_pandas().set_index("user_id")
    units = pd.Index([*sums.units.to_pylist(), *people.cluster_id[people.is_new]])
    people = people.assign(unit=units.get_indexer(people.cluster_id), entry=days_after(people.entry, start))
    events["age"] = days_after(events.day, start) - events.source.map(people.entry)
    during, counts = events[events.age >= 0], np.zeros((len(people), DAYS), int)
    np.add.at(counts, (people.index.get_indexer(during.source), during.age.astype(int)), 1)
    return Log(scope, events, people, counts, sums.metrics)


def days_after(days, start: date):
    return (pd.to_datetime(days) - pd.Timestamp(start)).dt.days


def changed(counts, lifts, rng):
    """Each event is kept, dropped or repeated by chance, so that the expected count has this lift."""
    whole = np.floor(1 + lifts).astype(int)
    return counts * whole + rng.binomial(counts, 1 + lifts - whole)


class Draw:
    """One random assignment, with a case's effect planted."""

    def __init__(self, log, case, drawn, rng):
        self.metric, self.method = case.metric, log.scope.experiment.headline
        self.entry, is_new = log.people.entry.to_numpy(), log.people.is_new.to_numpy()
        bucket, known = drawn[log.people.unit], log.covariates[case.metric]
        self.cell, counts = bucket + 2 * BUCKETS * is_new, log.counts.copy()
        theirs = counts[bucket >= BUCKETS]
        added = rng.poisson(case.added * counts.mean(), theirs.shape)
        counts[bucket >= BUCKETS] = changed(theirs, np.asarray(case.lifts), rng) + added
        self.running = np.pad(counts.cumsum(axis=1), [(0, 0), (1, 0)])
        self.known, self.treated = into_buckets(known, drawn[: len(known.users)], BUCKETS)

    def estimate(self, days, firsts):
        """Returns the effect on everyone over so many `days` of each user, from each of their days `firsts`."""
        users = np.arange(len(days))
        values = np.array([self.running[users, first + days] - self.running[:, first] for first in firsts])
        values = (values > 0 if self.metric == "penetration" else values).sum(axis=0)
        top, size = (np.bincount(self.cell, each, 4 * BUCKETS) for each in (values, (days > 0) * float(len(firsts))))
        old, new = slice(2 * BUCKETS), slice(2 * BUCKETS, None)
        known = replace(self.known, numerator=top[old], denominator=size[old], users=size[old])
        apart, nobody = Sums(top[new], size[new], size[new]), Sums(*np.zeros((3, 2 * BUCKETS)))
        buckets = Buckets(self.treated, np.full(2 * BUCKETS, 0.5 / BUCKETS), known, nobody, apart, Totals(), False)
        return buckets.estimate(EVERYONE, self.method, ALPHA)

    def weeks(self):
        """Yields the rows of each day from the second week on."""
        rows = []
        for day in range(WEEK + 1, DAYS + 1):
            yesterday, rows, firsts = {row["period"]: row["differs_p_value"] for row in rows}, [], range(0, day, WEEK)
            for period, first in enumerate(firsts, start=1):
                days = np.clip(day - self.entry - first, 0, WEEK)
                now = self.estimate(days, [first])
                before = self.estimate(days, firsts[: period - 1]) if first else None
                row = {"metric": self.metric, "arm": "", "period": period, "differs_p_value": yesterday.get(period)}
                sizes = {"days": days[days > 0].mean(), "control_users": np.count_nonzero(days), "treatment_users": 0}
                rows.append(row | sizes | now[0].columns() | against_earlier(now, before))
            ages = day - 1 - self.entry
            yield (rows := with_tests(rows, set(ages[ages >= 0] // WEEK + 1), day, day == DAYS))

    def totals(self, scope):
        """Returns the cumulative result on the last day but one, and on the last."""
        looks, rows = Looks(), []
        key = dict.fromkeys(("experiment", "day", "design", "arm", "method", "cohort"), "") | {"metric": self.metric}
        for day in range(1, DAYS + 1):
            estimate, buckets = self.estimate(np.maximum(day - self.entry, 0), [0])
            rows.append(
                key | estimate.columns() | looks.add(day, np.flatnonzero(buckets), estimate, ALPHA, day == DAYS)
            )
        judged = [row | verdicts(scope, {self.metric: "primary"}, [row])[0] for row in rows[-2:]]
        return Result(judged[0], False, ALWAYS_VALID), Result(judged[1], True, PLANNED_END)


def measure(log, case, runs):
    counts, rng = Counter(), np.random.default_rng(1)
    for drawn in deal(log.people.unit.max() + 1, (0.5, 0.5), BUCKETS, runs):
        draw = Draw(log, case, drawn, rng)
        days = list(draw.weeks())
        p_values = [row["differs_p_value"] for rows in days for row in rows if row["differs_p_value"] is not None]
        counts["changes"] += min(p_values) <= ALPHA
        if case.is_decided:
            for result, rows, name in zip(draw.totals(log.scope), days[-2:], ("day 20", "the end"), strict=True):
                weeks = list(periods_of([result], rows).values())
                counts[name] += (ships := decide([result], result.final, False, weeks)[0] == "ship")
            counts["total"] += decide([result], True, False)[0] == "ship"
            counts["clear"] += (is_clear := rows[-1]["ci_high"] < 0)
            counts["clear, ships"] += is_clear and ships

    def rate(name):
        return f"{counts[name] / runs:.1%}" if name in counts else ""

    return {
        "Ever changes": rate("changes"),
        "Ships on the total alone": rate("total"),
        "Ships on day 20": rate("day 20"),
        "Ships at the end": rate("the end"),
        "Of clear losses in week 3": f"{counts['clear, ships']} of {counts['clear']}" if counts["clear"] else "",
    }


def run_novelty(log, first, window):
    """Runs the product on the log with `NOVELTY` planted, and returns its figures and decision."""
    events, rng = log.events, np.random.default_rng(0)
    hit = (events.age >= 0) & (events.source.map(log.people.arm) == "treatment")
    lifts = np.where(hit, NOVELTY[events.age.where(hit, 0).astype(int)], 0)
    planted = events.loc[events.index.repeat(changed(np.ones(len(events), int), lifts, rng))]
    with tempfile.TemporaryDirectory() as folder:
        later = pd.to_timedelta(planted.groupby(level=0).cumcount(), unit="ms")  # an exact copy would be a fault
        planted.assign(time=planted.time + later).drop(columns=["day", "age"]).to_parquet(Path(folder, "log.parquet"))
        columns = {name: name for name in ("source", "target", "behavior", "time")}
        project = write_project(folder, {"path": "log.parquet", "columns": columns}, first, window)
        project.run()
        with open_warehouse(project.settings) as engine:
            sql = "FROM {} WHERE metric = 'count' AND cohort = 'everyone' AND day = $day ORDER BY {}"
            rows = [
                row
                for table in (("cohort_readouts", "arm"), ("period_readouts", "period"))
                for row in engine.read(sql.format(*table), day=project.settings.end)
            ]
            [decided] = engine.read("FROM decisions")
    lifts = {f"Week {row['period']}" if "period" in row else "In all": f"{row['relative_effect']:+.0%}" for row in rows}
    return lifts | {"Decision": decided["decision"]}


if __name__ == "__main__":
    runs, novelties = int(sys.argv[1]) if len(sys.argv) > 1 else 300, {}
    for name, (source, first, _) in logs(Path(os.environ["SPILLOVER_DATASETS"]).resolve()).items():
        log = read_log(source, first, WINDOWS[name])
        sizes = log.events.groupby(days_after(log.events.day, log.scope.experiment.start) // WEEK).size().loc[0:]
        with threadpool_limits(1):
            rates = {label: measure(log, case, runs) for label, case in CASES.items()}
        show(rates, f"{name}: {log.people.is_new.mean():.0%} newcomers, and weeks of {sizes.tolist()} events")
        novelties[name] = run_novelty(log, first, WINDOWS[name])
    show(novelties, "+60%, 0% and −14%, through the whole product")
