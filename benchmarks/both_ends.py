"""The error of the effect at full rollout on a count of messages, when a feature adds whole messages to a real log.

SPILLOVER_DATASETS=DIR python -m benchmarks.both_ends [--draws 200] [--traffic 1] [--winsorize 0.99] [--logs Travian]
"""

import argparse
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.planted import LOGS, Log, adjusted_readout, covers, pipeline_clusters, read_log
from spillover_assets import full_rollout

STANDARD_ERRORS, BUSIEST = 10, 0.99
LAUNCHES = 10


class Talk:
    """Some messages, as an array of senders above one of receivers, and the ways in which a feature changes them."""

    def __init__(self, messages: np.ndarray, users: int, random: np.random.Generator) -> None:
        self.messages, self.users, self.random = messages[:, np.argsort(messages[0], kind="stable")], users, random
        self.sent = np.bincount(self.messages[0], minlength=users)
        self._starts = np.cumsum(self.sent) - self.sent

    def again(self, rates: np.ndarray) -> np.ndarray:
        return np.repeat(self.messages, self.random.poisson(rates), axis=1)

    def some(self, messages: np.ndarray, chance: float) -> np.ndarray:
        return messages[:, self.random.random(messages.shape[1]) < chance]

    def to_friends(self, senders: np.ndarray) -> np.ndarray:
        """Returns a message from each sender who ever writes, to someone whom they write to."""
        senders = senders[self.sent[senders] > 0]
        return self.messages[:, self._starts[senders] + self.random.integers(self.sent[senders])]

    def spreading(self, first: np.ndarray, answered: float, passed_on: float) -> np.ndarray:
        """Returns the log with some more messages, and with all that those set off."""
        waves = [first]
        while waves[-1].size:
            answers, passed = self.some(waves[-1], answered)[::-1], self.some(waves[-1], passed_on)
            waves.append(np.hstack([answers, self.to_friends(passed[1])]))
        return np.hstack([self.messages, *waves])

    def to_strangers(self, messages: np.ndarray) -> np.ndarray:
        return np.array([messages[0], self.random.choice(self.messages[1], messages.shape[1])])

    def diverted(self, treated: np.ndarray, chance: float) -> np.ndarray:
        """Returns the log in which some messages go to a treated friend, in place of the one they were meant for."""
        others = self.to_friends(self.messages[0])
        return np.where(treated[others[1]] & (self.random.random(others.shape[1]) < chance), others, self.messages)


Feature = Callable[[Talk, np.ndarray, float], np.ndarray]
RIVALRY = "written to more, at others' cost"
FEATURES: dict[str, Feature] = {
    "send more": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages[0]]), 0, 0),
    "answered": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages[0]]), 0.5, 0),
    "passed on": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages[0]]), 0, 0.5),
    "both": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages[0]]), 0.3, 0.3),
    "needs both ends": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages].all(axis=0)), 0, 0),
    "written to more": lambda t, z, rate: t.spreading(t.again(rate * z[t.messages[1]]), 0, 0),
    "to strangers": lambda t, z, rate: t.spreading(t.to_strangers(t.again(rate * z[t.messages[0]])), 0.3, 0),
    RIVALRY: lambda t, z, rate: t.diverted(z, min(rate, 1)),
}


def _messages(events: pd.DataFrame, users: int, random: np.random.Generator, thinned: bool) -> np.ndarray:
    """Returns the messages between two members. If `thinned`, the busiest 1% at each end lose their excess."""
    messages = events[["source", "target"]].to_numpy().T
    messages = messages[:, (messages.max(axis=0) < users) & (messages[0] != messages[1])]
    for end in (0, 1) * thinned:
        totals = np.bincount(messages[end], minlength=users)
        messages = messages[:, random.random(messages.shape[1]) * totals[messages[end]] < np.quantile(totals, BUSIEST)]
    return messages


def score(
    log: Log,
    clusters: np.ndarray | None,
    draws: int,
    traffic: float = 1,
    winsorize: float | None = None,
    features: tuple[str, ...] = tuple(FEATURES),
) -> pd.DataFrame:
    """Returns a row for each feature. Errors are root mean squares, as shares of the effect.

    The metric is the messages sent. Under rivalry it is those received, whose truth is zero, and errors are shares of
    the mean readout. Leave `clusters` as None for a design by user.
    """
    random, users = np.random.default_rng(0), log.users
    talk = Talk(_messages(log.during, users, random, not winsorize), users, random)
    ties = log.before.value_counts(sort=False).reset_index(name="weight").rename(columns={"day": "time"})
    clusters = np.arange(users) if clusters is None else clusters

    def totals(messages: np.ndarray, end: int, cap: float | None = None) -> np.ndarray:
        found = np.bincount(messages[end], minlength=users)
        return np.minimum(found, cap or (np.quantile(found, winsorize) if winsorize else np.inf))

    earlier = _messages(log.before, users, random, not winsorize)
    table = pd.DataFrame({"id": np.arange(users), "cluster": clusters, "sizes": 1.0})
    table = table.assign(sent_before=totals(earlier, 0), received_before=totals(earlier, 1))
    sent, everyone = totals(talk.messages, 0), np.ones(users, bool)
    noise = (sent - np.polyval(np.polyfit(table["sent_before"], sent, 1), table["sent_before"])).std()
    lift, rows = STANDARD_ERRORS * 2 * noise / np.sqrt(users * traffic) / sent.mean(), []
    for name in features:
        feature, end = FEATURES[name], int(name == RIVALRY)
        rate = lift if end else lift / (feature(talk, everyone, 1).shape[1] / talk.messages.shape[1] - 1)
        launches = [feature(talk, everyone, rate) for _ in range(LAUNCHES)]
        for _ in range(draws):
            slots = random.random(clusters.max() + 1)[clusters]
            messages = feature(talk, slots < traffic / 2, rate)
            outcome = totals(messages, end)
            cap = outcome.max() if winsorize else None
            truth = np.mean([totals(each, end, cap) for each in launches]) - totals(talk.messages, end, cap).mean()
            trial = table.assign(arm=1 * (slots < traffic / 2), y=outcome)[slots < traffic]
            found = full_rollout(
                trial,
                ties,
                **{"user": "id", "cluster": "cluster", "arm": "arm", "control": 0, "metric": "y"},
                covariates=["sent_before", "received_before"],
                contacts={"source": messages[0], "target": messages[1]},
                counts={"y": ("source", "target")[end]},
            ).iloc[0]
            rows.append(found.to_dict() | {"feature": name, "truth": truth, "readout": adjusted_readout(trial, "y")})
    return pd.DataFrame(rows).groupby("feature", sort=False).apply(_summary)


def _summary(rows: pd.DataFrame) -> pd.Series:
    unit = rows["readout" if rows.name == RIVALRY else "truth"].mean()
    misses = (rows["effect"].fillna(rows["readout"]) - rows["truth"]) / unit
    figures = {
        "given": rows["effect"].notna().mean(),
        "readout_error": np.sqrt(np.mean((rows["readout"] - rows["truth"]) ** 2)) / unit,
        "error": np.sqrt(np.mean(misses**2)),
        "bias": misses.mean(),
        "covers": pd.Series(map(covers, rows["ci_low"], rows["truth"], rows["ci_high"])).mean(),
        "half_width": (rows["ci_high"] - rows["ci_low"]).mean() / 2 / unit,
        "at_others_cost": rows["at_others_cost"].eq(True).mean(),
    }
    return pd.Series(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", nargs="*", default=list(LOGS)[:3])
    parser.add_argument("--start", type=date.fromisoformat)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--traffic", type=float, default=1)
    parser.add_argument("--winsorize", type=float)
    arguments = parser.parse_args()
    threadpool_limits(1)
    for name in arguments.logs:
        log = read_log(name, arguments.start)
        clusters = pipeline_clusters(log)
        for design, units in [("by user", None), *[("by cluster", clusters)] * bool(np.bincount(clusters).max() > 1)]:
            table = score(log, units, arguments.draws, arguments.traffic, arguments.winsorize)
            table.loc["mean, without rivalry"] = table.drop(RIVALRY).mean()
            print(f"{name}, {design}", table.round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
