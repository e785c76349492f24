"""What `spillover plan` promises before an experiment, against re-randomisations of the days that then came.

python -m benchmarks.plan_accuracy $SPILLOVER_DATASETS
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from spillover_assets.assets.runner import catch_up
from spillover_assets.config.load import load_project
from spillover_assets.config.project import DAY
from spillover_assets.inference.rerandomise import rerandomise
from spillover_assets.planning.plan import Request
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.planning import make_plan
from spillover_assets.warehouse.readouts_aa import gather

NAME = "null_test"


def travian_project(datasets: Path, folder: Path, start: str = "2009-12-22", end: str = "2009-12-28"):
    settings = yaml.safe_load((datasets / "travian.yaml").read_text())
    settings["sources"][0]["path"] = str(datasets / "travian.csv.gz")
    settings["experiments"][NAME] |= {"start": start, "end": end}
    (folder / "spillover.yaml").write_text(yaml.safe_dump(settings, sort_keys=False))
    return load_project(folder)


def promised_and_found(project, name: str, runs: int) -> tuple[float, float, pd.DataFrame]:
    """Expected and mean observed WGSR, and how often each metric's detectable effect is detected once planted."""
    experiment = project.experiments[name]
    catch_up(project, experiment.start - DAY, stages=("interactions", "users"))
    with open_warehouse(project) as engine:
        request = Request(caps=[str(project.clustering.max_cluster_size)], traffics=(), durations=())
        design = make_plan(engine, project, name, request).configured
    catch_up(project)
    with open_warehouse(project) as engine:
        sums = gather(engine, project, name).sums["cluster"]
        wgsr = _mean_wgsr(engine, project, name, runs)
    rows = []
    for metric, found in design.detectable.items():
        for method, lift in ("dim", found.without_cupac), (experiment.headline, found.with_cupac):
            result = rerandomise(sums[metric], buckets=experiment.buckets, runs=runs, methods=[method], lift=lift)
            rows.append((metric, method, lift, result[method].rejection_rate))
    return design.expected_wgsr, wgsr, pd.DataFrame(rows, columns=["metric", "method", "detectable", "detected"])


def _mean_wgsr(engine, project, name: str, runs: int) -> float:
    """The paper's formula, for clusters dealt into two halves."""
    experiment = project.experiments[name]
    flows = engine.query(
        f"""
        SELECT a.cluster_id AS sender, b.cluster_id AS receiver, count(*) AS events
        FROM interactions JOIN assignments AS a ON source = a.user_id JOIN assignments AS b ON target = b.user_id
        WHERE source <> target AND day BETWEEN $start AND $end AND a.experiment = $name AND b.experiment = $name
            AND {engine.among("behavior", project.spillover_behaviors(name))}
        GROUP BY 1, 2 ORDER BY 1, 2
        """,
        start=experiment.start,
        end=experiment.end,
        name=name,
    ).to_pandas()
    clusters, ends = np.unique(flows[["sender", "receiver"]].to_numpy().T, return_inverse=True)
    treated = np.random.default_rng(0).random((runs, len(clusters))) < 0.5
    sent, received = (treated[:, end] for end in ends.reshape(2, -1))
    return float(np.mean((sent & received) @ flows["events"].to_numpy() / (sent @ flows["events"].to_numpy())))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        travian = travian_project(Path(sys.argv[1]).resolve(), Path(scratch), *sys.argv[2:])
        expected, observed, table = promised_and_found(travian, NAME, runs=2000)
    print(f"WGSR: {expected:.3f} expected, {observed:.3f} observed")
    print(table.round(3).to_string(index=False))
