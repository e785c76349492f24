"""Plants a known effect at full rollout in a real log, and scores `full_rollout` and the readout against it.

Users keep what they really sent and received. Each draw deals the clusters into arms and adds an effect to the outcome.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from spillover_assets import full_rollout, open_project
from spillover_assets.inference.estimate import compare
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.connection import open_warehouse

AUTOMATIC = {"graph": {"strength": "forecast"}, "clustering": {"max_cluster_size": "auto"}}
# The file, the experiment's start, the days of history and the days of the experiment.
LOGS = {
    "Travian": ("travian.csv.gz", date(2009, 12, 15), 14, 14),
    "Facebook wall": ("facebook-wall.txt.gz", date(2007, 10, 1), 56, 28),
    "CollegeMsg": ("CollegeMsg.txt.gz", date(2004, 5, 17), 28, 14),
    "Higgs": ("higgs-activity_time.txt.gz", date(2012, 7, 5), 4, 3),
}
# Each user's spillover, from the events that they received from treated users, the share of those, and their level.
FORMS: dict[str, Callable] = {
    "events": lambda events, share, level: events,
    "share": lambda events, share, level: level * share,
    "saturating": lambda events, share, level: level * np.sqrt(share),
    "threshold": lambda events, share, level: level * (share > 0.6),
    "any friend": lambda events, share, level: 1.0 * (events > 0),
    "none": lambda events, share, level: 0 * events,
}
USUAL_FORMS = ("events", "share", "saturating")


@dataclass(frozen=True)
class Log:
    """Events with `source`, `target` and `day`, which counts from the start. Users are those seen before it."""

    start: date
    before: pd.DataFrame
    during: pd.DataFrame
    users: int

    def counts(self, ends: pd.Series, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(ends, weights, self.users)[: self.users].astype(float)


def read_events(name: str) -> pd.DataFrame:
    """Returns the `source`, `target` and local `time` of each event of a log."""
    path = Path(os.environ["SPILLOVER_DATASETS"], LOGS[name][0])
    if name == "Travian":
        events = pd.read_csv(path).query("behavior == 'message'")
        time = pd.to_datetime(events["timestamp"], utc=True).dt.tz_convert("America/New_York").dt.tz_localize(None)
    else:
        events = pd.read_csv(path, sep=" ", header=None, usecols=[0, 1, 2], names=["source", "target", "seconds"])
        time = pd.to_datetime(events["seconds"], unit="s")
    return events[["source", "target"]].assign(time=time)


def read_log(name: str, start: date | None = None) -> Log:
    _, usual_start, window, days = LOGS[name]
    events, start = read_events(name), start or usual_start
    events = events[["source", "target"]].assign(day=(events["time"] - pd.Timestamp(start)).dt.days)
    events = events[events["day"].between(-window, days - 1)].sort_values("day", kind="stable")
    ends = pd.factorize(events[["source", "target"]].to_numpy().ravel())[0].reshape(-1, 2)
    events = events.assign(source=ends[:, 0], target=ends[:, 1])
    before = events[events["day"] < 0]
    return Log(start, before, events[events["day"] >= 0], int(before[["source", "target"]].max().max()) + 1)


def pipeline_clusters(log: Log, settings: dict = AUTOMATIC, arms: dict | None = None) -> np.ndarray:
    """Each user's cluster, as the pipeline chooses it from the days before the start."""
    window = -int(log.before["day"].min())
    with tempfile.TemporaryDirectory() as folder:
        time = pd.Timestamp(log.start) + pd.to_timedelta(log.before["day"], unit="D")
        log.before[["source", "target"]].assign(time=time).to_parquet(f"{folder}/log.parquet")
        project = {
            "start": log.start - timedelta(window),
            "end": log.start + timedelta(int(log.during["day"].max())),
            "sources": [{"path": "log.parquet", "behavior": "message"}],
            "graph": {"window_days": window} | settings.get("graph", {}),
            "clustering": settings.get("clustering", {}),
            "metrics": {"sent": {"type": "count", "winsorize": "99%"}},
        }
        trial = {"start": log.start, "end": project["end"]} | ({"arms": arms} if arms else {})
        Path(folder, "spillover.yaml").write_text(yaml.safe_dump(project | {"experiments": {"trial": trial}}))
        open_project(folder).run()
        with open_warehouse(load_project(Path(folder))) as engine:
            placed = engine.query("SELECT user_id, cluster_id FROM populations").to_pandas()
    return pd.factorize(placed.set_index(placed["user_id"].astype(int))["cluster_id"].sort_index())[0]


@dataclass(frozen=True)
class Case:
    arms: tuple[float, ...] = (0.5, 0.5)
    """The shares of traffic, control first. A third arm has twice the effect of the second, which is scored."""
    early: float = 1.0
    """The share of the users who are in from the start. The rest enter halfway."""
    outcome: str = "count"
    """Events sent ("count"), whether any were ("yes or no"), or events per active day ("ratio")."""
    spillover: float = 0.7
    """In units of `size`. The direct effect is `direct` of them."""
    direct: float = 0.3
    size: float = 10.0
    """In standard errors of a test by user on all traffic."""
    sending: float = 1.3
    """The factor by which treated users' contact grows."""
    forms: tuple[str, ...] = field(default=(*USUAL_FORMS, "none"))


def _capped(values: np.ndarray) -> np.ndarray:
    return np.minimum(values, np.quantile(values, 0.99))


class _Planter:
    def __init__(self, log: Log, case: Case) -> None:
        self.log, self.case, before, during = log, case, log.before, log.during
        self.days = int(during["day"].max()) + 1
        self.contacts = during[during["source"] != during["target"]].value_counts(sort=False).reset_index(name="weight")
        self.ties = before.value_counts(sort=False).reset_index(name="weight").rename(columns={"day": "time"})
        self.sent_before, self.received_before = (_capped(log.counts(before[end])) for end in ("source", "target"))
        self.level = self.sent_before / self.sent_before.mean() + 0.2
        self.active_days = during.drop_duplicates(["source", "day"])
        values, sizes = self.untreated(np.zeros(log.users, int))
        excess = (values - sizes * values.sum() / sizes.sum()) / sizes.mean()
        known = np.sqrt(self.sent_before) if case.outcome == "yes or no" else self.sent_before
        noise = (excess - np.polyval(np.polyfit(known, excess, 1), known)).std()
        self.size = case.size * 2 * noise / np.sqrt(log.users)

    def untreated(self, entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def since_entry(events: pd.DataFrame) -> np.ndarray:
            return self.log.counts(events["source"], events["day"] >= entry.take(events["source"], mode="clip"))

        sent, ones = _capped(since_entry(self.log.during)), np.ones(self.log.users)
        if self.case.outcome == "ratio":
            return sent, since_entry(self.active_days)
        return (np.sign(sent) if self.case.outcome == "yes or no" else sent), ones

    def draw(self, clusters: np.ndarray, random: np.random.Generator) -> Iterator[dict]:
        case, log, contacts = self.case, self.log, self.contacts
        units = clusters.max() + 1
        arm = np.searchsorted(np.cumsum(case.arms), random.random(units))[clusters]
        entry = np.where(random.random(units) < case.early, 0, self.days // 2)[clusters]
        member = arm < len(case.arms)
        dose, time = arm * member, 1 - entry / self.days
        source, target, day, weight = (contacts[name].to_numpy() for name in ("source", "target", "day", "weight"))
        senders = dose.take(source, mode="clip") * ((source < log.users) & (day >= entry.take(source, mode="clip")))
        weight_seen = weight * (day >= entry.take(target, mode="clip"))
        everything = log.counts(target, weight_seen)
        received = [log.counts(target, weight_seen * (senders == each)) for each in range(1, len(case.arms))]
        values, sizes = self.untreated(entry)
        # Only a user who said no can be turned to yes, and a ratio rises where it has a denominator.
        room = 1 - values if case.outcome == "yes or no" else sizes
        level = time * room * (self.level if case.outcome == "count" else 1)
        per_user = self.size * sizes[member].mean() * time[member].mean()
        users = pd.DataFrame({"id": np.arange(log.users), "cluster": clusters, "arm": arm, "entry": entry})
        users = users.assign(sizes=sizes, sent_before=self.sent_before, received_before=self.received_before)
        truths = {}
        for name in case.forms:

            def spilt(events: np.ndarray, name: str = name) -> np.ndarray:
                effect = FORMS[name](events, events / np.maximum(everything, 1), level)
                return effect * (room > 0)

            full = spilt(everything)[member].mean()
            scale, direct = case.spillover / (full or np.inf), case.direct * level / level[member].mean()
            added = per_user * (dose * direct + scale * sum(n * spilt(each) for n, each in enumerate(received, 1)))
            launched = per_user * (direct + scale * spilt(everything))
            if case.outcome == "yes or no":
                added, launched = 1.0 * (random.random(log.users) < added), np.minimum(launched, 1)
            users[name], truths[name] = values + added, launched[member].sum() / sizes[member].sum()
        users = users[member]
        found = full_rollout(
            users,
            self.ties,
            contacts=contacts.assign(weight=weight * case.sending**senders).rename(columns={"day": "time"}),
            **{"user": "id", "cluster": "cluster", "arm": "arm", "control": 0, "metric": case.forms},
            covariates=["sent_before", "received_before"],
            denominator="sizes" if case.outcome == "ratio" else None,
            entry="entry" if case.early < 1 else None,
        )
        baseline, unit = values[member].sum() / sizes[member].sum(), self.size * time[member].mean()
        for row in found[found["arm"] == 1].itertuples():
            truth, readout, given = truths[row.metric], adjusted_readout(users, row.metric), row.status == "ok"
            yield {
                "form": row.metric,
                "given": given,
                "bias": ((row.effect if given else readout) - truth) / unit,
                "readout_bias": (readout - truth) / unit,
                "covers": covers(row.ci_low, truth, row.ci_high),
                "lift_covers": covers(row.relative_ci_low, truth / baseline, row.relative_ci_high),
                "half_width": (row.ci_high - row.ci_low) / 2 / unit,
                "finds_spillover": row.spillover_p_value < 0.05,
            }


def covers(low: float, truth: float, high: float) -> float:
    """1 or 0, and NaN where there is no interval."""
    return np.nan if np.isnan(low) else float(low <= truth <= high)


def adjusted_readout(users: pd.DataFrame, metric: str) -> float:
    """The first treatment arm against control, adjusted by CUPED."""
    known = ["sent_before", "received_before"]
    sums = users[users["arm"] < 2].assign(one=1).groupby(["arm", "cluster"])[[metric, "sizes", "one", *known]].sum()
    before = sums[known].to_numpy() - np.outer(sums["one"], sums[known].sum() / sums["one"].sum())
    treated = sums.index.get_level_values("arm").to_numpy() == 1
    return compare(sums[metric].to_numpy(), sums["sizes"].to_numpy(), treated, before).effect or 0.0


def score(log: Log, clusters: np.ndarray | None, case: Case | None = None, draws: int = 200) -> pd.DataFrame:
    """A row for each form of spillover. Errors are root mean squares, as shares of the planted size.

    Leave `clusters` as None for a design by user. Where the figure is withheld, the readout stands in for it.
    """
    planter, random = _Planter(log, case or Case()), np.random.default_rng(0)
    clusters = np.arange(log.users) if clusters is None else clusters
    rows = pd.DataFrame([row for _ in range(draws) for row in planter.draw(clusters, random)])
    table = (
        rows.assign(error=rows["bias"] ** 2, readout_error=rows["readout_bias"] ** 2).groupby("form", sort=False).mean()
    )
    return table.assign(error=table["error"] ** 0.5, readout_error=table["readout_error"] ** 0.5)


def mean_error(table: pd.DataFrame) -> float:
    return float(table["error"][list(USUAL_FORMS)].mean())
