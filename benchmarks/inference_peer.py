"""`analyze` beside cluster-experiments, on the same re-randomisations of two real data sets.

SPILLOVER_DATASETS=DIR python -m benchmarks.inference_peer [RUNS]
"""

import os
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from cluster_experiments import ClusteredOLSAnalysis, DeltaMethodAnalysis
from threadpoolctl import threadpool_limits

from spillover_assets import analyze, cluster
from spillover_assets.cli.output import print_table


def kenya(folder):
    pupils = pd.read_csv(folder / "kenya-tracking.csv")
    return pd.DataFrame({"cluster": pupils.school, "outcome": pupils.score, "before": pupils.baseline})


def travian(folder):
    """Messages sent in the second fortnight, by the first fortnight's users in clusters of up to 60."""
    log = pd.read_csv(folder / "travian.csv.gz").query("behavior == 'message'")
    fortnight = (pd.to_datetime(log.timestamp) - pd.Timestamp("2009-12-01", tz="America/New_York")).dt.days // 14
    users = cluster(log.loc[fortnight == 0, ["source", "target"]], max_cluster_size=60)
    sent = [users.user_id.astype(int).map(log.source[fortnight == n].value_counts()).fillna(0) for n in (0, 1)]
    return pd.DataFrame({"cluster": users.cluster_id, "outcome": sent[1], "before": sent[0]})


def ours(covariates):
    def run(users):
        rows = analyze(users, "cluster", "treatment", "A", "outcome", covariates)
        row = rows[rows.headline].iloc[0]
        return row.effect, row.p_value

    return run


def theirs(analysis):
    def run(users):
        # It takes no gaps, so it gets the mean in them, as ours does.
        result = analysis.get_inference_results(users.fillna({"before": users.before.mean()}).assign(one=1), 0.05)
        return result.ate, result.p_value

    return run


COLUMNS = {"cluster_cols": ["cluster"], "target_col": "outcome"}
ESTIMATORS = {
    "analyze": ours([]),
    "clustered OLS": theirs(ClusteredOLSAnalysis(**COLUMNS)),
    "delta method": theirs(DeltaMethodAnalysis(**COLUMNS, scale_col="one")),
    "analyze, with the covariate": ours(["before"]),
    "clustered OLS, with the covariate": theirs(ClusteredOLSAnalysis(**COLUMNS, covariates=["before"])),
}


def compare(users, treated_share, runs):
    codes, clusters = pd.factorize(users.cluster)
    rng, results = np.random.default_rng(0), defaultdict(list)
    for _ in range(runs):
        treated = rng.permutation(len(clusters)) < treated_share * len(clusters)
        drawn = users.assign(treatment=np.where(treated[codes], "B", "A"))
        for name, estimator in ESTIMATORS.items():
            started = time.process_time()
            results[name].append([*estimator(drawn), time.process_time() - started])
    unadjusted = np.var([effect for effect, _, _ in results["analyze"]])
    for name, draws in results.items():
        effects, p_values, seconds = np.array(draws).T
        yield [
            name,
            f"{(p_values < 0.05).mean():.1%}",
            f"{effects.var() / unadjusted:.2f}",
            f"{1000 * seconds.mean():.0f}",
        ]


if __name__ == "__main__":
    folder, runs = Path(os.environ["SPILLOVER_DATASETS"]), int(sys.argv[1]) if len(sys.argv) > 1 else 500
    warnings.simplefilter("ignore")  # the peer warns of small clusters on every draw
    with threadpool_limits(1):
        for title, users, share in (("Kenya", kenya(folder), 0.5), ("Travian", travian(folder), 0.2)):
            header = ["estimator", "false positives", "variance over unadjusted", "ms"]
            print_table(header, compare(users, share, runs), f"{title}, {share:.0%} of clusters treated")
