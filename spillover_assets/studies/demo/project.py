"""The demo's project folder: a project file, a users file and logs, all synthetic."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from spillover_assets.assignment.assign import assign
from spillover_assets.assignment.layout import Layout
from spillover_assets.config.load import FILE_NAME
from spillover_assets.errors import SpilloverError
from spillover_assets.studies.demo.growth import Growth, make_growth
from spillover_assets.studies.demo.history import (
    BEHAVIORS,
    CHAT,
    NOBODY,
    SECONDS_A_DAY,
    WATCH,
    Flags,
    History,
    Outcomes,
    TrueEffect,
    effects_between,
    make_chats,
    make_history,
)
from spillover_assets.studies.demo.society import Society, make_society

EXPERIMENT = "share_panel"
START = date(2026, 1, 5)
LAUNCH_DAY, DAYS = 28, 42
LAUNCH, END = START + timedelta(LAUNCH_DAY), START + timedelta(DAYS - 1)
FRIENDS_IN_SECOND_CIRCLE = 0.2
"""With this, clusters keep about half of all shares inside. On real logs they keep 40% to 70% of contact."""

PROJECT_FILE = """\
# SYNTHETIC DATA, made by: spillover demo --users {users} --seed {seed}
synthetic: true
timezone: UTC
start: {start}
end: {end}

sources:
  - path: synthetic_interactions/*.parquet    # a chat has a room and no receiver
    columns: {{source: sender, target: receiver, group: room, behavior: kind, time: created_at}}
  - path: synthetic_watching/*.parquet        # no target: feeds metrics only
    behavior: watch
    columns: {{source: user_id, time: started, value: seconds}}

users: synthetic_users.csv    # as exported on the eve of the experiment
recruiting: signup            # its receiver is the inviter, if there was one

graph:
  window_days: 14
  strength: forecast

clustering:
  max_cluster_size: auto    # people have friends in two circles, so any clusters leak

metrics:
  share_count: {{type: count, behavior: share, label: Shares sent, unit: shares}}
  share_penetration: {{type: penetration, behavior: share, label: Users who share}}
  message_penetration: {{type: penetration, behavior: [share, message], label: Users who write or share}}
  watch_time: {{type: sum, behavior: watch, label: Watch time, unit: seconds}}
  shares_per_message:
    {{type: ratio, numerator: share_count, denominator: {{type: count, behavior: message}}, label: Shares per message}}
  retention_7d: {{type: retention, days: 7, label: Weekly retention}}
  shares_received: {{type: count, behavior: share, role: target, label: Shares received, unit: shares}}
  friends_reached: {{type: contacts, behavior: share, label: Friends reached, unit: friends}}
  active_days_7d: {{type: active_days, days: 7, label: Active days a week, unit: days}}
  signups_brought: {{type: count, behavior: signup, role: recruiter, label: Sign-ups brought, unit: sign-ups}}

experiments:
  {experiment}:
    title: New share panel
    description: Suggests friends to share each video with.
    start: {launch}
    end: {end}
    seed: draw-{seed}
    arms: {{control: 0.35, treatment: 0.35}}         # by cluster
    user_arms: {{control: 0.15, treatment: 0.15}}    # optional: it shows what a test by user would say
    newcomers: inherit                               # an invitee joins their inviter's cluster
    spillover_behavior: share
    primary: [share_count, watch_time]
    guardrails: retention_7d
    segments: platform
"""


@dataclass(frozen=True)
class Demo:
    folder: Path
    society: Society
    growth: Growth
    history: History
    """The events of a society in which everyone has signed up and has the panel."""
    user_ids: pa.Array
    rooms: pa.Array
    """Each user's group chat, which is that of a friend's community."""

    def treated_by(self, layout: Layout, clusters: Mapping[str, str]) -> Flags:
        """Returns who is served the panel. `clusters` has the members'.

        A newcomer takes their inviter's cluster at sign-up. One who came uninvited passes their own id for a cluster's.
        """
        tops = self.user_ids.take(self.growth.top_recruiters(LAUNCH_DAY)).to_pylist()
        cluster_ids = pa.array([clusters.get(user, user) for user in tops])
        return np.asarray(assign(layout, self.user_ids, cluster_ids)["arm"]) == "treatment"

    def write_experiment(self, treated: Flags) -> None:
        """Logs the experiment's days, in which these users have the panel."""
        _write_weeks(self, treated, range(LAUNCH_DAY, DAYS, 7))

    def truth(self, treated: Flags) -> dict[str, TrueEffect]:
        """Returns each metric where everyone has the panel, against where nobody has it.

        Those two have different numbers of users. So, as in a readout, a mean is a total divided by the users of the
        experiment itself, in which `treated` have the panel.
        """
        here, worlds = self.growth.users_under(treated), list[Outcomes]()
        for has_panel in False, True:
            found = self.growth.outcomes_under(self.history, np.full_like(here, has_panel), LAUNCH_DAY, DAYS - 1)
            means = {metric: (values, users * here) for metric, (values, users) in found.items()}
            worlds.append(means | {"shares_per_message": found["shares_per_message"]})
        return effects_between(*worlds)


def start_demo(folder: Path, users: int, seed: int) -> Demo:
    """Writes the project and the days before the experiment, into an empty folder or one that holds this same demo."""
    keys = {"users": users, "seed": seed, "start": START, "launch": LAUNCH, "end": END, "experiment": EXPERIMENT}
    _claim(folder, PROJECT_FILE.format(**keys).encode())
    random = np.random.default_rng(seed)
    society = make_society(users, random, FRIENDS_IN_SECOND_CIRCLE)
    history = make_history(society, DAYS, LAUNCH_DAY, random)
    # Shuffled, so that an id says nothing of a user's community.
    user_ids = pa.array([f"u{number}" for number in random.permutation(users)])
    growth = make_growth(society, DAYS, LAUNCH_DAY, random)
    history = History.joined([history, make_chats(society, DAYS, random), growth.signups()])
    rooms = pa.array([f"room{number}" for number in society.community[society.pick_friends(np.arange(users), random)]])
    demo = Demo(folder, society, growth, history, user_ids, rooms)
    members = pa.table({"user_id": user_ids, "platform": society.platform}).filter(growth.there_before(LAUNCH_DAY))
    pyarrow.csv.write_csv(members, sink := pa.BufferOutputStream())
    _save(folder / "synthetic_users.csv", sink)
    _write_weeks(demo, np.zeros(users, bool), range(0, LAUNCH_DAY, 7))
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


def _write_weeks(demo: Demo, treated: Flags, first_days: range) -> None:
    history = demo.growth.history_under(demo.history, treated)
    for first in first_days:
        week = history.where((first <= history.day) & (history.day < first + 7))
        name = f"{START + timedelta(first)}.parquet"
        sent, watched = week.where(week.behavior != WATCH), week.where(week.behavior == WATCH)
        interactions = {
            "sender": demo.user_ids.take(sent.source),
            "receiver": demo.user_ids.take(pa.array(sent.target, mask=sent.target == NOBODY)),
            "room": demo.rooms.take(pa.array(sent.source, mask=sent.behavior != CHAT)),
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
    return pa.array(np.datetime64(START, "s") + events.day * SECONDS_A_DAY + events.second, pa.timestamp("s", "UTC"))


def _save(path: Path, sink: pa.BufferOutputStream) -> None:
    """A file that is already right is left alone, so that a second run has nothing to load."""
    content = sink.getvalue().to_pybytes()
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
