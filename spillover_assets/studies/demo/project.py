"""The demo's project folder: a project file, a users file and logs, all synthetic."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from spillover_assets.config.load import FILE_NAME
from spillover_assets.errors import SpilloverError
from spillover_assets.studies.demo.history import BEHAVIORS, WATCH, History, TrueEffect, make_history, true_effects
from spillover_assets.studies.demo.society import Society, make_society

EXPERIMENT = "share_panel"
START = date(2026, 1, 5)
LAUNCH_DAY, DAYS = 28, 42
LAUNCH, END = START + timedelta(LAUNCH_DAY), START + timedelta(DAYS - 1)

PROJECT_FILE = """\
# SYNTHETIC DATA, made by: spillover demo --users {users} --seed {seed}
synthetic: true
timezone: UTC
start: {start}
end: {end}

sources:
  - path: synthetic_interactions/*.parquet
    columns: {{source: sender, target: receiver, behavior: kind, time: created_at}}
  - path: synthetic_watching/*.parquet    # no target: feeds metrics only
    behavior: watch
    columns: {{source: user_id, time: started, value: seconds}}

users: synthetic_users.csv

graph:
  window_days: 14
  strength: forecast

clustering:
  max_cluster_size: auto

metrics:
  share_count: {{type: count, behavior: share}}
  share_penetration: {{type: penetration, behavior: share}}
  message_penetration: {{type: penetration, behavior: [share, message]}}
  watch_time: {{type: sum, behavior: watch}}
  shares_per_message: {{type: ratio, numerator: share_count, denominator: {{type: count, behavior: message}}}}
  retention_7d: {{type: retention, days: 7}}
  shares_received: {{type: count, behavior: share, role: target}}
  friends_reached: {{type: contacts, behavior: share}}
  active_days_7d: {{type: active_days, days: 7}}

experiments:
  {experiment}:
    start: {launch}
    end: {end}
    arms: {{control: 0.35, treatment: 0.35}}         # by cluster
    user_arms: {{control: 0.15, treatment: 0.15}}    # optional: it shows what a test by user would say
    spillover_behavior: share
    primary: [share_count, watch_time]
    guardrails: retention_7d
    segments: platform
"""


@dataclass(frozen=True)
class Demo:
    folder: Path
    society: Society
    history: History
    user_ids: pa.Array

    def write_experiment(self, treated_ids: Collection[str]) -> None:
        """Logs the experiment's days, in which these users have the feature."""
        treated = pc.is_in(self.user_ids, pa.array(treated_ids, pa.string())).to_numpy(zero_copy_only=False)
        _write_weeks(self, self.history.under(treated), range(LAUNCH_DAY, DAYS, 7))

    def truth(self) -> dict[str, TrueEffect]:
        return true_effects(self.history, self.society.size, LAUNCH_DAY, DAYS - 1)


def start_demo(folder: Path, users: int, seed: int) -> Demo:
    """Writes the project and the days before the experiment, into an empty folder or one that holds this same demo."""
    keys = {"users": users, "seed": seed, "start": START, "launch": LAUNCH, "end": END, "experiment": EXPERIMENT}
    _claim(folder, PROJECT_FILE.format(**keys).encode())
    random = np.random.default_rng(seed)
    society = make_society(users, random)
    history = make_history(society, DAYS, LAUNCH_DAY, random)
    # Shuffled, so that an id says nothing of a user's community.
    user_ids = pa.array([f"u{number}" for number in random.permutation(users)])
    demo = Demo(folder, society, history, user_ids)
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table({"user_id": demo.user_ids, "platform": society.platform}), sink)
    _save(folder / "synthetic_users.csv", sink)
    _write_weeks(demo, history, range(0, LAUNCH_DAY, 7))
    return demo


def _claim(folder: Path, settings: bytes) -> None:
    """Writes the project file, unless the folder holds anything but this same demo."""
    project_file, cure = folder / FILE_NAME, "Nothing was changed. Name a new folder: spillover demo DIR."
    if folder.exists() and not folder.is_dir():
        raise SpilloverError(f"{folder} is a file. {cure}")
    if project_file.exists():
        if project_file.read_bytes() != settings:
            raise SpilloverError(f"{folder} holds another project, or a demo with other settings. {cure}")
    elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise SpilloverError(f"{folder} is not empty. {cure}")
    folder.mkdir(parents=True, exist_ok=True)
    project_file.write_bytes(settings)


def _write_weeks(demo: Demo, history: History, first_days: range) -> None:
    for first in first_days:
        week = history.where((first <= history.day) & (history.day < first + 7))
        name = f"{START + timedelta(first)}.parquet"
        sent, watched = week.where(week.behavior != WATCH), week.where(week.behavior == WATCH)
        interactions = {
            "sender": demo.user_ids.take(sent.source),
            "receiver": demo.user_ids.take(sent.target),
            "kind": pa.array(BEHAVIORS).take(sent.behavior),
            "created_at": _times(sent),
        }
        watching = {
            "user_id": demo.user_ids.take(watched.source),
            "started": _times(watched),
            "seconds": watched.seconds_watched,
        }
        for subfolder, columns in ("synthetic_interactions", interactions), ("synthetic_watching", watching):
            sink = pa.BufferOutputStream()
            pyarrow.parquet.write_table(pa.table(columns), sink)
            _save(demo.folder / subfolder / name, sink)


def _times(events: History) -> pa.Array:
    return pa.array(np.datetime64(START, "s") + events.day * 86_400 + events.second, pa.timestamp("s", "UTC"))


def _save(path: Path, sink: pa.BufferOutputStream) -> None:
    """A file that is already right is left alone, so that a second run has nothing to load."""
    content = sink.getvalue().to_pybytes()
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
