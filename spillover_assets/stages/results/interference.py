"""Compares the two designs of an experiment that runs both."""

from datetime import date
from math import isclose

from spillover_assets.config.experiments import Experiment
from spillover_assets.inference.estimate import COLUMNS, Estimate
from spillover_assets.inference.interference import ASSUMPTION, Interference, compare_designs
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.results.containment import containment
from spillover_assets.stages.results.readouts import analysis_settings, readouts
from spillover_assets.warehouse.engine import Engine, Row

_KEYS = ("experiment", "day", "metric", "arm", "method")
_RAMPS_DIFFER = Interference(
    "ramps_differ",
    "The designs were ramped by different factors, so their users have had the feature for different times.",
)


@stage(per=Per.EXPERIMENT_DAY, version=1, inputs=[readouts, containment], settings=analysis_settings)
def interference(engine: Engine, scope: Scope) -> None:
    """The design by cluster against the design by user, and the effect at full rollout."""
    headlines = engine.read(
        f"""
        SELECT readouts.*, exposure_contrast FROM readouts LEFT JOIN containment USING (experiment, day, design, arm)
        WHERE experiment = $name AND headline AND {engine.among("day", scope.days)} ORDER BY day, metric, arm
        """,
        name=scope.name,
    )
    by_cluster, by_user = (
        {tuple(row[key] for key in _KEYS): row for row in headlines if row["design"] == design}
        for design in ("cluster", "user")
    )
    rows = [_row(scope.experiment, row, by_user[key]) for key, row in by_cluster.items() if key in by_user]
    engine.write("interference", rows)


def _row(experiment: Experiment, cluster: Row, user: Row) -> Row:
    contrasts = cluster["exposure_contrast"], user["exposure_contrast"]
    found = _RAMPS_DIFFER
    if _ramped_alike(experiment, cluster["day"]):
        found = compare_designs(_estimate(cluster), _estimate(user), *contrasts, alpha=experiment.alpha)
    return {
        **{key: cluster[key] for key in _KEYS},
        "cluster_effect": cluster["effect"],
        "user_effect": user["effect"],
        "cluster_exposure_contrast": contrasts[0],
        "user_exposure_contrast": contrasts[1],
        "assumption": ASSUMPTION,
        **vars(found),
    }


def _estimate(readout: Row) -> Estimate:
    return Estimate(**{name: readout[name] for name in COLUMNS})


def _ramped_alike(experiment: Experiment, day: date) -> bool:
    waves = [wave for wave in experiment.waves if wave.date <= day]
    ratios = [sum(wave.user_arms.values()) / sum(wave.arms.values()) for wave in waves if wave.user_arms]
    return all(isclose(ratio, ratios[0], rel_tol=1e-6) for ratio in ratios)
