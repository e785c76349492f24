"""The estimate for everyone on two real logs, with effects planted on members, newcomers, arrivals and invitees.

SPILLOVER_DATASETS=DIR python -m benchmarks.newcomers [DRAWS]

Each draw is a new seed for the experiment. GrowthBook's SDK serves the exported rules, the effects are planted in the
log by the arms that it served, and the pipeline's own stages read the result out. All scenarios share a draw's arms.
"""

import json
import os
import sys
import tempfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import yaml
from growthbook import GrowthBook

from spillover_assets import open_project
from spillover_assets.pipeline.scope import Scope
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.stages.assignments.export import export_growthbook
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import EVENTS

DAYS = 14
LOGS = {
    "CollegeMsg": (date(2004, 5, 13), 28),
    "Gitter, 2015": (date(2015, 8, 15), 28),
    "Gitter, 2016": (date(2016, 5, 1), 56),
}
"""Each log's start of the experiment, and the days of its window. In the last, one cluster sends most messages."""
STAGES = {stage.name: stage for stage in ALL_STAGES}
KEPT = 0.6
"""The chance that a newcomer comes at all, without the feature that brings more."""


def read_log(name, datasets):
    if name == "CollegeMsg":
        log = pd.read_csv(datasets / "CollegeMsg.txt.gz", sep=" ", names=["source", "target", "time"], dtype=str)
        return log.assign(time=pd.to_datetime(log.time.astype(int), unit="s"), room=None)
    log = pd.read_csv(datasets / "gitter.csv.gz", dtype=str).rename(columns={"user": "source"})
    times = pd.to_datetime(log.time.astype(int), unit="s") if log.time[0].isdigit() else pd.to_datetime(log.time)
    return log.assign(time=times.dt.tz_localize(None), target=None)


class Trial:
    """A log's days in the experiment. A newcomer's first contact invited them, if that user was there before."""

    def __init__(self, log, start, members):
        log = log[log.time.dt.date.between(start, start + timedelta(DAYS - 1))].sort_values("time", kind="stable")
        other = log.target.fillna(log.groupby("room").source.shift())
        self.log, self.members, self.inviter, self.arrival = log, members, {}, {}
        for source, target, time in zip(log.source, other, log.time, strict=True):
            for user, by in (source, target), (target, source):
                if isinstance(user, str) and user not in members and user not in self.arrival:
                    self.arrival[user] = time
                    if by in members or (by != user and by in self.arrival):
                        self.inviter[user] = by

    def rates(self, scenario, treated):
        """Returns what each user's messages are multiplied by, and the chance that they come, given their inviter's."""
        rates, comes = dict.fromkeys([*self.members, *self.arrival], 1.0), {}
        for user in self.members if "members" in scenario else ():
            rates[user] = 1 + 0.7 * treated(user)
        for user in self.arrival:
            by = self.inviter.get(user)
            rates[user] *= 1 - 0.7 * ("newcomers" in scenario and treated(user))
            rates[user] *= 1 - 0.7 * bool("invitees" in scenario and by and treated(by))
            comes[user] = KEPT if "seen" in scenario and not treated(user) else 1.0
            comes[user] *= KEPT if "arrivals" in scenario and by and not treated(by) else 1.0
        return rates, comes

    def total(self, scenario, everyone):
        """Returns the expected number of messages if everyone is treated, or if nobody is."""
        rates, comes = self.rates(scenario, lambda _: everyone)
        for user in self.arrival if "arrivals" in scenario else ():
            comes[user] *= comes.get(self.inviter.get(user), 1)
        return sum(rates[user] * comes.get(user, 1) * n for user, n in self.log.source.value_counts().items())

    def planted(self, scenario, arms, rng, with_signups):
        rates, comes = self.rates(scenario, lambda user: arms[user] == "treatment")
        gone = set()
        for user in self.arrival:
            if rng.random() >= comes[user] or ("arrivals" in scenario and self.inviter.get(user) in gone):
                gone.add(user)
        log = self.log[~self.log.source.isin(gone)]
        copies = np.floor(log.source.map(rates) + rng.random(len(log))).astype(int)
        log = log.loc[log.index.repeat(copies)].assign(behavior="message")
        log = log.assign(target=log.target.mask(log.target.isin(gone)))
        # A chain's sign-ups may share a time, and come just before the contact that they are taken from.
        signups = [(user, by, self.arrival[user], "signup") for user, by in self.inviter.items() if user not in gone]
        signups = pd.DataFrame(signups * with_signups, columns=["source", "target", "time", "behavior"])
        return pd.concat([log, signups]) if with_signups else log


SCENARIOS = {
    "own": ["none", "members", "newcomers", "seen"],
    "own, with recruiting": ["none", "arrivals", "invitees", "members newcomers arrivals invitees"],
    "inherit": ["none", "arrivals", "invitees"],
}


def served(engine, project, folder, trial, inherits):
    export_growthbook(engine, project, read_frozen(engine, "trial"), folder, None)
    cluster_of = dict(pd.read_csv(folder / "units.csv", dtype=str).to_numpy())
    sdk, arms = GrowthBook(features=json.loads((folder / "features.json").read_bytes())), {}
    for user in [*trial.members, *trial.arrival]:
        by = trial.inviter.get(user) if inherits else None
        sdk.set_attributes({"id": user, "cluster_id": cluster_of.setdefault(user, cluster_of.get(by, user))})
        arms[user] = sdk.get_feature_value("trial", None)
    return arms


def with_settings(project, mode, seed):
    own = {"seed": f"draw {seed}", "newcomers": mode.split(",")[0]}
    experiments = {"trial": project.experiments["trial"].model_copy(update=own)}
    return project.model_copy(update={"experiments": experiments, "recruiting": None if mode == "own" else ("signup",)})


def one_draw(engine, project, trial, seed, folder):
    """Yields each scenario's readout of everyone on the last day. Nothing of a draw is stored."""
    rng, days = np.random.default_rng(seed), tuple(project.experiment_days("trial"))
    with engine.transaction(keep=False):
        for name in "assignments", "covariates":
            STAGES[name].write(engine, Scope(with_settings(project, "own", seed), "trial"))
        for mode, scenarios in SCENARIOS.items():
            engine.project = settings = with_settings(project, mode, seed)
            engine.delete("bookkeeping.enrolments")
            arms = served(engine, settings, folder, trial, mode == "inherit")
            for scenario in scenarios:
                log = trial.planted(scenario.split(), arms, rng, mode != "own")
                rows = engine.upload(pa.Table.from_pandas(log[["source", "target", "time", "behavior"]]))
                engine.delete(EVENTS, day=days)
                engine.insert(
                    EVENTS, f"SELECT time::DATE AS day, time, source, target::VARCHAR AS target, behavior FROM {rows}"
                )
                engine.delete("bookkeeping.enrolments")
                scope = Scope(settings, "trial", days)
                for name in "newcomers", "bucket_metrics", "newcomer_metrics", "readouts":
                    for table in STAGES[name].all_tables:
                        engine.delete(table)
                    STAGES[name].write(engine, scope if name == "newcomers" else replace(scope, days=days[-1:]))
                stored = engine.read("SELECT user_id, arm FROM newcomers")
                [row] = engine.read("FROM cohort_readouts WHERE cohort = 'everyone'")
                yield row | {
                    "seed": seed,
                    "mode": mode,
                    "scenario": scenario,
                    "wrong": sum(arms[r["user_id"]] != r["arm"] for r in stored),
                }


def measure(name, datasets, draws, first_seed=0):
    """Returns a row for each draw and scenario, with the true lift and the true effect in the readout's units."""
    (start, window), log = LOGS[name], read_log(name, datasets)
    first, end = start - timedelta(window), start + timedelta(DAYS - 1)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        log[log.time.dt.date.between(first, end)].to_csv(folder / "log.csv", index=False)
        columns = {"target": "target"} if name == "CollegeMsg" else {"group": "room"}
        settings = {
            "start": first,
            "end": end,
            "sources": [{"path": "log.csv", "columns": columns, "behavior": "message"}],
            "graph": {"window_days": window},
            "clustering": {"max_cluster_size": "2%"},
            "metrics": {"messages": {"type": "count", "behavior": "message"}},
            "experiments": {"trial": {"start": start, "end": end}},
        }
        (folder / "spillover.yaml").write_text(yaml.safe_dump(settings), encoding="utf-8")
        opened = open_project(folder)
        opened.run(stages=["interactions", "graph_edges", "clusters", "cluster_quality"])
        with open_warehouse(project := opened.settings) as engine:
            known = engine.read("SELECT user_id FROM clusters WHERE snapshot = $day ORDER BY 1", day=start)
            trial = Trial(log, start, dict.fromkeys(row["user_id"] for row in known))
            seeds = range(first_seed, first_seed + draws)
            rows = pd.DataFrame(row for seed in seeds for row in one_draw(engine, project, trial, seed, folder))
    totals = {each: [trial.total(each.split(), everyone) for everyone in (False, True)] for each in set(rows.scenario)}
    nobody, everyone = np.array(rows.scenario.map(totals).tolist()).T
    users = rows.control_users + rows.treatment_users
    return rows.assign(log=name, lift=everyone / nobody - 1, truth=(everyone - nobody) / users)


def summary(rows):
    """The bias is that of the effect as a share of the true one, with its standard error.

    With equal arms and nothing planted, the estimate is zero on average by symmetry. So a draw's estimate in that
    scenario is taken out of its others as a control variate, which leaves less of the draws' own noise.
    """
    keys = ["log", "mode", "seed"]
    rows = rows.join(rows[rows.scenario == "none"].set_index(keys).effect.rename("null"), on=keys)

    def figures(draws):
        share = draws.effect / draws.truth.replace(0, np.nan) - 1
        share -= draws.null * share.cov(draws.null) / draws.null.var()
        covers = draws.lift.between(draws.relative_ci_low.fillna(-np.inf), draws.relative_ci_high.fillna(np.inf))
        return pd.Series(
            {
                "lift": draws.lift.iloc[0],
                "bias": share.mean(),
                "±": share.sem(),
                "covers": draws.truth.between(draws.ci_low, draws.ci_high).mean(),
                "lift covered": covers.mean(),
                "rejects": (draws.p_value < 0.05).mean(),
                "wrong arms": draws.wrong.sum(),
            }
        )

    return rows.groupby(["log", "mode", "scenario"], sort=False).apply(figures)


if __name__ == "__main__":
    count, data = int(sys.argv[1]) if len(sys.argv) > 1 else 400, Path(os.environ["SPILLOVER_DATASETS"]).resolve()
    print(summary(pd.concat([measure(name, data, count) for name in LOGS], ignore_index=True)).round(3).to_string())
