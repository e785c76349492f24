"""Error rates in hard cases: rare events, strata, matched pairs and lost events.

python -m benchmarks.inference_cases [rare | strata | lost] [DRAWS]
"""

import os
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from spillover_assets import analyze, cluster
from spillover_assets.inference.estimate import compare
from spillover_assets.stages.results.presence import ALARM_LEVEL, compare_arms, possible_losses


def rare_events(rng, share=0.1, rate=0.002, factor=1):
    """The estimate from 200 clusters of 50 users, of which `share` are treated and have `factor` times the rate."""
    treated = np.arange(200) < 200 * share
    return compare(rng.binomial(50, rate * np.where(treated, factor, 1)) * 1.0, np.full(200, 50.0), treated)


def stratified_trial(rng, treated, size, uneven=False):
    """A null trial whose stratum i has `treated[i]` of `size` clusters treated, and a level that rises with i."""
    arm = np.concatenate([rng.permutation(size) < count for count in treated]).astype(int)
    sizes = np.clip(rng.lognormal(4.2, 0.8, len(arm)), 9, 250).astype(int) if uneven else 20
    school = np.arange(len(arm)).repeat(sizes)
    before = rng.normal(size=len(school)) + rng.normal(0, 0.3, len(arm))[school]
    score = 0.3 * (school // size) + before + rng.normal(0, 0.4, len(arm))[school] + rng.normal(size=len(school))
    stratum = pd.Categorical(school // size)
    return pd.DataFrame({"school": school, "arm": arm[school], "stratum": stratum, "before": before, "score": score})


def rare(draws):
    rng = np.random.default_rng(0)
    for case in (0.1, 0.002, 1), (0.1, 0.01, 1), (0.1, 0.02, 1), (0.1, 0.998, 1), (0.5, 0.002, 1), (0.1, 0.002, 5):
        p_values = [rare_events(rng, *case).p_value for _ in range(draws)]
        rejected = np.mean([p_value < 0.05 for p_value in p_values if p_value is not None])
        print("{:.0%} treated, rate {:.1%}, times {}:".format(*case), f"{rejected:.1%} rejected")


def strata(draws):
    designs = {
        "10 strata of 8, at 25% or 75%": ([2] * 5 + [6] * 5, 8),
        "The same, with uneven clusters": ([2] * 5 + [6] * 5, 8, True),
        "19 pairs of uneven clusters": ([1] * 19, 2, True),
    }
    for name, design in designs.items():
        rng = np.random.default_rng(0)
        trials = (stratified_trial(rng, *design) for _ in range(draws))
        rows = pd.concat(analyze(users, "school", "arm", 0, "score", ["stratum", "before"]) for users in trials)
        rates = (rows.p_value < 0.05).groupby(rows.method, sort=False).mean()
        freedom = rows.degrees_of_freedom[rows.method == "dim"].median()
        print(f"{name}:", *(f"{method} {rate:.1%}" for method, rate in rates.items()), f"dim's df {freedom:.1f}")


def _logs():
    """Each log, with its days counted from the experiment's start, and the length of its pre-period."""
    folder = Path(os.environ["SPILLOVER_DATASETS"])
    travian = pd.read_csv(folder / "travian.csv.gz")
    times = travian.timestamp
    times = pd.to_datetime(times, unit="s") if times.dtype.kind in "if" else pd.to_datetime(times, utc=True)
    yield "Travian", travian.assign(day=(times - times.min()).dt.days - 14), 14
    for name, file, start in ("CollegeMsg", "CollegeMsg.txt.gz", 28), ("Facebook wall", "facebook-wall.txt.gz", 200):
        log = pd.read_csv(folder / file, sep=r"\s+", names=["source", "target", "time"])
        yield name, log.assign(day=(log.time - log.time.min()) // 86_400 - start), 28


def lost(draws):
    """How often `users_seen` fails on any day of a null experiment, and on day 14 if a fifth of an arm is lost."""
    start, designs = date(2026, 1, 15), {"cluster": {"control": 0.5, "treatment": 0.5}}
    pre_period = [start - timedelta(days) for days in range(14, 0, -1)]
    for name, log, window in _logs():
        edges = log[log.day.between(-window, -1)][["source", "target"]].drop_duplicates()
        clusters = cluster(edges, "1%")
        users, days = pd.Index(clusters.iloc[:, 0].astype(str)), min(28, log.day.max() + 1)
        labels = pd.factorize(clusters.iloc[:, 1])[0]
        active = np.zeros((len(users) + 1, 14 + days), bool)
        events = log[log.day.between(-14, days - 1)]
        active[users.get_indexer(events.source.astype(str)), events.day + 14] = True
        before, during = active[:-1, :14], active[:-1, 14:]
        history = {
            "design": ["cluster"] * len(users),
            "unit_group": labels % 256,
            "entry": [start] * len(users),
            "active_days": before.sum(axis=1),
            "last_active": np.datetime64(pre_period[0]) + (before * np.arange(14)).max(axis=1),
            "users": np.ones(len(users), int),
        }

        def fails(treated, seen, number, history=history):
            week = pa.array(seen[:, max(number - 7, 0) : number].any(axis=1) * 1.0, mask=np.full(len(seen), number < 7))
            columns = {"arm": np.where(treated, "treatment", "control"), "seen_in_7": week}
            cells = pa.table(history | columns | {"seen_in_all": seen[:, :number].any(axis=1) * 1.0})
            rows = compare_arms(cells, designs, start + timedelta(number - 1), pre_period)
            suspects = possible_losses([row for row in rows if row["p_value"] is not None])
            return any(p_value < ALARM_LEVEL for p_value, _ in suspects)

        for share in 0.5, 0.1:
            rng, found = np.random.default_rng(0), []
            for _ in range(draws):
                treated, gone = (rng.random(labels.max() + 1) < share)[labels], rng.random(len(users)) < 0.2
                losses = [fails(treated, during & ~(gone & arm)[:, None], 14) for arm in (treated, ~treated)]
                found.append([any(fails(treated, during, number + 1) for number in range(days)), *losses])
            rates = "false alarms {:.1%}, finds a loss in treatment {:.0%}, in control {:.0%}"
            print(f"{name}, {days} days, {share:.0%} treated:", rates.format(*np.mean(found, axis=0)), flush=True)


if __name__ == "__main__":
    studies = {"rare": (rare, 4000), "strata": (strata, 1000), "lost": (lost, 200)}
    for study, default in [studies[sys.argv[1]]] if sys.argv[1:] else studies.values():
        study(int(sys.argv[2]) if sys.argv[2:] else default)
