"""What `spillover plan` promises before an experiment, against re-randomisations of the days that then came.

python -m benchmarks.plan_accuracy $SPILLOVER_DATASETS [travian|wall|college|demo]
"""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from spillover_assets import open_project
from spillover_assets.config.project import DAY
from spillover_assets.inference.planting import LARGEST_LIFT
from spillover_assets.inference.rerandomise import rerandomise
from spillover_assets.stages.chain import load_project
from spillover_assets.studies.aa import UnitOutcomes, gather
from spillover_assets.studies.demo.project import LAUNCH, start_demo
from spillover_assets.studies.plan.plan import Request
from spillover_assets.studies.plan.planner import make_plan
from spillover_assets.warehouse.connection import open_warehouse

RUNS = 250
STAGES = "interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments", "bucket_metrics"


def experiments(starts: Iterable[date], days: int = 7, behavior: str = "message") -> dict:
    shared = {"buckets": 20, "spillover_behavior": behavior}
    return {str(start): {"start": start, "end": start + (days - 1) * DAY} | shared for start in starts}


def travian(datasets: Path, folder: Path) -> dict:
    settings = yaml.safe_load((datasets / "travian.yaml").read_text())
    settings["sources"][0]["path"] = str(datasets / "travian.csv.gz")
    settings["metrics"]["capped_messages"] = settings["metrics"]["messages"] | {"winsorize": 0.95}
    return settings | {"experiments": experiments(date(2009, 12, day) for day in (15, 18, 20, 22, 24))}


def messages(path: Path, first: date, window: int, starts: list[date], days: int) -> dict:
    return {
        "start": first,
        "end": starts[-1] + (days - 1) * DAY,
        "sources": [{"path": str(path), "behavior": "message", "columns": {"source": 1, "target": 2, "time": 3}}],
        "graph": {"window_days": window},
        "clustering": {"max_cluster_size": 20},
        "metrics": {"messages": {"type": "count"}, "senders": {"type": "penetration"}},
        "experiments": experiments(starts, days),
    }


def college(datasets: Path, folder: Path) -> dict:
    """Every week from the first with three weeks of history to the end of June."""
    starts = [date(2004, 5, 13) + 7 * week * DAY for week in range(7)]
    return messages(datasets / "CollegeMsg.txt.gz", date(2004, 4, 22), 14, starts, 7)


def wall(datasets: Path, folder: Path) -> dict:
    """A fortnight in every four weeks from March to August."""
    starts = [date(2007, 3, 5) + 28 * month * DAY for month in range(7)]
    return messages(datasets / "facebook-wall.txt.gz", date(2007, 1, 8), 28, starts, 14)


def demo(datasets: Path, folder: Path) -> dict:
    """The demo's last three weeks, with nobody treated."""
    start_demo(folder, users=5000, seed=1).write_experiment(np.zeros(5000, bool))
    starts = [LAUNCH + 7 * week * DAY for week in (-1, 0, 1)]
    settings = yaml.safe_load((folder / "spillover.yaml").read_text())
    del settings["metrics"]["signups_brought"]  # the users file already lists those who sign up in the first week
    return settings | {
        "graph": {"window_days": 14, "weights": {"share": 1.0, "message": 0.6, "comment": 0.2}},
        "clustering": {"max_cluster_size": 25},
        "experiments": experiments(starts, behavior="share"),
    }


LOGS = {log.__name__: log for log in (travian, wall, college, demo)}


def promised_and_found(engine, project, name: str) -> Iterator[dict]:
    """How often each metric's detectable lift is detected once planted, and expected and mean observed WGSR."""
    experiment = project.experiments[name]
    request = Request(caps=[str(project.clustering.max_cluster_size)], traffics=(), durations=())
    design = make_plan(engine, project, name, request).configured
    came = gather(engine, project, name, LARGEST_LIFT)
    wgsr = {"expected_wgsr": design.expected_wgsr, "observed_wgsr": _mean_wgsr(engine, project, name, RUNS)}
    for metric, found in design.detectable.items():
        for method, lift in ("dim", found.without_cupac), (experiment.headline, found.with_cupac):
            if lift is not None:
                detected = _detected(came, metric, method, lift, experiment.buckets)
                yield {"start": name, "metric": metric, "method": method, "lift": lift, "detected": detected} | wgsr


def _detected(came: UnitOutcomes, metric: str, method: str, lift: float, buckets: int) -> float:
    """A rate's lift is planted ten times, since the number of users who turn to yes is itself random."""
    trial, options = came.trials["cluster"][metric], {"newcomers": came.newcomers["cluster"].get(metric)}
    plantings = 10 if trial.numerators.yes_or_no else 1
    trial = replace(trial, learning=None) if method == "dim" else trial
    results = (
        rerandomise(trial, buckets=buckets, runs=RUNS // plantings, methods=[method], lift=lift, seed=seed, **options)
        for seed in range(plantings)
    )
    return float(np.mean([result[method].rejection_rate for result in results]))


def measure(log: str, datasets: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        settings = LOGS[log](datasets, Path(folder))
        Path(folder, "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
        project = load_project(Path(folder))
        open_project(project.folder).run(stages=STAGES)
        with open_warehouse(project) as engine:
            return pd.DataFrame(
                row for name in project.experiments for row in promised_and_found(engine, project, name)
            )


def _mean_wgsr(engine, project, name: str, runs: int) -> float:
    """The paper's formula, for clusters dealt into two halves."""
    experiment = project.experiments[name]
    flows = engine.query(
        f"""
        SELECT a.cluster_id AS sender, b.cluster_id AS receiver, count(*) AS events
        FROM interactions JOIN assignments AS a ON source = a.user_id JOIN assignments AS b ON target = b.user_id
        WHERE source <> target AND day BETWEEN $start AND $end AND a.experiment = $name AND b.experiment = $name
            AND {engine.among("behavior", project.spillover_behaviors(name))}
        GROUP BY 1, 2 ORDER BY 1, 2
        """,
        start=experiment.start,
        end=experiment.end,
        name=name,
    ).to_pandas()
    clusters, ends = np.unique(flows[["sender", "receiver"]].to_numpy().T, return_inverse=True)
    treated = np.random.default_rng(0).random((runs, len(clusters))) < 0.5
    sent, received = (treated[:, end] for end in ends.reshape(2, -1))
    return float(np.mean((sent & received) @ flows["events"].to_numpy() / (sent @ flows["events"].to_numpy())))


if __name__ == "__main__":
    for log in sys.argv[2:] or LOGS:
        table = measure(log, Path(sys.argv[1]).resolve())
        summary = table.groupby(["method", "metric"])["detected"].agg(["count", "mean", "min", "max"])
        print(log, table.round(3).to_string(index=False), summary.round(2), sep="\n")
        print(f"Mean detected: {table['detected'].mean():.3f}", flush=True)
