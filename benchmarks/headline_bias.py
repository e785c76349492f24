"""How much of a planted effect the headline recovers on three real logs: in a ramp, with 28 entry days and at 90/10.

SPILLOVER_DATASETS=DIR python -m benchmarks.headline_bias [RUNS]
SPILLOVER_DATASETS=DIR python -m benchmarks.headline_bias pipeline

The first re-randomises as `spillover aa` does. The second plants events in a log, and runs the whole pipeline on it.
"""

import os
import sys
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from spillover_assets import open_project
from spillover_assets.config.project import DAY
from spillover_assets.inference.methods import CUPED, USER_CUPAC
from spillover_assets.inference.rerandomise import rerandomise
from spillover_assets.studies.aa import gather
from spillover_assets.warehouse.connection import open_warehouse

STAGES = "interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments", "bucket_metrics"
POSITIONS = {"columns": {"source": 1, "target": 2, "time": 3}, "behavior": "message"}
METRICS = {
    "messages": {"type": "count", "behavior": "message"},
    "senders": {"type": "penetration", "behavior": "message"},
    "retention": {"type": "retention", "days": 7},
    "per_sender": {"type": "ratio", "numerator": "messages", "denominator": "senders"},
}
# The log's source, then the start and the days of history of a 14-day experiment, and those of a 28-day one.
LOGS = {
    "Travian": (
        {
            "path": "travian.csv.gz",
            "columns": {"source": "source", "target": "target", "behavior": "behavior", "time": "timestamp"},
        },
        (date(2009, 12, 15), 14),
        (date(2009, 12, 3), 2),
    ),
    "CollegeMsg": ({"path": "CollegeMsg.txt.gz"} | POSITIONS, (date(2004, 5, 17), 28), (date(2004, 5, 17), 28)),
    "Facebook wall": ({"path": "facebook-wall.txt.gz"} | POSITIONS, (date(2007, 6, 4), 28), (date(2007, 6, 4), 28)),
}
DESIGNS = "ramp", "28 entry days", "90/10"
LIFT = 0.5


def project(folder, datasets, log, design, seed=0, metrics=METRICS):
    """A project with the default clustering, whose experiment "trial" is assigned and measured."""
    source, short, long = LOGS[log]
    (start, window), days = (long, 28) if design == "28 entry days" else (short, 14)
    trial = {"start": start, "end": start + (days - 1) * DAY, "seed": f"seed{seed}"}
    if design == "ramp":
        step = {"date": start + 7 * DAY, "arms": {"control": 0.25, "treatment": 0.25}}
        trial |= {"arms": {"control": 0.05, "treatment": 0.05}, "ramp": [step]}
    if design == "90/10":
        trial |= {"arms": {"control": 0.9, "treatment": 0.1}}
    settings = {
        "start": start - window * DAY,
        "end": trial["end"],
        "sources": [source | {"path": str(datasets / source["path"])}],
        "graph": {"window_days": window},
        "metrics": metrics,
        "experiments": {"trial": trial},
    }
    file = Path(folder, "spillover.yaml")
    if design == "28 entry days":
        file.write_text(yaml.safe_dump(settings | {"experiments": {"drawn": trial}}), encoding="utf-8")
        drawn = open_project(folder)
        drawn.run(stages=STAGES[:-1])
        drawn.export("drawn", Path(folder, "arms.csv"))
        users = pd.read_csv(Path(folder, "arms.csv"), dtype=str)[["user_id", "cluster_id", "arm"]]
        clusters, names = pd.factorize(users.cluster_id, sort=True)
        entries = np.random.default_rng(seed).integers(28, size=len(names))[clusters]
        users.assign(entry=[start + int(n) * DAY for n in entries]).to_csv(Path(folder, "arms.csv"), index=False)
        trial |= {"assignments": "arms.csv", "seed": "imported"}
    file.write_text(yaml.safe_dump(settings), encoding="utf-8")
    found = open_project(folder)
    found.run(stages=STAGES)
    return found


def rerandomised(found, runs):
    """For each metric, the headline beside CUPED. The constant is as large as the lift, on average."""
    with open_warehouse(found.settings) as engine:
        outcomes = gather(engine, found.settings, "trial")
    control, treatment = outcomes.shares["cluster"].values()
    shares = control / (control + treatment), treatment / (control + treatment)
    for metric, trial in outcomes.trials["cluster"].items():
        constant, lifted = (
            rerandomise(trial, shares, runs=runs, methods=(CUPED, USER_CUPAC), lift=LIFT, constant=constant)
            for constant in (True, False)
        )
        yield {
            "metric": metric,
            "constant": constant[USER_CUPAC].recovered,
            "constant by CUPED": constant[CUPED].recovered,
            "covered": constant[USER_CUPAC].coverage,
            "variance over CUPED's": constant[USER_CUPAC].variance / constant[CUPED].variance,
            "+50%": lifted[USER_CUPAC].recovered,
            "its error": lifted[USER_CUPAC].recovered_std_error,
            "by CUPED": lifted[CUPED].recovered,
            "+50% covered": lifted[USER_CUPAC].coverage,
            "covered by CUPED": lifted[CUPED].coverage,
        }


def planted_in_the_log(folder, datasets, log, design):
    """The share that each method recovers of one more message from each treated user, written on the last day."""
    found = project(folder, datasets, log, design, metrics={"messages": METRICS["messages"]})
    last = found.settings.experiments["trial"].end

    def effects():
        found.run(stages=[*STAGES, "covariates", "containment", "readouts"])
        with open_warehouse(found.settings) as engine:
            rows = engine.read("FROM readouts WHERE experiment = 'trial' AND day = $last", last=last)
        return pd.Series({row["method"]: row["effect"] for row in rows})

    before = effects()
    with open_warehouse(found.settings) as engine:
        treated = engine.query("SELECT user_id FROM assignments WHERE experiment = 'trial' AND arm = 'treatment'")
    events = pd.DataFrame({"source": treated["user_id"], "target": treated["user_id"], "time": f"{last} 12:00:00"})
    events.to_csv(Path(folder, "planted.csv"), index=False)
    settings = yaml.safe_load((file := Path(folder, "spillover.yaml")).read_text(encoding="utf-8"))
    columns = {name: name for name in events}
    settings["sources"].append({"path": "planted.csv", "columns": columns, "behavior": "message", "sparse": True})
    file.write_text(yaml.safe_dump(settings), encoding="utf-8")
    found = open_project(folder)
    return (effects() - before).to_dict()


def measure(datasets, what):
    for log in LOGS:
        for design in DESIGNS:
            with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
                if what == "pipeline":
                    rows = [planted_in_the_log(folder, datasets, log, design)]
                else:
                    rows = list(rerandomised(project(folder, datasets, log, design), int(what)))
            print(f"{log}, {design}", pd.DataFrame(rows).round(3).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    measure(Path(os.environ["SPILLOVER_DATASETS"]).resolve(), sys.argv[1] if len(sys.argv) > 1 else "500")
