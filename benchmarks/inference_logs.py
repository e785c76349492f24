"""`spillover aa` on three real logs: each method's false positives, and its variance over CUPED's.

SPILLOVER_DATASETS=DIR python -m benchmarks.inference_logs [RUNS]
"""

import os
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

import yaml

POSITIONS = {"source": 1, "target": 2, "time": 3}


def settings(path, columns, days, window, cap, metrics, **source):
    start, experiment_start, end = map(date.fromisoformat, days)
    return {
        "start": start,
        "end": end,
        "sources": [{"path": str(path), "columns": columns, **source}],
        "graph": {"window_days": window},
        "clustering": {"max_cluster_size": cap},
        "metrics": metrics,
        "experiments": {"null_test": {"start": experiment_start, "end": end, "buckets": 20}},
    }


def projects(folder):
    travian = yaml.safe_load((folder / "travian.yaml").read_text(encoding="utf-8"))
    travian["sources"][0]["path"] = str(folder / "travian.csv.gz")
    messages = {
        "messages": {"type": "count", "behavior": "message"},
        "message_penetration": {"type": "penetration", "behavior": "message"},
        "retention_7d": {"type": "retention", "days": 7},
    }
    tweets = {
        "retweets": {"type": "count", "behavior": "RT"},
        "mentions": {"type": "count", "behavior": "MT"},
        "retweet_penetration": {"type": "penetration", "behavior": "RT"},
    }
    college_days, higgs_days = ("2004-04-19", "2004-05-17", "2004-05-30"), ("2012-07-01", "2012-07-04", "2012-07-07")
    return {
        "Travian": travian,
        "CollegeMsg": settings(
            folder / "CollegeMsg.txt.gz", POSITIONS, college_days, 28, 20, messages, behavior="message"
        ),
        "Higgs": settings(
            folder / "higgs-activity_time.txt.gz", POSITIONS | {"behavior": 4}, higgs_days, 3, "1%", tweets
        ),
    }


if __name__ == "__main__":
    runs = sys.argv[1] if len(sys.argv) > 1 else "2000"
    for name, project in projects(Path(os.environ["SPILLOVER_DATASETS"]).resolve()).items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "spillover.yaml").write_text(yaml.safe_dump(project, sort_keys=False), encoding="utf-8")
            spillover = [sys.executable, "-m", "spillover_assets"]
            subprocess.run([*spillover, "run", "-p", folder], check=True, stdout=subprocess.DEVNULL)
            print(name, flush=True)
            subprocess.run([*spillover, "aa", "null_test", "-p", folder, "--runs", runs], check=True)
