"""The effect at full rollout in the demo's product, where shares are passed on and the truth is known exactly."""

import numpy as np
import pandas as pd

from benchmarks.planted import covers
from spillover_assets import full_rollout
from spillover_assets.studies.demo.history import SHARE, History, make_history, outcomes, true_effects
from spillover_assets.studies.demo.society import make_society

BEFORE, DAYS = 28, 14


def _shares(history: History) -> pd.DataFrame:
    shares = history.where(history.behavior == SHARE)
    return pd.DataFrame({"source": shares.source, "target": shares.target, "time": shares.day})


def score(users: int, societies: int, draws: int, *, by_cluster: float, spreads: bool = True) -> pd.DataFrame:
    """A row for each of the demo's metrics. The share `by_cluster` of communities is randomised whole."""
    rows = []
    for seed in range(societies):
        random = np.random.default_rng(seed)
        society = make_society(users, random)
        history = make_history(society, BEFORE + DAYS, BEFORE, random, spreads=spreads)
        ties, before = _shares(history.where(history.day < BEFORE)), outcomes(history, users, BEFORE - DAYS, BEFORE - 1)
        history = history.where(history.day >= BEFORE)
        truths = true_effects(history, users, BEFORE, BEFORE + DAYS - 1)
        for _ in range(draws):
            whole = (random.random(users) < by_cluster)[society.community]
            clusters = np.where(whole, users + society.community, np.arange(users))
            treated = (random.random(2 * users) < 0.5)[clusters]
            seen = history.under(treated)
            for metric, (values, sizes) in outcomes(seen, users, BEFORE, BEFORE + DAYS - 1).items():
                table = {"id": np.arange(users), "cluster": clusters, "arm": treated, "y": values, "sizes": sizes}
                found = full_rollout(
                    table | {"y_before": before[metric][0], "sizes_before": before[metric][1]},
                    ties,
                    contacts=_shares(seen),
                    **{"user": "id", "cluster": "cluster", "arm": "arm", "control": False, "metric": "y"},
                    covariates=["y_before", "sizes_before"],
                    denominator="sizes" if np.ptp(sizes) else None,
                ).iloc[0]
                truth, given = truths[metric], found["status"] == "ok"
                means = [values[arm].sum() / sizes[arm].sum() for arm in (treated, ~treated)]
                rows.append(
                    {
                        "metric": metric,
                        "given": given,
                        "readout": means[0] - means[1],
                        "full_rollout": found["effect"],
                        "truth": truth.effect,
                        "error": (found["effect"] - truth.effect) ** 2,
                        "half_width": (found["ci_high"] - found["ci_low"]) / 2,
                        "covers": covers(found["ci_low"], truth.effect, found["ci_high"]),
                        "lift_covers": covers(
                            found["relative_ci_low"], truth.relative_effect, found["relative_ci_high"]
                        ),
                        "finds_spillover": found["spillover_p_value"] < 0.05,
                    }
                )
    table = pd.DataFrame(rows).groupby("metric", sort=False).mean()
    return table.assign(error=table["error"] ** 0.5)
