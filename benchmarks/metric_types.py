"""`spillover aa` on three real logs, for each key and type of metric: false positives, and the headline's variance.

SPILLOVER_DATASETS=DIR python -m benchmarks.metric_types [RUNS]
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import yaml

from benchmarks.inference_logs import POSITIONS, projects, settings
from spillover_assets import open_project


def metrics(behavior):
    of_behavior = {
        "plain count": {"type": "count"},
        "role: target": {"type": "count", "role": "target"},
        "role: target, winsorize: 99%": {"type": "count", "role": "target", "winsorize": 0.99},
        "where": {"type": "count", "where": "source < target"},
        "where, winsorize: 99%": {"type": "count", "where": "source < target", "winsorize": 0.99},
        "at_least: 3": {"type": "penetration", "at_least": 3},
        "within_days: 3": {"type": "penetration", "within_days": 3},
        "contacts": {"type": "contacts"},
        "active_days": {"type": "active_days", "days": 7},
    }
    ratio = {
        "type": "ratio",
        "numerator": "role: target",
        "denominator": {"type": "contacts", "role": "target", "behavior": behavior},
    }
    return {name: metric | {"behavior": behavior} for name, metric in of_behavior.items()} | {
        "received per contact": ratio
    }


def logs(folder):
    found = projects(folder)
    wall = settings(
        folder / "facebook-wall.txt.gz",
        POSITIONS,
        ("2007-03-05", "2007-04-02", "2007-04-15"),
        28,
        20,
        {},
        behavior="message",
    )
    return {
        name: project | {"metrics": metrics("message")}
        for name, project in (found | {"Wall": wall}).items()
        if name != "Higgs"
    }


if __name__ == "__main__":
    runs, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 2000, []
    for name, project in logs(Path(os.environ["SPILLOVER_DATASETS"]).resolve()).items():
        with TemporaryDirectory() as folder:
            Path(folder, "spillover.yaml").write_text(yaml.safe_dump(project, sort_keys=False), encoding="utf-8")
            (opened := open_project(folder)).run()
            rows += [row | {"log": name} for row in opened.aa("null_test", runs).results]
    results = pd.DataFrame(rows)
    print(results.pivot_table("false_positive_rate", "metric", ["log", "method"], sort=False).round(4).to_string())
    print(results[results.headline].pivot_table("variance_reduction", "metric", "log", sort=False).round(2).to_string())
