"""A small product that grows by invitation, and an app that serves it from an export as the docs say."""

import json
from urllib.parse import quote

import numpy as np
import pandas as pd
from growthbook import GrowthBook

from spillover_assets import open_project
from tests.support.pipeline import day, frame, write_settings

START, END = 8, 11
COLUMNS = ["source", "target", "behavior", "time", "value"]
POSTS = {"posts": {"type": "count", "behavior": "post"}}


def at(number, hour=12.0):
    return pd.Timestamp(day(number)) + pd.Timedelta(hours=hour)


def events(*rows):
    """Each row is a source, a target, a behavior, a day and an hour."""
    return pd.DataFrame([(*row[:3], at(*row[3:]), 1.0) for row in rows], columns=COLUMNS)


def acts(rng, users, number, rate, behavior="post", targets=None):
    """One day's events of these users, in the afternoon. `rate` is one for all, or one for each."""
    sources = np.repeat(np.asarray(users, object), rng.poisson(rate, len(users)))
    times = at(number) + pd.to_timedelta(rng.integers(0, 40_000_000, len(sources)), unit="ms")
    reached = None if targets is None else targets(sources)
    columns = sources, reached, behavior, times, rng.integers(1, 9, len(sources)).astype(float)
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def member_log(members=200, days=range(1, END + 1), seed=0):
    """Members m0, m1 and so on post, and write to the friends in their group of four."""
    rng, users = np.random.default_rng(seed), [f"m{n}" for n in range(members)]

    def friends(sources):
        return [f"m{(n := int(user[1:])) // 4 * 4 + (n + rng.integers(1, 4)) % 4}" for user in sources]

    parts = [(acts(rng, users, n, 1), acts(rng, users, n, 1, "message", friends)) for n in days]
    return pd.concat([part for both in parts for part in both], ignore_index=True)


def growing_log(seed=0):
    """From the start, 25 people a day sign up in the morning. Most name an inviter, who may be a newcomer too."""
    rng, parts, joined = np.random.default_rng(seed), [member_log()], []
    for number in range(START, END + 1):
        for n in range(25):
            user = f"{'né' if n == 3 else 'n'}{number}.{n}"
            inviter = rng.choice(joined) if joined and rng.random() < 0.4 else f"m{rng.integers(200)}"
            ends = (user, None) if n % 5 == 0 else (user, inviter) if n % 2 else (inviter, user)
            parts.append(events((*ends, "signup", number, n / 10)))
            joined.append(user)
        parts.append(acts(rng, joined, number, 0.7))
        parts.append(acts(rng, joined, number, 0.5, "message", lambda s: [f"m{rng.integers(200)}" for _ in s]))
    return pd.concat(parts, ignore_index=True)


def write_log(folder, log, name="all"):
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    log[COLUMNS].to_csv(folder / "logs" / f"{name}.csv", index=False, date_format="%Y-%m-%d %H:%M:%S.%f")


def write_growth(folder, log, trial=(), **settings):
    """The experiment "trial" runs from day 8 to day 11, on clusters of four."""
    write_log(folder, log)
    defaults = {
        "end": day(END),
        "graph": {"window_days": 7},
        "clustering": {"max_cluster_size": 4},
        "metrics": POSTS,
        "experiments": {"trial": {"start": day(START), "end": day(END), "buckets": 20} | dict(trial)},
    }
    write_settings(folder, **defaults | settings)
    return folder


class App:
    """Serves an export through GrowthBook's SDK. With `inherits`, a sign-up takes their inviter's cluster."""

    def __init__(self, folder, on=None, inherits=False, name="trial"):
        open_project(folder).export(name, folder / "serving", "growthbook", on=on)
        units = pd.read_csv(folder / "serving" / "units.csv", dtype=str, keep_default_na=False)
        self.cluster_of, self.inherits, self.name = dict(units.to_numpy()), inherits, name
        self.sdk = GrowthBook(features=json.loads((folder / "serving" / "features.json").read_bytes()))

    def key(self, user):
        return user if user in self.cluster_of or user.isascii() else quote(user, safe="")

    def cluster(self, user):
        return self.cluster_of.get(user, self.key(user))

    def sign_up(self, user, inviter):
        if self.inherits and self.cluster(inviter) != "left-out:":
            self.cluster_of.setdefault(user, self.cluster(inviter))

    def arm(self, user):
        key = user if user.isascii() else quote(user, safe="")
        self.sdk.set_attributes({"id": key, "cluster_id": self.cluster(user)})
        return self.sdk.get_feature_value(self.name, None)


def newcomers(folder):
    return frame(folder, "FROM newcomers ORDER BY user_id").set_index("user_id")
