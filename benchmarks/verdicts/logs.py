"""Three real logs with their times, and the project that the benchmarks of the decision run on them."""

import os
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from pathlib import Path

import pandas as pd
import yaml

from spillover_assets import open_project
from spillover_assets.loop.run import begin
from spillover_assets.pipeline.work import Order
from spillover_assets.report.stage import ALL_STAGES

# The file, the days of history, the days of an experiment, and its starts. The first is that of the other benchmarks.
LOGS = {
    "Travian": ("travian.csv.gz", 7, 7, ["2009-12-15", "2009-12-08", "2009-12-12", "2009-12-19", "2009-12-23"]),
    "CollegeMsg": ("CollegeMsg.txt.gz", 14, 14, ["2004-05-17", "2004-05-03", "2004-05-07", "2004-05-12", "2004-05-24"]),
    "Wall": ("facebook-wall.txt.gz", 56, 14, ["2007-10-01", "2007-04-02", "2007-06-04", "2007-08-06", "2007-11-19"]),
}
DECIDING = [stage.name for stage in ALL_STAGES if stage.name not in ("full_rollout", "triggered_readouts", "report")]


@cache
def messages(name: str) -> pd.DataFrame:
    path = Path(os.environ["SPILLOVER_DATASETS"], LOGS[name][0])
    if name == "Travian":
        events = pd.read_csv(path).query("behavior == 'message'")
        time = pd.to_datetime(events["timestamp"], utc=True).dt.tz_convert("America/New_York").dt.tz_localize(None)
    else:
        events = pd.read_csv(path, sep=" ", header=None, usecols=[0, 1, 2], names=["source", "target", "seconds"])
        time = pd.to_datetime(events["seconds"], unit="s")
    return events[["source", "target"]].astype(str).assign(time=time, behavior="message", country="FR")


@dataclass(frozen=True)
class Period:
    name: str
    start: date

    @property
    def end(self) -> date:
        return self.start + timedelta(LOGS[self.name][2] - 1)

    @property
    def first(self) -> date:
        return self.start - timedelta(LOGS[self.name][1])

    def events(self, first: date, last: date) -> pd.DataFrame:
        log = messages(self.name)
        inside = (log["time"] >= pd.Timestamp(first)) & (log["time"] < pd.Timestamp(last + timedelta(1)))
        return log[inside].reset_index(drop=True)

    def write_project(self, folder: Path, metric: dict, **trial) -> Path:
        """Writes the project with the events before the start. The caller adds logs/during.parquet."""
        (folder / "logs").mkdir(parents=True, exist_ok=True)
        self.events(self.first, self.start - timedelta(1)).to_parquet(folder / "logs" / "before.parquet")
        project = {
            "start": self.first,
            "end": self.end,
            "sources": [{"path": "logs", "properties": ["country"]}],
            "graph": {"window_days": LOGS[self.name][1], "strength": "forecast"},
            "clustering": {"max_cluster_size": "auto"},
            "metrics": {"sent": {"type": "count", "behavior": "message"} | metric},
            "experiments": {"trial": {"start": self.start, "end": self.end} | trial},
        }
        (folder / "spillover.yaml").write_text(yaml.safe_dump(project, sort_keys=False), encoding="utf-8")
        return folder


def periods(name: str) -> list[Period]:
    return [Period(name, date.fromisoformat(start)) for start in LOGS[name][3]]


def run(folder: Path) -> None:
    """Runs all that the decision rests on."""
    with begin(open_project(folder).settings, Order(stages=DECIDING)) as loop:
        loop.run()
