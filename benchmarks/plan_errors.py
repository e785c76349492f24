"""The standard error for everyone, as `plan` predicts it and as `aa` and the readouts find it, on two growing logs.

SPILLOVER_DATASETS=DIR python -m benchmarks.plan_errors

Every figure is a share of control's level. `same days` is the rehearsal of the very days that the experiment has, which
tests the arithmetic. `forecast` is the plan made before them.
"""

import os
import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.newcomers import DAYS, LOGS, read_log
from spillover_assets import open_project
from spillover_assets.studies.plan.designs import designs
from spillover_assets.studies.plan.periods import Rehearsal
from spillover_assets.studies.plan.plan import Request
from spillover_assets.studies.plan.planner import make_plan
from spillover_assets.studies.plan.rehearsing import Rehearsing
from spillover_assets.warehouse.connection import open_warehouse

METRICS = {
    "messages": {"type": "count"},
    "capped": {"type": "count", "winsorize": 0.95},
    "senders": {"type": "penetration"},
    "per day": {"type": "ratio", "numerator": "messages", "denominator": {"type": "active_days"}},
}
STAGES = "interactions", "graph_edges", "clusters", "cluster_quality", "assignments", "covariates", "bucket_metrics"
STAGES += "containment", "readouts"


def write_project(folder, name, datasets, seeds, **trial):
    """The experiments differ only in their seeds, and nobody is treated."""
    (start, window), log = LOGS[name], read_log(name, datasets)
    end = start + timedelta(DAYS - 1)
    log = log[log.time.dt.date.between(start - timedelta(window + 2 * DAYS), end)]
    log.to_csv(folder / "log.csv", index=False)
    columns = {"target": "target"} if name == "CollegeMsg" else {"group": "room"}
    settings = {
        "start": max(log.time.min().date(), start - timedelta(window + 2 * DAYS)),
        "end": end,
        "sources": [{"path": "log.csv", "columns": columns, "behavior": "message"}],
        "graph": {"window_days": window},
        "clustering": {"max_cluster_size": 20},
        "metrics": METRICS,
        "experiments": {f"seed{seed}": {"start": start, "end": end} | trial for seed in range(seeds)},
    }
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return Rehearsal(start - timedelta(window), start - timedelta(1), start, DAYS)


def measure(name, datasets, seeds=6, runs=400, **trial):
    """Returns a row for each metric."""
    with tempfile.TemporaryDirectory() as folder:
        same_days = write_project(Path(folder), name, datasets, seeds, **trial)
        opened = open_project(folder)
        opened.run(stages=STAGES)
        drawn = pd.DataFrame(opened.aa("seed0", runs).results).query("headline").set_index("metric")
        with open_warehouse(project := opened.settings) as engine:
            plan = make_plan(engine, project, "seed0", Request(caps=["20"], traffics=(), durations=()))
            [measured] = Rehearsing(engine, project, "seed0", same_days).measure([project.clustering], [DAYS])
            [design] = designs(measured, [1.0], plan.question)
            sql = "FROM cohort_readouts WHERE cohort = 'everyone' AND day = $day"
            read = pd.DataFrame(engine.read(sql, day=project.end)).groupby("metric")
    levels = pd.Series({metric: found.baseline for metric, found in design.detectable.items()})
    columns = {
        "newcomers": drawn.newcomers_share_of_total,
        "forecast": {metric: found.std_error for metric, found in plan.configured.detectable.items()},
        "same days": {metric: found.std_error for metric, found in design.detectable.items()},
        "spread in aa": np.sqrt(drawn.variance) / levels,
        "readouts": read.std_error.mean() / levels,
        "false positives": drawn.false_positive_rate,
    }
    return pd.DataFrame(columns).loc[list(METRICS)]


if __name__ == "__main__":
    data = Path(os.environ["SPILLOVER_DATASETS"]).resolve()
    print(
        pd.concat({name: measure(name, data, seeds=4, runs=600) for name in ("CollegeMsg", "Gitter, 2016")})
        .round(3)
        .to_string()
    )
