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
{synthetic}timezone: UTC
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
  {edges}

clustering:
  max_cluster_size: {cap}

metrics:
  share_count: {{type: count, behavior: share}}
  share_penetration: {{type: penetration, behavior: share}}
  message_penetration: {{type: penetration, behavior: [share, message]}}
  watch_time: {{type: sum, behavior: watch}}
  shares_per_message: {{type: ratio, numerator: share_count, denominator: {{type: count, behavior: message}}}}
  retention_7d: {{type: retention, days: 7}}
{further_metrics}
experiments:
  {experiment}:
    start: {launch}
    end: {end}
    arms: {{control: 0.35, treatment: 0.35}}         # by cluster
    user_arms: {{control: 0.15, treatment: 0.15}}    # {by_user}
    spillover_behavior: share
    primary: [share_count, watch_time]
    guardrails: retention_7d
    segments: platform
"""
_TODAY = {
    "synthetic": "synthetic: true\n",
    "edges": "strength: forecast",
    "cap": "auto",
    "by_user": "optional: it shows what a test by user would say",
    "further_metrics": """\
  shares_received: {type: count, behavior: share, role: target}
  friends_reached: {type: contacts, behavior: share}
  active_days_7d: {type: active_days, days: 7}
""",
}
_SIX_METRICS = _TODAY | {"further_metrics": ""}
_FIXED_CAP = _SIX_METRICS | {
    "edges": "weights: {share: 1.0, message: 0.6, comment: 0.2}",
    "cap": "50",
    "by_user": "by user, in parallel",
}
# Each project file that a release has written, and the one to go on with. A stored assignment keeps its design.
_RELEASED = (
    (_TODAY, _TODAY),
    (_SIX_METRICS, _TODAY),
    (_FIXED_CAP, _FIXED_CAP),
    (_FIXED_CAP | {"synthetic": ""}, _FIXED_CAP),
)


@dataclass(frozen=True)
class Demo:
    folder: Path
    society: Society
    history: History
    user_ids: pa.Array
    is_older: bool
    """An earlier release made the folder, with fixed weights and a fixed cap."""

    def write_experiment(self, treated_ids: Collection[str]) -> None:
        """Logs the experiment's days, in which these users have the feature."""
        treated = pc.is_in(self.user_ids, pa.array(treated_ids, pa.string())).to_numpy(zero_copy_only=False)
        _write_weeks(self, self.history.under(treated), range(LAUNCH_DAY, DAYS, 7))

    def truth(self) -> dict[str, TrueEffect]:
        return true_effects(self.history, self.society.size, LAUNCH_DAY, DAYS - 1)


def start_demo(folder: Path, users: int, seed: int) -> Demo:
    """Writes the project and the days before the experiment, into an empty folder or one that holds this same demo."""
    keys = {"users": users, "seed": seed, "start": START, "launch": LAUNCH, "end": END, "experiment": EXPERIMENT}
    is_older = _claim(folder, keys) is not _TODAY
    random = np.random.default_rng(seed)
    society = make_society(users, random)
    history = make_history(society, DAYS, LAUNCH_DAY, random)
    # Shuffled, so that an id says nothing of a user's community.
    user_ids = pa.array([f"u{number}" for number in random.permutation(users)])
    demo = Demo(folder, society, history, user_ids, is_older)
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table({"user_id": demo.user_ids, "platform": society.platform}), sink)
    _save(folder / "synthetic_users.csv", sink)
    _write_weeks(demo, history, range(0, LAUNCH_DAY, 7))
    return demo


def _claim(folder: Path, keys: dict[str, object]) -> dict[str, str]:
    """Writes the project file, and returns which of the released ones it is."""
    project_file, variant = folder / FILE_NAME, _TODAY
    cure = "Nothing was changed. Name a new folder: spillover demo DIR."
    if folder.exists() and not folder.is_dir():
        raise SpilloverError(f"{folder} is a file. {cure}")
    if project_file.exists():
        known = {PROJECT_FILE.format(**keys, **written).encode(): kept for written, kept in _RELEASED}
        if (text := project_file.read_bytes()) not in known:
            raise SpilloverError(f"{folder} holds another project, or a demo with edits or other options. {cure}")
        variant = known[text]
    elif folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise SpilloverError(f"{folder} is not empty. {cure}")
    folder.mkdir(parents=True, exist_ok=True)
    project_file.write_bytes(PROJECT_FILE.format(**keys, **variant).encode())
    return variant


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
