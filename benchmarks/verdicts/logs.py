"""Three real logs with their times, and the project that the benchmarks of the decision run on them."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.planted import read_events
from spillover_assets import open_project
from spillover_assets.loop.run import begin
from spillover_assets.pipeline.work import Order
from spillover_assets.report.stage import ALL_STAGES

# The days of history, the days of an experiment, and its starts. The first is that of the other benchmarks.
LOGS = {
    "Travian": (7, 7, ["2009-12-15", "2009-12-08", "2009-12-12", "2009-12-19", "2009-12-23"]),
    "CollegeMsg": (14, 14, ["2004-05-17", "2004-05-03", "2004-05-07", "2004-05-12", "2004-05-24"]),
    "Facebook wall": (56, 14, ["2007-10-01", "2007-04-02", "2007-06-04", "2007-08-06", "2007-11-19"]),
}
DECIDING = [stage.name for stage in ALL_STAGES if stage.name not in ("full_rollout", "triggered_readouts", "report")]


@cache
def messages(name: str) -> pd.DataFrame:
    return read_events(name).astype({"source": str, "target": str}).assign(behavior="message", country="FR")


@dataclass(frozen=True)
class Period:
    name: str
    start: date

    @property
    def end(self) -> date:
        return self.start + timedelta(LOGS[self.name][1] - 1)

    @property
    def first(self) -> date:
        return self.start - timedelta(LOGS[self.name][0])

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
            "graph": {"window_days": LOGS[self.name][0], "strength": "forecast"},
            "clustering": {"max_cluster_size": "auto"},
            "metrics": {"sent": {"type": "count", "behavior": "message"} | metric},
            "experiments": {"trial": {"start": self.start, "end": self.end} | trial},
        }
        (folder / "spillover.yaml").write_text(yaml.safe_dump(project, sort_keys=False), encoding="utf-8")
        return folder


def periods(name: str) -> list[Period]:
    return [Period(name, date.fromisoformat(start)) for start in LOGS[name][2]]


def run(folder: Path) -> None:
    """Runs all that the decision rests on."""
    with begin(open_project(folder).settings, Order(stages=DECIDING)) as loop:
        loop.run()
