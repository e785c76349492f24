"""Triggered readouts and the two checks on a trigger, in the demo's product with a panel that few users reach.

python -m benchmarks.triggers [--draws 200] [--null-draws 1000] [--users 20000]

Each draw deals a project's clusters into arms again, and runs the pipeline's own stages on the events that follow.
With SPILLOVER_DATASETS, the check of trigger rates is also run on real logs, in which nobody was treated.
"""

import argparse
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import dagster as dg
import numpy as np
import pandas as pd
import pyarrow as pa
import yaml

from benchmarks.inference_logs import projects
from spillover_assets import open_project
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.triggers.checks import served_arm, trigger_rate
from spillover_assets.studies.demo.history import BEHAVIORS, History, make_history, outcomes
from spillover_assets.studies.demo.project import DAYS, END, LAUNCH, LAUNCH_DAY, START
from spillover_assets.studies.demo.society import Society, make_society
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import EVENTS

CHAIN = {stage.name: stage for stage in STAGES}
NAME = "panel"
METRICS = {
    "share_count": {"type": "count", "behavior": "share"},
    "share_penetration": {"type": "penetration", "behavior": "share"},
    "shares_per_message": {
        "type": "ratio",
        "numerator": "share_count",
        "denominator": {"type": "count", "behavior": "message"},
    },
}
TRIGGER = {"behavior": "panel_shown", "arm_property": "variant"}


@dataclass(frozen=True)
class Product:
    """The demo's product. A user has the panel, if treated, from the day on which they first reach it."""

    society: Society
    history: History
    reaches_on: np.ndarray
    """Each user's day, or DAYS for one who never does."""
    would_reach_on: np.ndarray
    drawn: np.ndarray
    """Those who also reach it, on that day, but only if they are treated."""

    @classmethod
    def make(cls, users, seed=0, reach=0.1, drawn=0.0):
        """Active users are the likelier to reach the panel, and most who do so in its first days."""
        random = np.random.default_rng(seed)
        society = make_society(users, random)
        chance = np.sqrt(society.activity)
        days = np.minimum(LAUNCH_DAY + random.geometric(0.4, users) - 1, DAYS - 1)
        reaches_on = np.where(random.random(users) < reach * chance / chance.mean(), days, DAYS)
        history = make_history(society, DAYS, LAUNCH_DAY, random)
        history = history.where((history.cause < 0) | (history.day >= reaches_on[history.cause]))
        return cls(society, history, reaches_on, days, random.random(users) < drawn)

    @cached_property
    def ids(self):
        return np.char.add("u", np.arange(self.society.size).astype(str))

    def events(self, history):
        seconds = history.day * 86_400 + history.second
        return pd.DataFrame({
            "source": self.ids[history.source], "target": np.where(history.target < 0, None, self.ids[history.target]),
            "behavior": np.array(BEHAVIORS)[history.behavior],
            "time": pd.Timestamp(START) + pd.to_timedelta(seconds, "s"),
        })  # fmt: skip

    def shown(self, treated, served):
        """The trigger events, one for each user who reaches the panel."""
        days = np.where(treated & self.drawn, self.would_reach_on, self.reaches_on)
        events = pd.DataFrame(
            {"source": self.ids, "behavior": "panel_shown", "variant": np.where(served, "treatment", "control")}
        )
        return events.assign(time=pd.Timestamp(START) + pd.to_timedelta(days, "D"))[days < DAYS]

    def start(self, folder, **experiment):
        """Writes the project, with the days before the experiment."""
        (folder / "logs").mkdir(parents=True, exist_ok=True)
        self.events(self.history.where(self.history.day < LAUNCH_DAY)).to_parquet(folder / "logs" / "before.parquet")
        pd.DataFrame({"user_id": self.ids}).to_csv(folder / "users.csv", index=False)
        self.configure(folder, **experiment)

    def configure(self, folder, **experiment):
        settings = {
            "start": START,
            "end": END,
            "sources": [{"path": "logs/*.parquet", "properties": ["variant"]}],
            "users": "users.csv",
            "graph": {"window_days": 14},
            "clustering": {"max_cluster_size": 50},
            "metrics": METRICS,
            "experiments": {
                NAME: {"start": LAUNCH, "end": END, "spillover_behavior": "share", "trigger": TRIGGER} | experiment
            },
        }
        (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")

    def treated(self, assigned):
        return pd.Index(self.ids).isin(assigned.user_id[assigned.arm == "treatment"])

    def during(self, treated, wrong=False):
        """The events of the experiment's days. The users in `wrong` get the other arm."""
        history = self.history.under(treated ^ wrong)
        return pd.concat([self.events(history.where(history.day >= LAUNCH_DAY)), self.shown(treated, treated ^ wrong)])

    def truth(self, days=DAYS - LAUNCH_DAY):
        """By metric, the effects of a launch: on those who reach the panel, that diluted, and on everyone."""
        users, reached, found = self.society.size, self.reaches_on < LAUNCH_DAY + days, {}
        worlds = [
            outcomes(self.history.under(np.full(users, each)), users, LAUNCH_DAY, LAUNCH_DAY + days - 1)
            for each in (False, True)
        ]
        for metric in METRICS:
            without, launched = (np.array(world[metric]) for world in worlds)
            cases = {
                "triggered": (launched[:, reached], without[:, reached]),
                "diluted": (np.where(reached, launched, without), without),
                "everyone": (launched, without),
            }
            found[metric] = {
                name: np.divide(*a.sum(axis=1)) - np.divide(*b.sum(axis=1)) for name, (a, b) in cases.items()
            }
        return found


def run(folder, **options):
    with dg.DagsterInstance.ephemeral() as instance:
        open_project(folder).run(instance=instance, **options)


def redrawn(folder, name, draws, events_under=None):
    """Yields the engine once for each new assignment of the project's clusters, with no results stored.

    `events_under` gives the events of the experiment's days, from the assignment and a random generator.
    """
    settings, random = open_project(folder).settings, np.random.default_rng(0)
    scope = Scope(settings, name, tuple(settings.experiment_days(name)))
    results = [table for stage in STAGES if stage.per.of_experiment and not stage.frozen for table in stage.all_tables]
    with open_warehouse(settings) as engine:
        users = engine.query("FROM assignments ORDER BY user_id").to_pandas()
        clusters, buckets = pd.factorize(users.cluster_id)[0], scope.experiment.buckets
        for _ in range(draws):
            drawn = random.integers(2 * buckets, size=clusters.max() + 1)[clusters]
            users = users.assign(arm=np.where(drawn < buckets, "control", "treatment"), bucket=drawn % buckets)
            with engine.transaction(keep=False):
                for table in "assignments", *results:
                    engine.delete(table)
                engine.write("assignments", pa.Table.from_pandas(users, preserve_index=False))
                if events_under:
                    events = events_under(users, random)
                    events = events.assign(
                        day=events.time.dt.floor("D"), properties='{"variant":"' + events.variant + '"}'
                    )
                    rows = engine.upload(pa.Table.from_pandas(events.drop(columns="variant"), preserve_index=False))
                    engine.insert(EVENTS, f"FROM {rows}")
                yield engine, scope


def readouts(users, draws, products=4):
    rows = []
    for product in (Product.make(users, seed) for seed in range(products)):
        truth = product.truth()
        with TemporaryDirectory() as name:
            product.start(folder := Path(name))
            run(folder)
            for engine, scope in redrawn(
                folder,
                NAME,
                draws // products,
                lambda assigned, _, product=product: product.during(product.treated(assigned)),
            ):
                for stage in (
                    CHAIN[name]
                    for name in ("covariates", "bucket_metrics", "readouts", "triggers", "triggered_readouts")
                ):
                    stage.write(engine, replace(scope, days=(END,)))
                headlines = {row["metric"]: row for row in engine.read("FROM readouts WHERE headline")}
                rows += [
                    _scored(own, headlines[own["metric"]], truth[own["metric"]])
                    for own in engine.read("FROM triggered_readouts WHERE status = 'ok'")
                ]
    print(f"{len(rows) // len(METRICS)} of {draws} draws gave figures")
    print(pd.DataFrame(rows).groupby("metric").mean().T.round(4).to_string(), flush=True)


def _scored(own, whole, true):
    return {
        "metric": own["metric"], "share": own["triggered_share"],
        "true": true["triggered"], "found": own["effect"],
        "covers": own["ci_low"] <= true["triggered"] <= own["ci_high"],
        "true diluted": true["diluted"], "found diluted": own["diluted_effect"],
        "diluted covers": own["diluted_ci_low"] <= true["diluted"] <= own["diluted_ci_high"],
        "true on everyone": true["everyone"], "headline": whole["effect"],
        "width ratio": (own["diluted_ci_high"] - own["diluted_ci_low"]) / (whole["ci_high"] - whole["ci_low"]),
        "power": own["p_value"] < 0.05, "headline power": whole["p_value"] < 0.05,
    }  # fmt: skip


def alarms(assignments):
    """How often each check has failed by the last day."""
    failed = []
    for engine, scope in assignments:
        CHAIN["triggers"].write(engine, scope)
        failed.append({check.name: not check(engine, scope).passed for check in (served_arm, trigger_rate)})
    return pd.DataFrame(failed).mean().to_dict()


def checks(users, draws, null_draws):
    """Only the trigger events are logged during the experiment, since the checks read no others."""
    product = Product.make(users)
    with TemporaryDirectory() as name:
        product.start(folder := Path(name))
        run(folder)
        for wrong, drawn in (0, 0), (0.02, 0), (0, 0.01), (0, 0.02), (0, 0.03), (0, 0.05):

            def events_under(assigned, random, wrong=wrong, drawn=drawn):
                treated, changed = product.treated(assigned), replace(product, drawn=random.random(users) < drawn)
                return changed.shown(treated, treated ^ (random.random(users) < wrong))

            found = alarms(redrawn(folder, NAME, draws if wrong or drawn else null_draws, events_under))
            print(f"{wrong:.0%} served wrongly, {drawn:.0%} drawn to the trigger: {found}", flush=True)


def checks_on_real_logs(datasets, draws):
    """Any event of a behavior is the trigger, and then only those that go to one user in a hundred."""
    for log, settings in projects(datasets).items():
        behavior = {"Travian": "trade", "CollegeMsg": "message"}.get(log)
        for where in (None, "target LIKE '%07'") if behavior else ():
            settings["experiments"]["null_test"]["trigger"] = {"behavior": behavior, "where": where}
            with TemporaryDirectory() as name:
                Path(name, "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
                run(name)
                counts = open_project(name).table("triggers").query("day == day.max()")
                share = counts.triggered.sum() / counts.users.sum()
                print(f"{log}, {share:.0%} trigger: {alarms(redrawn(name, 'null_test', draws))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--null-draws", type=int, default=1000)
    parser.add_argument("--users", type=int, default=20_000)
    parser.add_argument("--only", choices=["readouts", "checks", "logs"])
    arguments = parser.parse_args()
    if arguments.only in (None, "readouts"):
        readouts(arguments.users, arguments.draws)
    if arguments.only in (None, "checks"):
        checks(arguments.users, arguments.draws, arguments.null_draws)
    if arguments.only in (None, "logs") and (datasets := os.environ.get("SPILLOVER_DATASETS")):
        checks_on_real_logs(Path(datasets).resolve(), arguments.null_draws)
