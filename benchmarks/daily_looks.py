"""Null experiments on real logs that are looked at every day: false decisions, false alarms, and intervals' widths.

SPILLOVER_DATASETS=DIR python -m benchmarks.daily_looks [RUNS [DESIGN ...]]

Each draw deals the log's clusters into arms afresh. Estimates, verdicts and decisions are made by the product's code.
"""

import os
import sys
import tempfile
from collections import Counter, defaultdict
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from spillover_assets import open_project
from spillover_assets.cli.output import print_table
from spillover_assets.inference.estimate import NOT_YET, OK, Estimate
from spillover_assets.inference.looks import ALWAYS_VALID, FIXED, NO_FIGURES, PLANNED_END, Looks
from spillover_assets.inference.methods import read_out
from spillover_assets.inference.rerandomise import deal, into_buckets
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import members
from spillover_assets.stages.decision.conclusion import decide
from spillover_assets.stages.decision.facts import Result
from spillover_assets.stages.results.verdicts import verdicts
from spillover_assets.studies.unit_sums import unit_sums
from spillover_assets.warehouse.connection import open_warehouse

DESIGNS = {"equal": ((0.5, 0.5), 20), "few": ((0.5, 0.5), 4), "unequal": ((0.9, 0.1), 20)}
"""The arms' shares, and the buckets of each."""
ENDS = (14, 28)
UNDECIDED = ("wait", "inconclusive", "no_verdict")
METRICS = {
    "count": {"type": "count"},
    "penetration": {"type": "penetration"},
    "retention_7d": {"type": "retention", "days": 7},
    "retention_1d": {"type": "retention", "days": 1},
}
PLANS = {
    "count": ["primary"],
    "retention_7d": [None, None, "primary"],
    "4 primary": ["primary"] * 4,
    "1 primary, 1 guardrail": ["primary", None, "guardrail"],
    "2 primary, 2 guardrails": ["primary", "primary", "guardrail", "guardrail"],
    "1 primary, 3 guardrails": ["primary", "guardrail", "guardrail", "guardrail"],
}
"""The roles of the first metrics."""


def logs(folder):
    """Each log's source, first day and days before the start. Travian has 30 days, so 28 looks leave it only two."""
    positions = {"columns": {"source": 1, "target": 2, "time": 3}, "behavior": "message"}
    travian = {"columns": {"source": "source", "target": "target", "behavior": "behavior", "time": "timestamp"}}
    return {
        "Travian": (travian | {"path": str(folder / "travian.csv.gz")}, date(2009, 12, 1), 2),
        "CollegeMsg": (positions | {"path": str(folder / "CollegeMsg.txt.gz")}, date(2004, 4, 19), 28),
        "Facebook wall": (positions | {"path": str(folder / "facebook-wall.txt.gz")}, date(2007, 3, 1), 28),
    }


def daily_sums(source, first, window):
    """The experiment, and each day's sums by cluster."""
    start, end = first + timedelta(window), first + timedelta(window + max(ENDS) - 1)
    settings = {"timezone": "America/New_York", "start": first, "end": end, "sources": [source], "metrics": METRICS}
    settings |= {"graph": {"window_days": window}, "experiments": {"null": {"start": start}}}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
        project = open_project(folder)
        project.run(start)
        project.run(stages=["interactions"])
        scope = Scope(project.settings, "null")
        with open_warehouse(scope.project) as engine:
            days = scope.project.experiment_days("null")
            return scope, [
                unit_sums(engine, scope.project, members(engine, "null"), start, day).metrics for day in days
            ]


def readouts(scope, days, drawn, buckets):
    """Each day's headline rows for one draw."""
    looks, method = defaultdict(Looks), scope.experiment.headline
    for day, metrics in enumerate(days, start=1):
        rows = []
        for metric in METRICS:
            estimate, figures = Estimate(NOT_YET), NO_FIGURES
            if metric in metrics:
                sums, treated = into_buckets(metrics[metric], drawn, buckets)
                estimate = read_out(sums, treated, [method])[method]
            if estimate.status == OK:
                figures = looks[metric].add(day, np.flatnonzero(sums.users), estimate, 0.05, day in ENDS)
            key = {"experiment": "", "day": day, "design": "", "metric": metric, "arm": "", "method": method}
            rows.append(key | estimate.columns() | figures)
        yield rows


def outcomes(scope, roles, days):
    """For each way to end, whether a draw ever got a decision, and whether it ever got a guardrail alarm."""

    def outcome(rows, test, final):
        results = [Result(row, final, test) for row in rows]
        return np.array([decide(results, final, False)[0] not in UNDECIDED, any(one.alarming for one in results)])

    ever, found = np.zeros(2, bool), {}
    for day, rows in enumerate(days, start=1):
        rows = [row for row in rows if row["metric"] in roles]
        if day not in ENDS and all((row["p_value"] or 0) >= 0.05 or row["status"] != OK for row in rows):
            continue  # no test rejects where the fixed one does not
        rows = verdicts(scope, roles, rows)
        if day in ENDS:
            found[f"planned end, day {day}"] = ever | outcome(rows, PLANNED_END, True)
            found[f"all of α on day {day}"] = ever | outcome(rows, FIXED, True)
        ever |= outcome(rows, ALWAYS_VALID, False)
    return {"no end": ever} | found


def measure(scope, days, shares, buckets, runs):
    """The rates of each plan and way to end, and each metric's median widths over the fixed interval's."""
    counts, widths = defaultdict(Counter), defaultdict(lambda: defaultdict(list))
    for drawn in deal(len(days[-1]["count"].users), shares, buckets, runs):
        rows = list(readouts(scope, days, drawn, buckets))
        for plan, roles in PLANS.items():
            by_metric = {metric: role for metric, role in zip(METRICS, roles, strict=False) if role}
            for ending, happened in outcomes(scope, by_metric, rows).items():
                counts[plan][ending] += happened.astype(int)
        for row in (row for day in ENDS for row in rows[day - 1] if row["status"] == OK):
            for test in ALWAYS_VALID, PLANNED_END:
                ratio = (row[f"{test}ci_high"] - row["effect"]) / (row["ci_high"] - row["effect"])
                widths[row["metric"]][f"{test}day {row['day']}"].append(ratio)
    rates = {
        plan: {name: "{:.1%} / {:.1%}".format(*n / runs) for name, n in row.items()} for plan, row in counts.items()
    }
    medians = {metric: {name: f"{np.median(each):.2f}" for name, each in row.items()} for metric, row in widths.items()}
    return rates, medians


def show(table, title):
    print_table(["", *next(iter(table.values()))], [[name, *row.values()] for name, row in table.items()], title)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    for name, log in logs(Path(os.environ["SPILLOVER_DATASETS"]).resolve()).items():
        scope, days = daily_sums(*log)
        for design in sys.argv[2:] or DESIGNS:
            with threadpool_limits(1):
                rates, widths = measure(scope, days, *DESIGNS[design], runs)
            show(rates, f"{name}, {design}: ever a decision / ever a guardrail alarm")
            show(widths, f"{name}, {design}: width over the fixed interval's")
