"""What starting from last week's clusters keeps, and what it costs on the week that follows, on Travian."""

import numpy as np
import pandas as pd

from benchmarks.clustering.graphs import dataset
from spillover_assets import cluster
from spillover_assets.cli.output import print_table
from spillover_assets.clustering.options import ClusteringOptions

CAP, WINDOW, WEEK = 100, 14, 7
WEIGHTS = {"message": 1.0, "trade": 0.5}
INERTIAS = 0, 0.02, ClusteringOptions.inertia, 0.2, 0.4
FIRST_DAYS, SEEDS = range(3), range(3)


def stability():
    events = _events()
    rows = []
    for first in FIRST_DAYS:
        earlier, later = (_graph(events, start) for start in (first, first + WEEK))
        unseen = events[(events["behavior"] == "message") & _within(events, first + WEEK + WINDOW, WEEK)]
        for seed in SEEDS:
            before = cluster(earlier, CAP, seed=seed)
            for inertia in INERTIAS:
                now = cluster(later, CAP, seed=seed, previous=before, inertia=inertia)
                both = now.merge(before, on="user_id")
                stayed = (both["cluster_id_x"] == both["cluster_id_y"]).mean()
                rows.append({"inertia": inertia, "stayed": stayed, "unseen": _containment(unseen, now)})
                rows[-1]["cost"] = rows[-1 - INERTIAS.index(inertia)]["unseen"] - rows[-1]["unseen"]
    summary = (
        pd.DataFrame(rows)
        .groupby("inertia")
        .agg({"stayed": ["mean", "min"], "unseen": "mean", "cost": ["mean", "max"]})
    )
    header = "Inertia", "Stayed", "At worst", "Next week's message containment", "Cost", "At worst"
    print_table(header, summary.itertuples(), f"Travian, over {len(FIRST_DAYS)} pairs of weeks and {len(SEEDS)} seeds")


def _events():
    log = pd.read_csv(dataset("travian.csv.gz"))
    log = log[log["behavior"].isin(WEIGHTS) & (log["source"] != log["target"])]
    times = log["timestamp"]
    times = pd.to_datetime(times, utc=True, unit="s" if times.dtype.kind == "i" else None)
    a, b = np.sort(log[["source", "target"]].to_numpy()).T
    day = (times - pd.Timestamp("2009-12-01", tz="America/New_York")).dt.days
    return pd.DataFrame({"a": a, "b": b, "behavior": log["behavior"], "day": day})


def _within(events, first, days):
    return events["day"].between(first, first + days - 1)


def _graph(events, first):
    pairs = events[_within(events, first, WINDOW)].groupby(["a", "b", "behavior"], as_index=False).size()
    return pairs.assign(weight=np.log1p(pairs["size"]) * pairs["behavior"].map(WEIGHTS))


def _containment(events, clusters):
    """Among the events between two clustered users."""
    ends = pd.DataFrame({end: events[end].map(clusters.set_index("user_id")["cluster_id"]) for end in "ab"}).dropna()
    return (ends["a"] == ends["b"]).mean()
